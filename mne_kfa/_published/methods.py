"""The four published methods, from a recording to its single trials."""

import numpy as np
from mne import BaseEpochs
from mne.utils import logger

from .._arrays import Floats, Ints, one_blas_thread
from .._recording.checks import check_memory, listing, warn
from .._recording.recording import Recording
from .._recording.trials import Trials
from . import signals
from .kfa import estimate_kfa, step_one
from .remcoba import estimate_remcoba
from .settings import KFASettings
from .signals import HIGH_PASS, band_pass, smooth_and_baseline


def estimate_trials(
    recording: Recording, trials: Trials, times: Floats, method: str, settings: KFASettings | None
) -> Floats:
    """Return (n_trials, n_long, n_times), whose mean over a condition is the published estimate.

    KFA and ReMCoBA model nothing before the onset, and give zero there. Dead channels are NaN.
    """
    lags = np.round(times * recording.sfreq).astype(np.int64)
    n_floats = len(recording.long) * 6.0 * (len(trials) * lags.size + recording.timeline.n_times)
    check_memory("The trials", n_floats, "Lower tmax, or pick fewer channels or conditions.")
    _check_recording(recording, method)
    if method != "kfa":
        _report_unfiltered(recording, trials)
    with one_blas_thread():
        if method in ("ca", "rca"):
            responses = _average(recording, trials, lags, reference=method == "rca")
        else:
            after = lags[lags >= 0]
            _report_missing(recording, recording.long, trials, after)
            if method == "kfa":
                curves = estimate_kfa(recording, trials, after.size, settings or KFASettings())
            else:
                curves = estimate_remcoba(recording, trials, after.size)
            before = [(0, 0), (0, 0), (lags.size - after.size, 0)]
            responses = np.pad(smooth_and_baseline(curves, after, recording.sfreq), before)
    responses[:, ~recording.alive] = np.nan
    return responses


def clean_long(recording: Recording, settings: KFASettings | None) -> Floats:
    """Return KFA's step 1: the physiology to subtract from the long channels, (n_long, n_times).

    Motion is kept out of the estimate, but it is not part of what is subtracted.
    """
    _check_recording(recording, "kfa")
    with one_blas_thread():
        return step_one(recording, settings or KFASettings())[1]


def _average(recording: Recording, trials: Trials, lags: Ints, *, reference: bool) -> Floats:
    """CA (section 2.1), or with a ``reference`` rCA (section 2.2)."""
    timeline = recording.timeline
    long = band_pass(recording.long, timeline)
    if reference:
        short = band_pass(recording.short, timeline)
        row, correlation, scale = signals.find_references(recording, long, short)
        used = correlation > signals.LEAST_CORRELATION
        long[used] -= scale[used, None] * short[row[used]]
        logger.info(f"{used.sum()} of {used.size} long channels follow a short one closely enough.")
    _report_missing(recording, long, trials, lags)  # a reference's gaps are now in ``long`` too
    segments = signals.complete(signals.cut(long, timeline, trials, lags), trials)
    return smooth_and_baseline(segments, lags, timeline.sfreq)


def _check_recording(recording: Recording, method: str) -> None:
    inst = recording.inst
    if isinstance(inst, BaseEpochs):
        if method == "kfa":
            raise ValueError(
                'method="kfa" tracks a continuous recording, so it cannot take Epochs. Pass the '
                "Raw, or use the default method."
            )
        if inst.tmin > 0:
            raise ValueError(
                f"The epochs start at {inst.tmin:g} s, but the published methods take their "
                "baseline at the onset. Cut epochs that include it."
            )
    if method != "ca":
        recording.require_short()
        if lacking := set(recording.kinds) - set(recording.short_kinds):
            warn(
                f"No usable short channel has {listing(sorted(lacking))}, which stays uncorrected."
            )


def _report_unfiltered(recording: Recording, trials: Trials) -> None:
    timeline = recording.timeline
    lengths = np.diff(timeline.bounds)[timeline.run_of(trials.sample)]
    unfiltered = np.sum(lengths <= signals.longest_period(timeline.sfreq))
    if unfiltered and recording.inst.info["highpass"] == 0:
        warn(
            f"{unfiltered} of {len(trials)} trials lie in epochs or runs of at most "
            f"{1 / HIGH_PASS:g} s, too short for the published {HIGH_PASS:g} Hz high-pass, so they "
            "keep their drift. Pass a longer Raw, or filter before cutting it."
        )


def _report_missing(recording: Recording, long: Floats, trials: Trials, lags: Ints) -> None:
    samples, inside = signals.locate(recording.timeline, trials, lags)
    known = ~np.isnan(long)[recording.alive][:, samples] & inside
    if known.all():
        return
    warn(
        f"{np.sum(~known.all(axis=(0, 2)))} of {len(trials)} trials lack data for part of the "
        "window. There they follow the other trials of their condition."
    )
    names = np.array(recording.info.ch_names)[recording.alive]
    for k, condition in enumerate(trials.names):
        blind = ~np.all(known[:, trials.condition == k].any(axis=1), axis=1)
        if blind.any():
            warn(
                f"No trial of {condition} has data for part of the window in "
                f"{listing(names[blind], 5)}. That part is flat, and is not an estimate."
            )
