"""Single trials. Trial i has the response a_i h + d_i h', in size and in timing.

Each trial is measured beside those that overlap it, and ``trends`` smooths the measurements. The
first noise model has taken up part of the variation, so it is learnt again without the departures.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse import csr_array, eye_array, triu

from .._arrays import Floats, Ints, compiled, count_true, matvec, power, zero_nan
from .._recording.grid import Grid
from .._settings import NEW, TREND
from .curves import STEP
from .design import Design
from .likelihood import Likelihood, batches
from .noise import Noise, Whitener, fit_taps
from .pairs import Pairs, redundancy
from .shapes import Shapes
from .trends import Measured, Smoothed, common_gain, mean_squares, mean_variance, smooth_trials

ROUNDS = 3
FIRST_SPREAD = 0.5  # of the amplitude, and in seconds: how far trials vary until that is learnt


@dataclass(frozen=True)
class SingleTrials:
    """Each trial's response. Axis 0 is the channel.

    Attributes
    ----------
    modes : array, shape (n, n_effects, 2, n_curves)
        The weights of h and of -h'.
    departures : array, shape (n, n_trials, 2)
        Multiples of those, which sum to zero in a condition.
    measured, smoothed : Measured, Smoothed
        The amplitudes a, without the part that slopes explain.
    shared : array, shape (n, n_trials)
        The variance of an error that all of a condition's trials have, beyond the smoother's.
    """

    modes: Floats
    departures: Floats
    measured: Measured
    smoothed: Smoothed
    shared: Floats


def infer_trials(
    curves: Floats,
    each: Likelihood,
    residuals: Floats,
    design: Design,
    noise: Noise,
    sigma: Floats,
    grid: Grid,
    onsets: Floats,
    pairs: Pairs,
    patterns: Floats,
    leverage: float,
) -> SingleTrials:
    """Fit the trials to the ``residuals`` that the mean ``curves`` leave."""
    found = (_modes(curves[:, k], each.information[:, k], s) for k, s in enumerate(design.shapes))
    modes, size, shared = (np.stack(arrays, axis=1) for arrays in zip(*found, strict=True))
    size, shared = size[:, design.condition], shared[:, design.condition]
    pieces = design.of_trials(modes.swapaxes(1, 2))
    counts = pairs.trusted / redundancy(patterns, pairs)
    mean = np.zeros((*size.shape, 2))
    variance = ((FIRST_SPREAD * size) ** 2 + sigma[:, None] ** 2)[..., None].repeat(2, axis=2)
    spare = np.maximum(count_true(noise.known) - design.n_weights - noise.n_couplings, 1)
    left, into_rows = residuals, eye_array(residuals.shape[1], format="csr")[design.pieces.rows]
    for turn in range(ROUNDS):
        if turn:
            taps = fit_taps(left * noise.known, noise.known, grid, noise.floor)
            noise = replace(noise, taps=taps)
        whiteners = list(map(noise.whitener, range(len(sigma))))
        both = zip(whiteners, np.stack([residuals, left], axis=2), strict=True)
        white, white_left = np.array([whiten(own).T for whiten, own in both]).swapaxes(0, 1)
        if turn:
            sigma = np.maximum(np.sqrt(power(white_left) / spare), 1e-2 * sigma)
        value, error = _measure(white, pieces, design, whiteners, sigma, mean, variance)
        value, error = value / (1 - leverage), error / (1 - leverage)
        measured = Measured(size + value[..., 0], error[..., 0])
        trials = mean_squares(measured, design.condition), onsets, design.condition, counts
        new = NEW if turn else (FIRST_SPREAD,)
        common = common_gain(
            measured, size, patterns * pairs.trusted[:, None], onsets, design.condition
        )
        smoothed = smooth_trials(
            measured._replace(value=measured.value - common.mean), *trials, new, TREND
        )
        smoothed = Smoothed(*np.add(smoothed, common))
        timing = smooth_trials(Measured(value[..., 1], error[..., 1]), *trials, new, (0.0,))
        departures = _centred(np.stack([smoothed.mean, timing.mean], axis=2), design.condition)
        mean = np.stack([smoothed.trend - size, timing.trend], axis=2)
        variance = np.stack([smoothed.spread, timing.spread], axis=2)
        # What stays of a measurement has the variance of its error.
        removed = zero_nan(value - (value - mean) * np.sqrt(error / (error + variance)))
        removed = np.einsum("nme,nem->ne", pieces, removed[:, design.pieces.trial])
        left = residuals - (1 - leverage) * removed @ into_rows
    # The smoothed variances already hold the error that the mean of these measurements has.
    shared = np.maximum(shared - mean_variance(measured, design.condition), 0)
    return SingleTrials(modes, departures, measured, smoothed, shared)


def _centred(values: Floats, condition: Ints) -> Floats:
    """Subtract each condition's mean from (n_channels, n_trials, 2)."""
    member = np.eye(condition.max() + 1)[condition]
    return values - (member.T @ values / member.sum(axis=0)[:, None])[:, condition]


def _modes(mean: Floats, information: Floats, shapes: Shapes) -> tuple[Floats, Floats, Floats]:
    """Return the weights of h and -h', and the mean's size along h with its variance.

    h is the channel's own response where that exceeds twice its error, and else the usual shape.
    """
    table, usual = shapes.curves.sampled, shapes.mean
    sizes = np.linalg.norm(mean @ table.T, axis=1, keepdims=True)
    clear = np.vecdot(matvec(information, mean), mean)[:, None] / 2**2
    sign = np.where(mean @ table.T @ table @ usual < 0, -1, 1)[:, None]
    own = clear * sign * mean / (sizes + 1e-300) + usual / np.linalg.norm(table @ usual)
    own /= np.abs(own @ table.T).max(axis=1, keepdims=True)
    slope = shapes.curves.weights(np.gradient(own @ table.T, STEP, axis=1))
    size = np.vecdot(own @ table.T, mean @ table.T) / power(own @ table.T)
    return np.stack([own, -slope], axis=1), size, 1 / np.vecdot(matvec(information, own), own)


def _measure(
    white: Floats,
    pieces: Floats,
    design: Design,
    whiteners: list[Whitener],
    sigma: Floats,
    mean: Floats,
    variance: Floats,
) -> tuple[Floats, Floats]:
    """Return what the data say of each departure, given the priors of the others; NaN if nothing.

    That is its posterior with its own prior divided back out.
    """
    rows, found, spread = design.pieces.rows, np.empty(mean.shape), np.empty(mean.shape)
    by_time = np.argsort(np.append(rows, 0)[design.pieces.bounds[:-1]], kind="stable")
    columns = 2 * np.argsort(by_time)[design.pieces.trial, None] + [0, 1]
    by_row, order = np.argsort(rows, kind="stable"), (slice(None), by_time)
    lengths = 2 * np.bincount(rows, minlength=white.shape[1])
    for own in batches(len(white), 20 * rows.size):  # as one system, with a block for each
        each = zip(whiteners[own], pieces[own], strict=True)
        values = np.array([whiten(piece.T, design.pieces)[by_row] for whiten, piece in each])
        places = columns[by_row] + mean[0].size * np.arange(len(values))[:, None, None]
        starts = np.append(0, np.tile(lengths, len(values)).cumsum())
        x = csr_array((values.ravel(), places.ravel(), starts), (white[own].size, mean[own].size))
        scale = sigma[own, None, None]
        prior = (mean[own] / scale)[order].ravel(), (variance[own] / scale**2)[order].ravel()
        posterior = banded_posterior(x, (white[own] / scale[:, 0]).ravel(), *prior)
        found[own, by_time] = scale * posterior[0].reshape(len(values), -1, 2)
        spread[own, by_time] = scale**2 * posterior[1].reshape(len(values), -1, 2)
    information = 1 / spread - 1 / variance
    error = 1 / np.where(information * spread > 1e-6, information, np.nan)
    return error * (found / spread - mean / variance), error


def banded_posterior(
    x: csr_array, y: Floats, mean: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """Return the means and variances of b in y ~ N(X b, I), under independent Gaussian priors.

    Trials overlap only their neighbours, so X'X is banded, and the cost is linear in the trials.
    """
    gram = triu(x.T @ x)
    band = np.zeros((np.max(gram.col - gram.row, initial=0) + 1, mean.size))
    band[gram.col - gram.row, gram.row] = gram.data
    band[0] += 1 / variance
    factor = cholesky_banded(band, lower=True)
    found = cho_solve_banded((factor, True), x.T @ y + mean / variance)
    return found, _inverse_band(np.ascontiguousarray(factor))[0]


@compiled
def _inverse_band(factor: Floats) -> Floats:
    """Return the band of (L L')^-1, by Takahashi's recursion. Entry [d, j] is at (j + d, j)."""
    inverse, n = np.zeros(factor.shape), factor.shape[1]
    for j in range(n - 1, -1, -1):
        width = min(len(factor), n - j)
        for d in range(width - 1, -1, -1):
            value = 0.0 if d else 1 / factor[0, j]
            for k in range(1, width):
                value -= factor[k, j] * inverse[abs(d - k), j + min(d, k)]
            inverse[d, j] = value / factor[0, j]
    return inverse
