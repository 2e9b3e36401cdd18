"""From the joint fit to the numbers that results hold."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints, diagonal, matvec, one_blas_thread, power
from .._recording.grid import Grid
from .._response.amplitudes import (
    Amplitudes,
    along_kernel,
    along_own_shapes,
    any_shape_p_values,
    unshrunk_curves,
)
from .._response.errors import ScalpResponse, examine_scalp, trial_variation, whiten_trials
from .._response.likelihood import squared_sizes
from .._response.noise import to_levels
from .._response.pairs import unit_rows
from .._response.prior import bands, infer_curves
from .._response.trials import SingleTrials, infer_trials
from .._results.state import ChannelFits, Deferred, Signals, TrialFits
from .joint import JointFit
from .model import Model


class Summary(NamedTuple):
    """A fit's numbers for the reported effects; all effects' amplitudes, curves and changes."""

    channels: ChannelFits
    single_trials: Deferred[TrialFits]
    signals: Deferred[Signals]
    scalp_p: Floats
    heart_p: Floats
    amplitudes: Amplitudes
    mean: Floats
    responses: Floats


class _Errors(NamedTuple):
    """What trials and the scalp add to the amplitudes' covariance, and how all errors combine."""

    added: Floats
    df: Floats
    patterns: Floats
    scalp: ScalpResponse
    leverage: float


def summarise(joint: JointFit, model: Model) -> Summary:
    """Take the likelihood through the prior to the curves, and without it to the tests."""
    design, regression, each = joint.design, joint.regression, joint.marginals
    if model.kernel.own:
        amplitudes = along_own_shapes(regression.likelihood, each, regression.df, design)
    else:
        amplitudes = along_kernel(regression.likelihood, design, model.kernel)
    sizes = squared_sizes(each, design, joint.pairs)
    estimate, blocks, spread = unshrunk_curves(
        regression.likelihood, design, sizes.certain, model.reported, joint.pairs.trusted
    )
    mean = infer_curves(each, design, sizes, joint.pairs, joint.counts)
    errors = _combine_errors(joint, model, amplitudes)
    amplitudes = amplitudes._replace(covariance=amplitudes.covariance + errors.added)
    left = _power(joint.changes - joint.physiology, joint)
    fits = dict(
        mean=mean,
        covariance=bands(mean, each, design, sizes.certain),
        score=each.score,
        information=each.information,
        theta=amplitudes.theta,
        theta_covariance=amplitudes.covariance,
        df=errors.df,
        p_any_shape=any_shape_p_values(each, design, regression.df),
        scalp_theta=matvec(amplitudes.readout, regression.scalp_score),
        physiology_share=1 - left / _power(joint.changes, joint),
        noise_patterns=errors.patterns,
        shape=amplitudes.shapes,
        estimate=estimate,
        added_covariance=errors.added,
    )
    place = partial(_with_dead, rows=joint.rows, n_long=len(joint.points))
    scaled = model.trials.slopes + model.trials.signals
    units = np.r_[np.ones(model.n_selected), [each.unit for each in scaled]]
    reported = _report(fits, model.reported, units)
    spread /= np.outer(units, units)[:, None, :, None]
    reported["estimate_blocks"] = blocks / units[:, None, None] ** 2
    channels = ChannelFits(
        **{name: place(values) for name, values in reported.items()},
        estimate_covariance=place(spread) if len(spread) == len(blocks) else spread,
    )

    # Not the whole fit: these stay in memory until they are asked for.
    weights, grid = mean.reshape(len(estimate), -1), joint.grid
    residuals = joint.changes - joint.physiology - weights @ design.matrix.T
    given = np.where(regression.noise.known, residuals, 0.0), design, regression.noise
    shared = joint.pairs, joint.patterns, errors.leverage
    infer = partial(
        infer_trials, mean, each, *given, regression.sigma, grid, model.trials.onset, *shared
    )
    trials = partial(_fit_trials, infer, design.condition, model.reported, place)
    none = (len(joint.points), model.reported.size, 2, mean.shape[2]), (len(joint.points), 0, 2)
    single = Deferred(trials if model.n_selected else TrialFits(*map(np.zeros, none)))
    parts = zip(model.trials.effects, np.hsplit(design.matrix, len(design.shapes)), strict=True)
    columns = [*parts, ("physiology", joint.scalp.regressors)]
    coefficients = place(np.hstack([weights, regression.couplings]))
    signals = partial(
        _describe_signals, grid, joint.points, columns, coefficients, joint.scalp.heart_rate
    )
    responses = estimate.reshape(len(estimate), -1) @ design.matrix.T
    p_values = errors.scalp.p_value[model.reported], errors.scalp.heart_p[model.reported]
    return Summary(channels, single, Deferred(signals), *p_values, amplitudes, mean, responses)


def _combine_errors(joint: JointFit, model: Model, amplitudes: Amplitudes) -> _Errors:
    """Add the trials' and the scalp's errors.

    The noise and the variation come from the same residuals, so their relative errors 1 / df are
    averaged.
    """
    regression, design, scalp = joint.regression, joint.design, joint.scalp
    shorts = scalp.shorts, scalp.slots, scalp.leading, scalp.heart_rate, scalp.known
    found = examine_scalp(*shorts, design, model.kernel, regression.noise, joint.grid)
    trials = whiten_trials(scalp.regressors, design, regression.noise)
    variation, residuals = trial_variation(regression, design, amplitudes, joint.pairs, *trials)
    physiology = _power(joint.physiology, joint)[:, None, None]
    added = variation + physiology * found.covariance[joint.pairs.slot]
    shares = diagonal(variation) / diagonal(amplitudes.covariance + added)
    # The noise model has taken up part of the variation, so trials decide more than their share.
    share = np.sqrt(shares[:, model.reported].max(axis=1, keepdims=True))
    spare = len(design.loadings) - design.loadings.any(axis=0).sum()
    trials_df = max(spare * (1 - trials[1]), 1)
    df = np.minimum(
        1 / ((1 - share[:, 0]) / regression.df + share[:, 0] / trials_df), regression.df
    )
    patterns = [np.sqrt(1 - share) * joint.patterns, np.sqrt(share) * unit_rows(residuals)]
    return _Errors(added, df, np.hstack(patterns), found, trials[1])


def _report(fits: dict[str, Floats], effects: Ints, units: Floats) -> dict[str, Floats]:
    """Keep some effects, with each slope and signal for one of its own units."""
    powers = {"mean": -1, "covariance": -2, "score": 1, "information": 2, "theta": -1}
    powers |= {"p_any_shape": 0, "scalp_theta": -1, "shape": 0, "estimate": -1}
    out = dict(fits)
    for name, exponent in powers.items():
        out[name] = np.einsum("nc...,c->nc...", fits[name][:, effects], units**exponent, order="C")
    for name in ("theta_covariance", "added_covariance"):
        out[name] = fits[name].take(effects, 1).take(effects, 2) / np.outer(units, units)
    return out


def _power(changes: Floats, joint: JointFit) -> Floats:
    """Return each channel's power as a level that forgets drift."""
    return power(to_levels(np.where(joint.regression.noise.known, changes, 0.0), joint.grid.rate))


def _fit_trials(
    infer: Callable[[], SingleTrials],
    condition: Ints,
    reported: Ints,
    place: Callable[[Floats], Floats],
) -> TrialFits:
    with one_blas_thread():
        found = infer()
    own = np.isin(condition, reported)
    amplitudes = np.stack([*found.measured, *found.smoothed[:3], found.shared], axis=2)
    return TrialFits(
        place(found.modes[:, reported]), place(found.departures[:, own]), place(amplitudes[:, own])
    )


def _describe_signals(
    grid: Grid,
    points: Floats,
    blocks: list[tuple[str, Floats]],
    coefficients: Floats,
    heart_rate: Floats | None,
) -> Signals:
    """Turn named blocks of changes, the last of them physiology, into levels without padding."""
    names = [f"{name} [{k}]" for name, block in blocks for k in range(block.shape[1])]
    changes = np.hstack([block for _, block in blocks])
    used = np.flatnonzero(changes.any(axis=0))
    return Signals(
        times=grid.centres / grid.timeline.sfreq,
        run=np.repeat(np.arange(grid.bounds.size - 1), np.diff(grid.bounds)),
        data=points,
        design=grid.accumulate(changes.T[used]).T,
        coefficients=coefficients[:, used],
        names=[names[i] for i in used],
        n_responses=int(np.sum(used < len(names) - blocks[-1][1].shape[1])),
        heart_rate=heart_rate,
    )


def _with_dead(values: Floats, rows: Ints, n_long: int) -> Floats:
    if rows.size == n_long:
        return values
    out = np.full((n_long, *values.shape[1:]), np.nan)
    out[rows] = values
    return out
