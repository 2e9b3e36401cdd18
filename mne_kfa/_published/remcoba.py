"""ReMCoBA: sinusoids fitted to the reference, then Bayesian smoothing of trials (section 2.3)."""

import numpy as np
from mne import BaseEpochs
from scipy.linalg import solveh_banded

from .._arrays import Floats, Ints
from .._recording.recording import Recording
from .._recording.trials import Trials
from . import signals
from .signals import band_pass, complete, cut

MOST_SINUSOIDS = 3  # respiration, the Mayer wave and a slower one, as in equation 5.1
FREQUENCIES = np.arange(0.01, 0.301, 0.005)  # Hz, the grid for them
REFINEMENTS = 2  # passes over their frequencies
AR_ORDER = 4  # equation 2.11
AR_START, AR_SECONDS = -1.5, 4.0  # s from the onset, and length, of that model's window
LEAST_NOISE_SAMPLES = 3  # for a mean and a variance
SECOND_DIFFERENCE = np.array([1.0, -2.0, 1.0])
GAMMA_RANGE = (-4.0, 11.0)  # powers of ten
BISECTIONS = 14  # which find γ to 0.2 %


def estimate_remcoba(recording: Recording, trials: Trials, n_after: int) -> Floats:
    """Return (n_trials, n_long, n_after) from the onset, before smoothing and the baseline."""
    start = AR_START
    if isinstance(recording.inst, BaseEpochs):
        start = max(start, recording.inst.tmin)
    n_before = round(-start * recording.sfreq)
    n_noise = max(round(AR_SECONDS * recording.sfreq), LEAST_NOISE_SAMPLES)
    lags = np.arange(-n_before, max(n_after, n_noise))

    corrected = complete(_subtract_sinusoids(recording, trials, lags), trials)
    responses = np.empty((*corrected.shape[:2], n_after))
    for channel, segments in enumerate(corrected.swapaxes(0, 1)):
        whitener, variance = fit_noise(segments[:, :n_noise])
        # The prior starts every response from zero, so the trial must start there too.
        level = segments[:, : n_before + 1].mean(axis=1, keepdims=True)
        after = segments[:, n_before : n_before + n_after] - level
        responses[:, channel] = smooth_by_discrepancy(after, whitener, variance)
    return responses


def _subtract_sinusoids(recording: Recording, trials: Trials, lags: Ints) -> Floats:
    """Return the long channels' trials, each less the sinusoids in its reference."""
    timeline = recording.timeline
    long = band_pass(recording.long, timeline)
    short = band_pass(recording.short, timeline)
    references = signals.find_references(recording, long, short)
    long_rest, long_enough = signals.at_rest(long, timeline, trials)
    short_rest, short_enough = signals.at_rest(short[references.row], timeline, trials)
    resting = signals.least_squares_scale(long_rest, short_rest)
    scale = np.where(long_enough & short_enough, resting, references.scale)
    scale *= references.correlation > signals.LEAST_CORRELATION

    scalp = complete(cut(short, timeline, trials, lags), trials)
    for row in np.unique(references.row[scale != 0]):
        scalp[:, row] = fit_sinusoids(scalp[:, row], lags / timeline.sfreq)
    return cut(long, timeline, trials, lags) - scale[:, None] * scalp[:, references.row]


def fit_sinusoids(segments: Floats, times: Floats) -> Floats:
    """Fit equation 2.7 to each row, with the number of sinusoids that has the lowest BIC."""
    n = times.size
    nyquist = 0.5 / (times[1] - times[0])
    search = signals.FrequencySearch(FREQUENCIES[nyquist > FREQUENCIES], times)
    frequencies = np.empty((len(segments), 0))
    fitted = richer = np.broadcast_to(segments.mean(axis=1, keepdims=True), segments.shape)
    best = n * segments.var(axis=1)
    for count in range(1, min(MOST_SINUSOIDS, (n - 1) // 3) + 1):
        frequencies = np.column_stack([frequencies, search.strongest(segments - richer)])
        richer, parts = _fit_waves(segments, frequencies, times)
        # In so short a trial the peaks bias each other, so each is sought again beside the rest.
        for k in list(range(count)) * REFINEMENTS:
            frequencies[:, k] = search.strongest(segments - richer + parts[:, k])
            richer, parts = _fit_waves(segments, frequencies, times)
        score = np.sum((segments - richer) ** 2, axis=1) * n ** (3 * count / n)  # exp(BIC / n)
        fitted = np.where((score < best)[:, None], richer, fitted)
        best = np.minimum(score, best)
    return fitted


def _fit_waves(segments: Floats, frequencies: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Return the least-squares fit to each row, and its sinusoids, (n_rows, n_waves, n_times)."""
    pairs = signals.waves(frequencies, times)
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
    n_rows, n = segments.shape
    noise = _gram(whitener, n)
    prior = _gram(SECOND_DIFFERENCE[None], n)
    white = _convolve(whitener, segments)
    target = _convolve(whitener, white[:, ::-1])[:, ::-1].ravel()  # A' is A with time reversed
    low, high = (np.full(n_rows, bound) for bound in GAMMA_RANGE)
    for _ in range(BISECTIONS):
        power = (low + high) / 2
        bands = (noise + 10 ** power[:, None] * prior).reshape(AR_ORDER + 1, -1)
        smooth = solveh_banded(bands, target, lower=True).reshape(n_rows, n)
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
