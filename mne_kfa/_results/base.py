"""What the results of one recording and of a group have in common."""

import mne

from .._arrays import Floats

KINDS = {"mean": "average", "sd": "standard_error"}  # a waveform's kind, and MNE's name for it


class Results:
    """Responses by channel, condition and time."""

    def __init__(
        self, info: mne.Info, conditions: list[str], times: Floats, notes: list[str]
    ) -> None:
        self._info = info
        self._conditions = conditions
        self._times = times
        self._notes = notes

    @property
    def info(self) -> mne.Info:
        """The long channels' measurement info.

        As in MNE, channels can be marked in its ``"bads"``. Their pairs then stay out of regions,
        groups and ``p_fdr``. Nothing is fitted again.
        """
        return self._info

    @property
    def ch_names(self) -> list[str]:
        """The long channels' names."""
        return list(self._info.ch_names)

    @property
    def conditions(self) -> list[str]:
        """The conditions' names."""
        return list(self._conditions)

    @property
    def times(self) -> Floats:
        """The waveforms' times, in seconds from the onset."""
        return self._times.copy()

    @property
    def notes(self) -> list[str]:
        """What was missing, left out, merged or noticed."""
        return list(self._notes)

    def _evoked(self, data: Floats, label: str, nave: int, kind: str) -> mne.Evoked:
        return mne.EvokedArray(
            data,
            self._info,
            self._times[0],
            comment=label,
            nave=int(nave),
            kind=KINDS[kind],
            verbose="error",
        )
