"""Signs of trouble in a finished fit. They lead to notes, and change no number."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from .._arrays import Floats, Mask, power, zero_nan
from .._recording.samples import robust_spread
from .._recording.trials import Trials
from .._response.curves import STEP, Curves
from .._response.design import Design, sum_trials
from .._response.shapes import gamma_kernel, respond
from .._settings import BRIEF, CANONICAL, EVIDENT, RETURN
from .joint import JointFit
from .model import DISTINCT

LOCKED = 6.0  # standard errors from which a step comes with the trials


def own_shares(design: Design) -> Floats:
    """Return the share of each effect's usual regressor that no response to the others can mimic.

    This is the tolerance, or one over the variance inflation factor, with the others' shapes free.
    """
    blocks = np.hsplit(design.matrix, len(design.shapes))
    blocks = [
        x @ s.smooth(s.duration + RETURN).T for x, s in zip(blocks, design.shapes, strict=True)
    ]
    free, bounds = np.hstack(blocks), np.cumsum([0] + [x.shape[1] for x in blocks])
    gram = free.T @ free
    covariance = np.linalg.inv(gram + DISTINCT * gram.diagonal().mean() * np.eye(len(gram)))
    shares = np.empty(len(blocks))
    for k, usual in enumerate(design.usual.T):
        own, shape = slice(*bounds[k : k + 2]), np.linalg.lstsq(blocks[k], usual, rcond=1e-3)[0]
        shares[k] = shape @ np.linalg.solve(covariance[own, own], shape) / power(usual)
    return shares


def lacks_constant_part(joint: JointFit, trials: Trials, k: int) -> bool:
    """Tell whether trials of unequal durations have a response that does not grow with them.

    This is the score test of a brief response, and of one of median duration, in every trial.
    """
    own = replace(trials, slopes=[], signals=[]).select(trials.condition == k)
    whiten, columns = joint.regression.noise.typical, []
    for duration in (BRIEF, joint.design.curves[k].duration):
        curves = Curves(respond(gamma_kernel(*CANONICAL), duration)[:, None], STEP, False, duration)
        columns.append(sum_trials([curves], own, joint.grid)[0])
    old, new = whiten(joint.design.matrix), whiten(np.hstack(columns))
    left = (new - old @ np.linalg.lstsq(old, new)[0]).T
    squares = (joint.regression.innovations @ left.T) ** 2 / (power(left) + DISTINCT * power(new.T))
    return bool(chdtrc(joint.counts.sum(), np.max(joint.counts @ squares)) < EVIDENT)


def find_locked_motion(joint: JointFit, responses: Floats, k: int) -> Mask:
    """Flag the channels in which most trials of a condition leave a step at one time.

    It is searched for from 3 s before the stimulus to 3 s after it, and must be a good part of the
    fitted response's fastest change, since the curves miss a little of any.
    """
    design, grid, bounds = joint.design, joint.grid, joint.design.pieces.bounds
    first = design.pieces.rows[bounds[:-1][(design.condition == k) & (np.diff(bounds) > 0)]]
    if first.size < 4:
        return np.zeros(len(responses), bool)
    residuals = grid.changes(joint.points[joint.rows]) - joint.physiology - responses
    residuals[:, ~grid.fresh] = np.nan  # overlapping epochs repeat changes
    # A step falls into one change or two, so neighbours are summed.
    steps, fitted = (x[:, 1:] + x[:, :-1] for x in (residuals, responses))
    lags = np.arange(-round(3 * grid.rate), round((design.curves[k].duration + 3) * grid.rate))
    rows = np.clip(first[:, None] + lags, 0, steps.shape[1] - 1)
    locked = np.abs(np.median(zero_nan(steps[:, rows]), axis=1)).max(axis=1)
    error = robust_spread(steps) * np.sqrt(np.pi / 2 / first.size)
    fastest = np.abs(fitted[:, rows].mean(axis=1)).max(axis=1)
    return (locked > LOCKED * error) & (locked > 0.3 * fastest)


def cross_talk(joint: JointFit, readout: Floats, mean: Floats) -> Floats:
    """Return what the other effects' curves w add to each theta: R J w, (n_channels, n_effects).

    It is zero if those have the shape that theta assumes.
    """
    n, n_effects, _ = mean.shape
    sensitivity = (readout @ joint.regression.likelihood.information).reshape(
        n, -1, *mean.shape[1:]
    )
    return np.sum(np.vecdot(sensitivity, mean[:, None]) * (1 - np.eye(n_effects)), axis=2)


def find_sudden_starts(weights: Floats, covariance: Floats, curves: Curves) -> Mask:
    """Flag the unshrunk responses that are half way up after 1.5 s, before blood could move."""
    early = curves.at(np.array([1.5]))[0]
    size, peak = np.abs(weights @ early), np.abs(weights @ curves.sampled.T).max(axis=1)
    return (size**2 > LOCKED**2 * (covariance @ early @ early)) & (size > peak / 2)
