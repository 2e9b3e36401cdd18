"""Split the short channels into their physiological rhythms."""

from collections.abc import Iterator, Mapping
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw

from .._arrays import Floats, one_blas_thread
from .._kalman.filter import kalman_filter
from .._kalman.unscented import unscented_filter
from .._recording.channels import Names, explain_no_short
from .._recording.checks import check_choice, check_memory, warn
from .._recording.outputs import keep_channels
from .._recording.recording import read_recording
from .oscillators import IN_PHASE, LEVEL, track, usable_bands
from .pulse import track_pulse

FILTERS = {"ekf": kalman_filter, "ukf": unscented_filter}
LEAST_SECONDS = 30.0  # three Mayer waves


class Physiology(Mapping[str, BaseRaw]):
    """The short channels' components by name, each a Raw, from :func:`estimate_physiology`.

    The names are ``"drift"``, ``"low"`` (0.005 to 0.04 Hz), ``"mayer"`` (0.04 to 0.15 Hz),
    ``"respiratory"`` (0.15 to 0.6 Hz) and ``"cardiac"`` (0.6 to 3 Hz), less any that the sampling
    rate or a low-pass filter has removed. Their sum is the recording without its white noise.
    """

    def __init__(self, components: dict[str, BaseRaw], frequencies: dict[str, Floats]) -> None:
        self._components = components
        self._frequencies = frequencies

    @property
    def frequencies(self) -> dict[str, Floats]:
        """Each rhythm's frequency in Hz, shape (n_channels, n_times).

        It means little in a channel where the rhythm is weak. The cardiac one is the rate of the
        pulse that the channels share, if they show one, and is bridged across motion.
        """
        return dict(self._frequencies)

    def __getitem__(self, name: str) -> BaseRaw:
        return self._components[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._components)

    def __len__(self) -> int:
        return len(self._components)

    def __repr__(self) -> str:
        rhythms = (f"{name} {np.median(f):.2g} Hz" for name, f in self.frequencies.items())
        return f"<Physiology | {', '.join(['drift', *rhythms])}>"


@mne.verbose
def estimate_physiology(
    raw: BaseRaw, *, method: str = "ekf", short: Names = None, verbose: Any = None
) -> Physiology:
    """Track the rhythms in each short channel, and their frequencies, over time.

    Parameters
    ----------
    raw : mne.io.Raw
        Optical density or haemoglobin. It is not changed.
    method : "ekf" | "ukf"
        The extended or the unscented Kalman filter, each followed by the smoother.
    short : list of str | None
        The channels or pairs to track. By default those under 15 mm, or without any, the long
        ones.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    physiology : Physiology
        A Raw of the tracked channels for each component. Gaps are bridged by the model.

    See Also
    --------
    regress_physiology

    Examples
    --------
    >>> haemo, truth = simulate_recording(n_trials=18, sfreq=4, seed=0)
    >>> physiology = estimate_physiology(haemo)
    >>> mayer_waves, heart_rate = physiology["mayer"], physiology.frequencies["cardiac"]
    """
    run_filter = FILTERS[check_choice("method", method, FILTERS)]
    recording = read_recording(raw, short=short, epochs=False, need_long=False)
    signals, picks = recording.short, recording.short_picks
    if not len(signals):
        if not recording.trusted.any():
            recording.require_short()
        signals, picks = recording.long[recording.trusted], recording.roles.long[recording.trusted]
        warn(
            f"{explain_no_short(raw.info, recording.roles)} The long channels are tracked instead, "
            "so the slow components hold the brain's responses too."
        )
    seconds = np.isfinite(signals).sum(axis=1).min() / recording.sfreq
    if seconds < LEAST_SECONDS:
        raise ValueError(
            f"The recording is too short to track its rhythms: {seconds:.0f} s are usable, and "
            f"{LEAST_SECONDS:.0f} s are needed. Use more data."
        )
    bands = usable_bands(recording.sfreq, raw.info["lowpass"])
    check_memory("The components", 15.0 * signals.size, "Name fewer channels in short=.")
    parts = np.empty((1 + len(bands), *signals.shape))
    frequencies = np.empty((len(bands), *signals.shape))
    with one_blas_thread():
        for i, signal in enumerate(signals):
            mean, size = np.nanmean(signal), np.nanstd(signal)
            scaled, bounds = (signal - mean) / size, recording.timeline.bounds
            model, states, _ = track(scaled, recording.sfreq, bounds, bands, run_filter)
            parts[0, i] = mean + size * states[:, LEVEL]
            parts[1:, i] = size * states[:, IN_PHASE].T
            frequencies[:, i] = model.frequencies(states).T
        pulse = track_pulse(recording, run_filter)
    names = [band.name for band in bands]
    if pulse is not None and "cardiac" in names:
        frequencies[-1] = pulse.rate
    raws = (keep_channels(recording.inst, picks, part) for part in parts)
    return Physiology(
        dict(zip(["drift", *names], raws, strict=True)), dict(zip(names, frequencies, strict=True))
    )
