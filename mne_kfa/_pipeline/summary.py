"""From the joint fit to the numbers that results hold."""

from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats, Ints, one_blas_thread
from .._response.design.regressors import Design
from .._response.matrices import apply, power
from .._response.noise.likelihood import Likelihood
from .._response.noise.whitening import to_levels
from .._response.pairs import sketch
from .._response.prior.conditions import marginalise
from .._response.prior.posterior import Posterior, infer_responses
from .._response.prior.sizes import Sizes, estimate_sizes
from .._response.statistics.amplitudes import (
    Amplitudes,
    fit_curves,
    fit_peaks,
    fit_shapes,
    unit_peaks,
)
from .._response.statistics.any_shape import any_shape_p_values
from .._response.statistics.scalp import examine_scalp
from .._response.statistics.shapes import choose_shapes, member_scores
from .._response.statistics.variation import Variation, estimate_variation
from .._response.trials.single import infer_trials
from .._results.state import ChannelFits, Deferred, TrialFits
from .joint import JointFit


class Summary(NamedTuple):
    """A fit's numbers for the reported effects, and all effects' fitted changes."""

    channels: ChannelFits
    single_trials: Deferred[TrialFits]
    scalp_p: Floats
    responses: Floats


def summarise(joint: JointFit, reported: Ints, n_long: int) -> Summary:
    """Take the likelihood through the prior to the curves, and without it to the tests."""
    design, evidence, pairs = joint.design, joint.evidence, joint.pairs
    marginals = marginalise(evidence.likelihood, design.bases, pairs)
    sizes = estimate_sizes(marginals, [basis.moment for basis in design.bases], pairs)
    posteriors = infer_responses(
        marginals, sizes.unit(design.parent), design.bases, pairs, joint.patterns
    )
    shapes, amplitudes = _fit_amplitudes(joint, marginals, sizes)
    squares = (amplitudes.theta**2 + np.einsum("nee->ne", amplitudes.covariance)).T + sizes.own
    estimate, spread = fit_curves(evidence.likelihood, shapes, squares, design)

    known = joint.grid.fresh & joint.scalp.known
    scalp = examine_scalp(
        joint.scalp.shorts, joint.scalp.leading, known, design, shapes.mean(axis=1), joint.grid
    )
    variation = estimate_variation(evidence, design, shapes, amplitudes.theta, pairs)
    added = variation.covariance + _power(joint.physiology, joint)[:, None, None] * scalp.covariance
    spread += np.einsum("nef,eni,fnj->neifj", added, shapes, shapes)
    covariance = amplitudes.covariance + added
    df, patterns = _combine_errors(joint, variation, covariance, reported)

    def stack(each: Any) -> Floats:
        return np.stack(list(each), axis=1)[:, reported]

    fits = ChannelFits(
        mean=stack(posterior.mean for posterior in posteriors),
        covariance=stack(posterior.covariance for posterior in posteriors),
        score=stack(marginal.score for marginal in marginals),
        information=stack(marginal.information for marginal in marginals),
        theta=amplitudes.theta[:, reported],
        theta_covariance=covariance[:, reported][:, :, reported],
        df=df,
        p_any_shape=stack(
            map(partial(any_shape_p_values, df=evidence.df), marginals, design.bases)
        ),
        scalp_theta=apply(amplitudes.readout, evidence.scalp_score)[:, reported],
        physiology_share=1
        - _power(joint.changes - joint.physiology, joint) / _power(joint.changes, joint),
        noise_patterns=patterns,
        shape=stack(shapes),
        estimate=estimate[:, reported],
        estimate_covariance=spread[:, reported][:, :, :, reported],
    )
    every = (_with_dead(getattr(fits, field.name), joint.rows, n_long) for field in fields(fits))
    # Not the whole fit: this stays in memory until the single trials are asked for.
    given = joint.changes, joint.scalp.regressors, design, evidence.couplings, evidence.screening
    single_trials = Deferred(partial(_fit_trials, posteriors, given, reported, joint.rows, n_long))
    responses = estimate.reshape(len(estimate), -1) @ design.matrix.T
    return Summary(ChannelFits(*every), single_trials, scalp.p_value[reported], responses)


def _fit_amplitudes(
    joint: JointFit, marginals: list[Likelihood], sizes: Sizes
) -> tuple[Floats, Amplitudes]:
    """Return the shapes, (n_effects, n_channels, n_curves), and the amplitudes along them."""
    design, likelihood = joint.design, joint.evidence.likelihood
    if design.bases[0].fixed is not None:
        fixed = np.array([basis.fixed for basis in design.bases])[:, None]
        shapes = unit_peaks(fixed, design).repeat(joint.rows.size, axis=1)
        return shapes, fit_shapes(likelihood, shapes)
    z = np.array(list(map(member_scores, marginals, design.bases)))
    chances, limit = choose_shapes(z, joint.evidence.df, design.parent, joint.pairs, joint.patterns)
    shapes = unit_peaks(chances @ np.array([basis.shapes for basis in design.bases]), design)
    score = np.array([np.sum(m.score * h, axis=1) for m, h in zip(marginals, shapes, strict=True)])
    precision = np.array(
        [
            np.sum(apply(m.information, h) * h, axis=1)
            for m, h in zip(marginals, shapes, strict=True)
        ]
    )
    theta, covariance, readout = fit_peaks(
        likelihood, shapes, (score**2 / precision + 1) / precision + sizes.own, design
    )
    widening = np.maximum(np.abs(score) / np.sqrt(precision) / np.maximum(limit, 1e-9), 1).T
    return shapes, Amplitudes(theta, covariance * widening[:, None] * widening[..., None], readout)


def _combine_errors(
    joint: JointFit, variation: Variation, covariance: Floats, reported: Ints
) -> tuple[Floats, Floats]:
    """Return Satterthwaite's degrees of freedom, and patterns, for noise and trials together."""
    shares = np.einsum("nee->ne", variation.covariance) / np.einsum("nee->ne", covariance)
    share = shares[:, reported].max(axis=1)
    df = 1 / ((1 - share) ** 2 / joint.evidence.df + share**2 / variation.df)
    parts = [
        np.sqrt(1 - share)[:, None] * joint.patterns,
        np.sqrt(share)[:, None] * sketch(variation.residuals),
    ]
    return np.minimum(df, joint.evidence.df), np.hstack(parts)


def _power(changes: Floats, joint: JointFit) -> Floats:
    """Return each channel's power as a level that forgets drift."""
    known = joint.evidence.screening.known
    return power(to_levels(np.where(known, changes, 0.0), joint.grid.rate))


def _fit_trials(
    posteriors: list[Posterior], given: tuple[Any, ...], reported: Ints, rows: Ints, n_long: int
) -> TrialFits:
    design: Design = given[2]
    with one_blas_thread():
        modes, departures = infer_trials(posteriors, *given)
    modes, departures = modes[:, reported], departures[:, np.isin(design.condition, reported)]
    return TrialFits(_with_dead(modes, rows, n_long), _with_dead(departures, rows, n_long))


def _with_dead(values: Floats, rows: Ints, n_long: int) -> Floats:
    if rows.size == n_long:
        return values
    out = np.full((n_long, *values.shape[1:]), np.nan)
    out[rows] = values
    return out
