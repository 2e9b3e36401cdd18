"""ReMCoBA: sinusoids fitted to the reference, then Bayesian smoothing of trials (section 2.3)."""

import numpy as np
from mne import BaseEpochs
from scipy.linalg import solveh_banded

from .._arrays import Floats
from .._recording.recording import Recording
from .._recording.trials import Trials
from .segments import complete, cut
from .signals import LEAST_CORRELATION, at_rest, band_pass, find_references, least_squares_scale
from .sinusoids import strongest_frequency, waves

MOST_SINUSOIDS = 3  # respiration, the Mayer wave and a slower one, as in equation 5.1
FREQUENCIES = np.arange(0.01, 0.301, 0.005)  # Hz, the grid for them
REFINEMENTS = 2  # passes over their frequencies
AR_ORDER, NOISE_START, NOISE_SECONDS = 4, -1.5, 4.0  # equation 2.11; s from the onset
SECOND_DIFFERENCE = np.array([1.0, -2.0, 1.0])
GAMMA_RANGE, BISECTIONS = (-4.0, 11.0), 14  # powers of ten; found to 0.2 %


def estimate_remcoba(recording: Recording, trials: Trials, n_after: int) -> Floats:
    """Return (n_trials, n_long, n_after) from the onset, before smoothing and the baseline."""
    timeline, sfreq = recording.timeline, recording.sfreq
    start = NOISE_START
    if isinstance(recording.inst, BaseEpochs):
        start = max(start, recording.inst.tmin)
    n_before, n_noise = round(-start * sfreq), max(round(NOISE_SECONDS * sfreq), 3)
    lags = np.arange(-n_before, max(n_after, n_noise))

    long, short = band_pass(recording.long, timeline), band_pass(recording.short, timeline)
    references = find_references(recording, long, short)
    rest, enough = at_rest(np.vstack([long, short[references.row]]), timeline, trials)
    resting = least_squares_scale(*np.split(rest, 2))
    scale = np.where(np.all(np.split(enough, 2), axis=0), resting, references.scale)
    scale *= references.correlation > LEAST_CORRELATION

    scalp = complete(cut(short, timeline, trials, lags), trials)
    for row in np.unique(references.row[scale != 0]):
        scalp[:, row] = fit_sinusoids(scalp[:, row], lags / sfreq)
    corrected = cut(long, timeline, trials, lags) - scale[:, None] * scalp[:, references.row]
    filled = complete(corrected, trials)
    responses = np.zeros((len(trials), len(long), n_after))
    for i in np.flatnonzero(recording.alive):
        segments = filled[:, i]
        whitener, variance = fit_noise(segments[:, :n_noise])
        # The prior starts every response from zero, so the trial must start there too.
        level = segments[:, : n_before + 1].mean(axis=1, keepdims=True)
        after = segments[:, n_before : n_before + n_after] - level
        responses[:, i] = smooth_by_discrepancy(after, whitener, variance)
    return responses


def fit_sinusoids(segments: Floats, times: Floats) -> Floats:
    """Fit equation 2.7 to each row, with the number of sinusoids that has the lowest BIC."""
    n = times.size
    grid = FREQUENCIES[2 * (times[1] - times[0]) * FREQUENCIES < 1]
    frequencies = np.empty((len(segments), 0))
    fitted = richer = np.broadcast_to(segments.mean(axis=1, keepdims=True), segments.shape)
    best = n * segments.var(axis=1)
    for count in range(1, min(MOST_SINUSOIDS, (n - 1) // 3) + 1):
        added = strongest_frequency(segments - richer, times, grid)
        frequencies = np.column_stack([frequencies, added])
        # In so short a trial the peaks pull on each other, so each is sought again beside the rest.
        for k in [*range(count)] * REFINEMENTS:
            richer, parts = _fit_waves(segments, frequencies, times)
            frequencies[:, k] = strongest_frequency(segments - richer + parts[:, k], times, grid)
        richer = _fit_waves(segments, frequencies, times)[0]
        score = np.sum((segments - richer) ** 2, axis=1) * n ** (3 * count / n)
        fitted, best = np.where((score < best)[:, None], richer, fitted), np.minimum(score, best)
    return fitted


def _fit_waves(segments: Floats, frequencies: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Return the least-squares fit to each row, and its sinusoids, (n_rows, n_waves, n_times)."""
    pairs = waves(frequencies, times)
    design = np.concatenate([*pairs.swapaxes(0, 1), np.ones((*segments.shape, 1))], axis=-1)
    weights = np.linalg.pinv(design) @ segments[..., None]
    parts = pairs @ weights[:, :-1].reshape(*frequencies.shape, 2, 1)
    return (design @ weights)[..., 0], parts[..., 0]


def fit_noise(segments: Floats) -> tuple[Floats, Floats]:
    """Return each row's AR polynomial, which starts with 1, and its innovations' variance."""
    n = segments.shape[1]
    order = AR_ORDER if n > 3 * AR_ORDER + 2 else 0  # too few samples, so white noise
    centred = segments - segments.mean(axis=1, keepdims=True)
    lagged = np.lib.stride_tricks.sliding_window_view(centred, order + 1, axis=1)[..., ::-1]
    coefficients = -(np.linalg.pinv(lagged[..., 1:]) @ lagged[..., :1])[..., 0]
    polynomial = np.column_stack([np.ones(len(segments)), coefficients])
    innovations = lagged @ polynomial[..., None]
    return polynomial, np.sum(innovations**2, axis=(1, 2)) / (n - 2 * order - 1)


def smooth_by_discrepancy(segments: Floats, whitener: Floats, variance: Floats) -> Floats:
    """Return ``u = (A'A + γ F'F)^-1 A'A y`` for each row, with γ by Twomey's criterion.

    That γ makes ``|A (y - u)|²`` equal to ``n σ²``. All rows are solved as one banded system.
    """
    n_trials, n = segments.shape
    noise, prior = _gram(whitener, n), _gram(np.tile(SECOND_DIFFERENCE, (n_trials, 1)), n)
    target = _convolve(whitener, _convolve(whitener, segments)[:, ::-1])[:, ::-1].ravel()
    low, high = (np.full(n_trials, bound) for bound in GAMMA_RANGE)
    for _ in range(BISECTIONS):
        power = (low + high) / 2
        bands = (noise + 10 ** power[:, None] * prior).reshape(AR_ORDER + 1, -1)
        smooth = solveh_banded(bands, target, lower=True).reshape(n_trials, n)
        too_smooth = np.sum(_convolve(whitener, segments - smooth) ** 2, axis=1) > n * variance
        low, high = np.where(too_smooth, low, power), np.where(too_smooth, power, high)
    return smooth


def _convolve(polynomial: Floats, segments: Floats) -> Floats:
    """Multiply each row by the lower triangular Toeplitz matrix of its polynomial."""
    result = segments * polynomial[:, :1]
    for lag in range(1, polynomial.shape[1]):
        result[:, lag:] += polynomial[:, lag, None] * segments[:, :-lag]
    return result


def _gram(polynomial: Floats, n: int) -> Floats:
    """Return the diagonals of ``T'T`` for those matrices T, shape (n_diagonals, n_rows, n)."""
    bands = np.zeros((AR_ORDER + 1, len(polynomial), n))
    for lag in range(min(polynomial.shape[1], n)):
        for offset in range(lag + 1):
            bands[offset, :, : n - lag] += polynomial[:, [lag]] * polynomial[:, [lag - offset]]
    return bands
