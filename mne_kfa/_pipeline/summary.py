"""From the joint fit to the numbers that results hold."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints, meanwhile, one_blas_thread
from .._response.matrices import apply, power
from .._response.noise.whitening import to_levels
from .._response.pairs import sketch
from .._response.prior.conditions import marginalise
from .._response.prior.posterior import infer_responses
from .._response.prior.sizes import estimate_sizes
from .._response.statistics.amplitudes import Amplitudes, estimate_amplitudes, fit_curves
from .._response.statistics.any_shape import any_shape_p_values
from .._response.statistics.scalp import examine_scalp
from .._response.statistics.variation import estimate_variation
from .._response.trials.single import Noise, SingleTrials, infer_trials
from .._results.state import ChannelFits, Deferred, Signals, TrialFits
from .joint import JointFit
from .model import Model
from .signals import describe_signals


class Summary(NamedTuple):
    """A fit's numbers for the reported effects, and all effects' unshrunk changes."""

    channels: ChannelFits
    single_trials: Deferred[TrialFits]
    signals: Deferred[Signals]
    scalp_p: Floats
    responses: Floats


class _Errors(NamedTuple):
    """What trials and the scalp add to the amplitudes' covariance, and how all errors combine."""

    added: Floats
    df: Floats
    patterns: Floats
    scalp_p: Floats


def summarise(joint: JointFit, model: Model) -> Summary:
    """Take the likelihood through the prior to the curves, and without it to the tests."""
    design, evidence, pairs = joint.design, joint.evidence, joint.pairs
    marginals = marginalise(evidence.likelihood, design.bases, pairs)
    sizes = estimate_sizes(marginals, [basis.moment for basis in design.bases], pairs)
    inferred = meanwhile(partial(infer_responses, marginals, sizes, design, pairs, joint.patterns))
    shapes, amplitudes = estimate_amplitudes(
        evidence, marginals, sizes.own, design, pairs, joint.patterns
    )
    estimate, spread = fit_curves(evidence.likelihood, shapes, amplitudes, sizes.own, design)
    errors = _combine_errors(joint, shapes, amplitudes, model.reported)
    p_values = map(partial(any_shape_p_values, df=evidence.df), marginals, design.bases)
    left = _power(joint.changes - joint.physiology, joint)
    posteriors = inferred()
    fits = ChannelFits(
        mean=np.stack([posterior.mean for posterior in posteriors], axis=1),
        covariance=np.stack([posterior.covariance for posterior in posteriors], axis=1),
        score=np.stack([marginal.score for marginal in marginals], axis=1),
        information=np.stack([marginal.information for marginal in marginals], axis=1),
        theta=amplitudes.theta,
        theta_covariance=amplitudes.covariance + errors.added,
        df=errors.df,
        p_any_shape=np.stack(list(p_values), axis=1),
        scalp_theta=apply(amplitudes.readout, evidence.scalp_score),
        physiology_share=1 - left / _power(joint.changes, joint),
        noise_patterns=errors.patterns,
        shape=shapes.transpose(1, 0, 2),
        estimate=estimate,
        estimate_covariance=spread + np.einsum("nef,eni,fnj->neifj", errors.added, shapes, shapes),
    )
    place = partial(_with_dead, rows=joint.rows, n_long=len(joint.points))
    units = np.r_[np.ones(model.n_selected), [slope.unit for slope in model.trials.slopes]]
    reported = _report(fits, model.reported, units)
    reported = replace(reported, **{f.name: place(getattr(reported, f.name)) for f in fields(fits)})
    # Not the whole fit: these stay in memory until they are asked for.
    scalp, noise = joint.scalp.regressors, Noise.of(evidence)
    given = posteriors, joint.changes, scalp, design, noise, joint.counts, joint.leverage
    trials = partial(
        _fit_trials, partial(infer_trials, *given), design.condition, model.reported, place
    )
    blocks = dict(zip(model.trials.effects, np.hsplit(design.matrix, len(posteriors)), strict=True))
    weights = np.hstack([fits.mean.reshape(len(estimate), -1), evidence.couplings])
    signals = partial(describe_signals, joint.grid, joint.points, blocks, scalp, weights, place)
    responses = estimate.reshape(len(estimate), -1) @ design.matrix.T
    return Summary(reported, Deferred(trials), Deferred(signals), errors.scalp_p, responses)


def _combine_errors(
    joint: JointFit, shapes: Floats, amplitudes: Amplitudes, reported: Ints
) -> _Errors:
    """Add the trials' and the scalp's errors.

    Both variances come from the same residuals, so their relative errors 1 / df are averaged.
    """
    evidence, design, known = joint.evidence, joint.design, joint.grid.fresh & joint.scalp.known
    shorts = joint.scalp.shorts, joint.scalp.slots, joint.scalp.leading
    scalp = examine_scalp(
        *shorts, known, design, np.average(shapes, 1, joint.counts), evidence.screening
    )
    variation = estimate_variation(
        evidence, design, shapes, amplitudes.theta, joint.pairs, joint.leverage
    )
    physiology = _power(joint.physiology, joint)[:, None, None]
    added = variation.covariance + physiology * scalp.covariance[joint.pairs.slot]
    total = np.einsum("nee->ne", amplitudes.covariance + added)
    shares = np.einsum("nee->ne", variation.covariance) / total
    share = shares[:, reported].max(axis=1, keepdims=True)
    df = 1 / ((1 - share[:, 0]) / evidence.df + share[:, 0] / variation.df)
    # The trials' residuals hold noise too, so they stand for more than the trials' share.
    weight = np.sqrt(share)
    patterns = [np.sqrt(1 - weight) * joint.patterns, np.sqrt(weight) * sketch(variation.residuals)]
    return _Errors(added, np.minimum(df, evidence.df), np.hstack(patterns), scalp.p_value[reported])


def _report(fits: ChannelFits, effects: Ints, units: Floats) -> ChannelFits:
    """Keep some effects, with each slope for one of its modulator's own units."""

    def take(name: str, power: int, axes: tuple[int, ...] = (1,)) -> Floats:
        values = getattr(fits, name)
        for axis in axes:
            shape = (-1,) + (1,) * (values.ndim - axis - 1)
            values = values.take(effects, axis) * (units**power).reshape(shape)
        return values

    powers = {"mean": -1, "covariance": -2, "score": 1, "information": 2, "theta": -1}
    powers |= {"p_any_shape": 0, "scalp_theta": -1, "shape": 0, "estimate": -1}
    return replace(
        fits,
        **{name: take(name, power) for name, power in powers.items()},
        theta_covariance=take("theta_covariance", -1, (1, 2)),
        estimate_covariance=take("estimate_covariance", -1, (1, 3)),
    )


def _power(changes: Floats, joint: JointFit) -> Floats:
    """Return each channel's power as a level that forgets drift."""
    known = joint.evidence.screening.known
    return power(to_levels(np.where(known, changes, 0.0), joint.grid.rate))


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


def _with_dead(values: Floats, rows: Ints, n_long: int) -> Floats:
    if rows.size == n_long:
        return values
    out = np.full((n_long, *values.shape[1:]), np.nan)
    out[rows] = values
    return out
