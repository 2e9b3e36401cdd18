"""MNE-NIRS's general linear model at its best: autoregressive noise and every short channel."""

import mne
import numpy as np
import pandas as pd
from scipy.signal import fftconvolve

from .._arrays import Floats, Ints, one_blas_thread
from .._recording.recording import Recording
from .._recording.samples import fill_gaps
from .._recording.trials import Trials

SPACING = 2.0  # s between the Gaussians that draw the waveform
WIDTH = 1.5  # s, their standard deviation
HIGH_PASS = 0.01  # Hz, below which cosines take up the drift
BRIEFEST = 1.0  # s; MNE-NIRS shrinks the regressor of a stimulus without duration to nothing


def fit_glm(recording: Recording, trials: Trials, times: Floats) -> tuple[Floats, Floats, Ints]:
    """Fit trials of one condition: each long channel's waveform, t and degrees of freedom.

    The waveform comes from a fit on Gaussians, and t from another on the canonical response.
    """
    from mne_nirs.experimental_design import make_first_level_design_matrix
    from mne_nirs.statistics import run_glm

    # MNE-NIRS takes neither gaps nor joins, so gaps are bridged and each run gets a constant.
    timeline = recording.timeline
    alive = recording.alive
    info = mne.pick_info(recording.info, np.flatnonzero(alive))
    info["bads"] = []
    raw = mne.io.RawArray(fill_gaps(recording.long[alive]), info, verbose="error")
    raw.set_annotations(mne.Annotations(trials.sample / timeline.sfreq, 0.0, "task"))
    duration = max(trials.duration.max(), BRIEFEST)
    design = make_first_level_design_matrix(raw, stim_dur=duration, high_pass=HIGH_PASS)
    short = fill_gaps(recording.short)
    short = (short - short.mean(axis=1, keepdims=True)) / short.std(axis=1, keepdims=True)
    later_runs = np.arange(1, len(timeline.starts))  # the design already has one constant
    runs = timeline.run_of(np.arange(timeline.n_times)) == later_runs[:, None]
    nuisance = np.vstack([design.drop(columns="task").to_numpy().T, short, runs])

    def fit(regressors: Floats) -> list:
        matrix = pd.DataFrame(np.vstack([regressors, nuisance]).T).rename(columns=str)
        with one_blas_thread():
            results = run_glm(raw, matrix, noise_model="auto").data
        return [results[name] for name in raw.ch_names]

    centres = np.arange(SPACING, max(times[-1] - 1, SPACING + 1), SPACING)
    bases = np.exp(-0.5 * ((times - centres[:, None]) / WIDTH) ** 2)
    train = np.bincount(trials.sample, minlength=timeline.n_times)
    flexible = fit(fftconvolve(bases, train[None], axes=1)[:, : timeline.n_times])
    canonical = fit(design["task"].to_numpy())
    curves = np.full((alive.size, times.size), np.nan)
    curves[alive] = [result.theta[: len(bases), 0] @ bases for result in flexible]
    t = np.full(alive.size, np.nan)
    t[alive] = [np.ravel(result.t(0))[0] for result in canonical]
    return curves, t, np.full(alive.size, canonical[0].df_residuals)
