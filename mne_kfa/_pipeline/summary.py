"""From the joint fit to the numbers that results hold."""

from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Floats, Ints, Mask, one_blas_thread
from .._response.matrices import apply, power
from .._response.noise.likelihood import weigh_evidence
from .._response.noise.whitening import to_levels
from .._response.pairs import arrange_pairs, noise_patterns
from .._response.prior.conditions import infer_conditions, marginalise_broadly
from .._response.prior.posterior import Posterior
from .._response.statistics.amplitudes import any_shape_p_values, estimate_amplitudes
from .._response.trials.single import infer_trials
from .._results.state import ChannelFits, SingleTrials, TrialFits
from .joint import JointFit

CLEAR_RESPONSE = 1e-5  # the p-value below which a channel's curve can be held against its shape
LEAST_CAPTURED = 0.6  # of a clear curve's power, for theta to stand for it


def summarise_channels(joint: JointFit, n_long: int) -> tuple[ChannelFits, SingleTrials, Mask]:
    """Return the tested responses, the single trials, and the conditions ``theta`` misses."""
    design, evidence, pairs = joint.design, joint.evidence, joint.pairs
    patterns = noise_patterns(evidence.innovations, joint.grid.rate)
    posteriors, marginals = infer_conditions(evidence, design.bases, pairs, patterns)
    amplitudes = estimate_amplitudes(
        evidence, posteriors, marginals, design.bases, design.curves, pairs, patterns
    )
    remainder = joint.changes - joint.physiology()
    p_values = [
        any_shape_p_values(*each, evidence.df) for each in zip(marginals, design.bases, strict=True)
    ]
    fits = ChannelFits(
        mean=np.stack([posterior.mean for posterior in posteriors], axis=1),
        covariance=np.stack([posterior.covariance for posterior in posteriors], axis=1),
        score=np.stack([score for _, score in marginals], axis=1),
        information=np.stack([information for information, _ in marginals], axis=1),
        theta=amplitudes.theta,
        theta_covariance=amplitudes.covariance,
        df=evidence.df,
        p_any_shape=np.stack(p_values, axis=1),
        scalp_theta=apply(amplitudes.readout, evidence.scalp_score),
        physiology_share=1 - _power(remainder, joint) / _power(joint.changes, joint),
        noise_patterns=patterns,
    )
    clear = (fits.p_any_shape < CLEAR_RESPONSE) & pairs.trusted[:, None]
    missed = np.sum(clear & (amplitudes.captured < LEAST_CAPTURED), axis=0) > clear.sum(axis=0) / 2
    every = (_with_dead(getattr(fits, field.name), joint.rows, n_long) for field in fields(fits))
    # Not the whole fit: this stays in memory until the single trials are asked for.
    given = joint.changes, joint.scalp.regressors, design, evidence.couplings, evidence.screening
    single_trials = SingleTrials(partial(_fit_trials, posteriors, given, joint.rows, n_long))
    return ChannelFits(*every), single_trials, missed


def scalp_p_values(joint: JointFit) -> Floats:
    """Test, for each condition, whether the short channels' leading components respond."""
    leading, bases = joint.scalp.leading, joint.design.bases
    usable = joint.grid.fresh & joint.scalp.known
    leading = leading[np.any(leading * usable, axis=1)]
    n = len(leading)
    if not n:
        return np.ones(len(bases))
    pairs = arrange_pairs(list(map(str, range(n))), ["scalp"] * n, np.ones(n, bool))
    changes = np.where(usable, leading, np.nan)
    nothing, design = joint.scalp.regressors[:, :0], joint.design.matrix
    evidence = weigh_evidence(changes, nothing, design, pairs.kind, pairs.trusted, joint.grid)
    each = zip(marginalise_broadly(evidence, bases, pairs), bases, strict=True)
    return np.minimum([n * any_shape_p_values(*pair, evidence.df).min() for pair in each], 1)


def _power(changes: Floats, joint: JointFit) -> Floats:
    """Return each channel's power as a level that forgets drift."""
    known = joint.evidence.screening.known
    return power(to_levels(np.where(known, changes, 0.0), joint.grid.rate))


def _fit_trials(
    posteriors: list[Posterior], given: tuple[Any, ...], rows: Ints, n_long: int
) -> TrialFits:
    with one_blas_thread():
        modes, departures = infer_trials(posteriors, *given)
    return TrialFits(_with_dead(modes, rows, n_long), _with_dead(departures, rows, n_long))


def _with_dead(values: Floats, rows: Ints, n_long: int) -> Floats:
    if rows.size == n_long:
        return values
    out = np.full((n_long, *values.shape[1:]), np.nan)
    out[rows] = values
    return out
