"""What a simulation put into a recording."""

from dataclasses import dataclass, field

from mne import Annotations, BaseEpochs, Evoked
from mne.io import BaseRaw

from .._arrays import Floats


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GroundTruth:
    """The known content of a recording. Made by `simulate_recording` and `add_responses`.

    Responses are in the recording's units and hold its long channels, in its order. Time 0 is
    the onset.

    Attributes
    ----------
    evokeds : dict of mne.Evoked
        Each condition's mean response, to a trial of its median duration.
    epochs : mne.Epochs
        Each trial's own response, without its neighbours'. The metadata give its ``condition``,
        ``onset`` (s from the first sample), ``duration`` (s), ``gain`` (1 is the nominal
        amplitude) and the ``delay`` of its peak (s).
    responding : dict of list of str
        For each condition, the channels that respond to it.
    signal : mne.io.Raw
        All the responses as they were added, without noise, in every fNIRS channel.
    components : dict of mne.io.Raw
        The physiology in every channel, by name: ``"cardiac"``, ``"respiratory"``, ``"mayer"``,
        ``"low"`` and ``"very_low"``. Empty after `add_responses`.
    frequencies : dict of array, shape (n_times,)
        Each component's frequency in Hz, which all channels share. Empty after `add_responses`.
    motion : mne.Annotations
        The span and the channels of each motion step. Empty after `add_responses`.
    """

    evokeds: dict[str, Evoked]
    epochs: BaseEpochs
    responding: dict[str, list[str]]
    signal: BaseRaw
    components: dict[str, BaseRaw] = field(default_factory=dict)
    frequencies: dict[str, Floats] = field(default_factory=dict)
    motion: Annotations = field(default_factory=lambda: Annotations([], [], []))

    def __repr__(self) -> str:
        conditions = ", ".join(
            f"{name}: {evoked.nave} trials in {len(self.responding[name])} channels"
            for name, evoked in self.evokeds.items()
        )
        return f"<GroundTruth | {conditions}>"
