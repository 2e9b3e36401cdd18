"""Amplitudes and latencies along the shapes that a study's own subjects favour.

For each group, condition and channel, subject i has an amplitude a_im = h's / h'J h and a score
z_im along each member m of the family. With the members' prior p_m and their peak times t_m::

    P_m ∝ p_m exp((sum_i z_im)² / 2n),   theta = sum_m P_m mean_i a_im,   latency = sum_m P_m t_m

Each subject then gets the jackknife's pseudo-value of that estimate. Those average to the estimate,
and their spread includes the choice of the shape, so the group's tests take them as they would any
subjects' values (Efron and Tibshirani 1993, chapter 11).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax, stdtr

from .._arrays import Floats, Ints, zero_nan
from .._response.amplitudes import member_scores
from .._response.curves import STEP
from .._response.likelihood import Likelihood
from .._response.shapes import expect, members
from .runs import Run

SMALLEST_GROUP = 5  # subjects; where a group has fewer, all the groups share their shapes
SUREST = 40.0  # the log-likelihood ratio is scaled down to this, so that P stays smooth in m
RESPONDS = (3.5, 0.05)  # the pooled z, and the amplitude's p-value, that a latency needs


class Part(NamedTuple):
    """One condition of a run, its channels' rows in the study, and its share of its subject."""

    run: Run
    condition: int
    rows: Ints
    share: Floats


class Learnt(NamedTuple):
    """Pseudo-values, (n_channels, n_subjects); NaN for a subject without data.

    ``noise`` is the variance that the noise alone gives a subject's amplitude.
    """

    theta: Floats
    noise: Floats
    latency: Floats


def learn_shapes(subjects: list[list[Part]], n_channels: int) -> Learnt:
    """Read one condition in one group. Subjects are gone through twice, to save memory."""
    parts = [part for own in subjects for part in own]
    shapes = (expect(c := part.run.curves[part.condition], c.duration) for part in parts)
    with np.errstate(divide="ignore"):
        log_prior = np.log(np.min([own.probability for own in shapes], axis=0))
    marked = np.median([part.run.curves[part.condition].duration for part in parts])
    peaks = STEP * members(round(marked, 1)).argmax(axis=1)

    def estimate(a: Floats, total: Floats, z: Floats, n: Floats) -> tuple[Floats, Floats]:
        support = z**2 / (2 * np.maximum(n, 1))[:, None]
        support *= SUREST / np.maximum(support.max(axis=1, keepdims=True), SUREST)
        chance = softmax(log_prior + support, axis=1)
        return chance, np.array([np.vecdot(chance, a) / np.maximum(total, 1e-300), chance @ peaks])

    weights = _weights(subjects, n_channels)
    weights = np.array([weights, weights > 0])  # of the amplitudes, and of the latencies
    (total, n), a, z = weights.sum(axis=2), *np.zeros((2, n_channels, peaks.size))
    for w, (own_a, own_z, _) in zip(weights[0].T, _scores(subjects, a.shape), strict=True):
        a, z = a + w[:, None] * own_a, z + own_z
    chance, whole = estimate(a, total, z, n)
    shifts, noise = np.empty(weights.shape), np.empty(weights.shape[1:])
    for i, (own_a, own_z, variance) in enumerate(_scores(subjects, a.shape)):
        w, has = weights[..., i]
        without = estimate(a - w[:, None] * own_a, total - w, z - own_z, n - has)[1]
        shifts[..., i] = (whole - without) * [total - w, n - has]
        noise[:, i] = np.vecdot(chance, variance)
    bias = shifts.sum(axis=2) / np.maximum([total, n], 1e-300)
    theta, latency = (whole - bias)[..., None] + shifts / np.where(weights > 0, weights, np.nan)

    count = np.maximum(n, 2)
    se = np.sqrt(np.nansum((theta - whole[0, :, None]) ** 2, axis=1) / count / (count - 1))
    p_value = 2 * stdtr(count - 1, -np.abs(whole[0]) / np.where(se > 0, se, np.inf))
    clear = np.vecdot(chance, z**2) / count > RESPONDS[0] ** 2
    latency[~(clear & (p_value < RESPONDS[1]))] = np.nan
    return Learnt(theta, noise, latency)


def _weights(subjects: list[list[Part]], n_channels: int) -> Floats:
    """Return weights that are nearly equal, but small for a very noisy subject; 0 without data."""
    variance = np.zeros((n_channels, len(subjects)))
    for i, parts in enumerate(subjects):
        for run, k, rows, share in parts:
            variance[rows, i] += share**2 * zero_nan(run.variance[:, k])
    usual = np.ma.median(np.ma.masked_equal(variance, 0), axis=1, keepdims=True).filled(1)
    return (variance > 0) / (1 + variance / usual / 4)


def _scores(
    subjects: list[list[Part]], shape: tuple[int, ...]
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield each subject's a, z and variance of a over their runs.

    A slope has the z of its condition, whose shape it shares.
    """
    for parts in subjects:
        a, variance, a_of_parent, variance_of_parent = np.zeros((4, *shape))
        for run, k, rows, share in parts:
            used, each = share > 0, Likelihood(run.information, run.score)
            rows, share = rows[used], share[used, None]
            shapes = expect(run.curves[k], run.curves[k].duration)
            found = {j: member_scores(each, j, shapes) for j in {k, int(run.parents[k])}}
            for j, total, spread in (
                (k, a, variance),
                (int(run.parents[k]), a_of_parent, variance_of_parent),
            ):
                z, precision = (values[used] for values in found[j])
                total[rows] += share * z / np.sqrt(precision)
                spread[rows] += share**2 / precision
        z = a_of_parent / np.sqrt(variance_of_parent + 1e-300)
        yield a, z, variance
