"""The prior of one fit, with the mean and the covariances that the rest of a study gives it.

In each pair, a person's mean is m = B x, for their covariates x. B is fitted to the other subjects,
and m is then shrunk as one fit's curves are. The covariances are learnt from those subjects'
departures from their means, and m's own error and a person's gain are added to them. Or the pair is
unlike the study's, and keeps what its own fit found.

The covariances are learnt without the person's fold of the subjects, and B without the person. So
refining everyone costs time in proportion to their number.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .._arrays import Floats, Mask, matvec, outer
from .._recording.channels import chromas, pair_of
from .._recording.checks import check_memory
from .._response.curves import STEP, Curves, smooth_curves
from .._response.likelihood import Likelihood
from .._response.pairs import arrange_pairs
from .._response.prior import (
    Estimate,
    by_channel,
    by_pair,
    first_covariance,
    fit_components,
    learn,
    posterior_mean,
    responsibilities,
    shrink,
)
from .._response.shapes import Shapes
from .._results.state import ChannelFits
from .study import Placed, Study

FOLDS = 5
NEWCOMER = -1  # the subject of a fit whose person is not in the study
MOST_LEARNT = 1500  # pairs that the covariances are learnt from; more add only time
BETWEEN = 0.02  # the covariances between people before any data, over those of one fit
GAIN = 0.25  # the SD of a person's size, over the mean's
UNLIKE_PAIRS = 0.15  # pseudo-pairs that are unlike the study's, beside four that are like it
OWN_SUBJECTS = 4.0  # what the fit's own prior counts for, beside the study's subjects


class Refined(NamedTuple):
    """One condition's posterior in a fit's own weights, and each channel's weight on the study."""

    mean: Floats
    covariance: Floats
    borrowed: Floats


class _Seen(NamedTuple):
    """A run's estimates, the pairs that it has, its regressors and its share of its subject."""

    subject: int
    estimate: Estimate
    present: Mask
    x: Floats
    share: float


class StudyPrior:
    """The prior for conditions of like duration. ``regressors`` has a row for each subject."""

    def __init__(self, study: Study, columns: tuple[int, ...], regressors: Floats) -> None:
        names, self._columns = study.info.ch_names, columns
        everyone = np.ones(len(names), bool)
        self._pairs = arrange_pairs(list(map(pair_of, names)), chromas(study.info), everyone)
        runs = [placed for placed in study.placed if np.isin(placed.columns, columns).any()]
        duration = round(np.median([p.run.lasting[k] for p in runs for _, k in self._shared(p)]), 1)
        span = np.median(
            [STEP * len(p.run.curves[k].sampled) for p in runs for _, k in self._shared(p)]
        )
        curves = Curves(smooth_curves(duration, round(span)), STEP, False, duration)
        self._form = Shapes(curves, duration).forms[1] @ curves.sampled.T  # as curves in time
        size = len(names) * len(columns) * 4.0 * len(self._form) ** 2
        size *= len(runs) + regressors.shape[1] ** 2 + 30 * MOST_LEARNT / len(names)
        check_memory("The study's prior", size, "Lower tmax, or fit fewer channels.")
        self._units = self._typical_sizes(runs)

        counts = Counter(placed.subject for placed in runs)
        self._seen = [
            _Seen(p.subject, *self._estimate(p), regressors[p.subject], 1 / counts[p.subject])
            for p in runs
        ]
        self._start = first_covariance(self._seen[0].estimate)
        self._total = self._likelihood(self._seen)
        # Dealt in the order of their regressors, so that no fold takes a whole group.
        order = sorted(counts, key=lambda subject: tuple(regressors[subject]))
        self._folds = {subject: i % FOLDS for i, subject in enumerate(order)}
        self._learnt: dict[int | None, Floats] = {}

    def refine(
        self, placed: Placed, x: Floats, fits: ChannelFits, others: Floats
    ) -> dict[int, Refined]:
        """Return the posteriors, by the fit's own index of the condition.

        ``others`` counts the other subjects who have each of the fit's channels and conditions.
        """
        (value, error), present = estimate, _ = self._estimate(placed)
        mean, spread = self._mean(self._without({placed.subject}), x)
        between = self._learn(self._folds.get(placed.subject))
        like = fit_components(Estimate(value - mean, error + spread), between)
        unlike = fit_components(estimate, self._start).log_likelihood
        logs = np.vstack([like.log_likelihood, logsumexp(unlike, axis=0, b=1 / len(unlike))])
        pseudo_counts = np.append(np.full(len(logs) - 1, 4 / (len(logs) - 1)), UNLIKE_PAIRS)
        chance = responsibilities(logs, present * 1.0, pseudo_counts)[:-1] + 1e-300
        means = by_channel(posterior_mean(chance / chance.sum(axis=0), like, estimate), self._pairs)
        errors = _posterior_covariance(error, spread + between)
        errors = errors.reshape(*errors.shape[:2], *[2, len(self._form)] * 2)
        pair, slot = self._pairs.pair[placed.rows], self._pairs.slot[placed.rows]
        means, errors = means[placed.rows], errors[pair, :, slot, :, slot]

        found, chance = {}, chance.sum(axis=0)[self._pairs.pair[placed.rows]]
        for c, k in self._shared(placed):
            own, unit = placed.run.curves[k], self._units[placed.rows, c, None]
            to_fit = own.weights(self._form).T
            # What the study's curves cannot hold stays as the fit found it.
            back = np.linalg.lstsq(own.sampled @ to_fit, own.sampled, rcond=1e-6)[0]
            beyond = np.eye(len(to_fit)) - to_fit @ back
            shift = unit * means[:, c] @ to_fit.T + fits.mean[:, k] @ beyond.T - fits.mean[:, k]
            covariance = unit[..., None] ** 2 * (to_fit @ errors[:, c] @ to_fit.T)
            covariance += beyond @ fits.covariance[:, k] @ beyond.T
            borrowed = chance * others[:, k] / (others[:, k] + OWN_SUBJECTS)
            w = borrowed[:, None, None]
            covariance = w * covariance + (1 - w) * (fits.covariance[:, k] + w * outer(shift))
            found[k] = Refined(fits.mean[:, k] + w[:, 0] * shift, covariance, borrowed)
        return found

    def _shared(self, placed: Placed) -> list[list[int]]:
        """Return the index here, and in the run, of each condition that it has."""
        return np.argwhere(np.equal.outer(self._columns, placed.columns)).tolist()

    def _typical_sizes(self, runs: list[Placed]) -> Floats:
        """Return the size of a response in each channel's chromophore, for each condition."""
        squares = np.full((self._pairs.pair.size, len(self._columns), len(runs)), np.nan)
        for i, placed in enumerate(runs):
            for c, k in self._shared(placed):
                squares[placed.rows, c, i] = placed.run.theta[:, k] ** 2 + placed.run.variance[:, k]
        medians = np.ma.median(np.ma.masked_invalid(squares), axis=2)
        units = np.empty(medians.shape)
        for own, _ in self._pairs.by_kind():
            units[own] = np.sqrt(medians[own].mean(axis=0).filled(1.0))
        return units

    def _estimate(self, placed: Placed) -> tuple[Estimate, Mask]:
        """Return a run's y and E on the study's curves, and the pairs that it has."""
        run, size = placed.run, len(self._form)
        own = np.flatnonzero((placed.rows >= 0) & ~np.isnan(run.theta).any(axis=1))
        score, rows = np.zeros((*self._units.shape, size)), placed.rows[own]
        information = np.zeros((*score.shape, size))
        for c, k in self._shared(placed):
            to_fit = self._units[rows, c, None, None] * run.curves[k].weights(self._form)
            score[rows, c] = matvec(to_fit, run.score[own, k])
            information[rows, c] = to_fit @ run.information[own, k] @ to_fit.mT
        present = np.asarray(self._pairs.gather(information).any(axis=(1, 2, 3, 4)))
        return by_pair(Likelihood(information, score), np.eye(size), self._pairs), present

    def _likelihood(self, runs: list[_Seen]) -> list[Floats]:
        """Return B's information and score: the sums of x x' (x) W and of x (x) W y."""
        information, score = np.zeros((2, 1))
        for _, (value, error), _, x, share in runs:
            weight = share * np.linalg.inv(error + BETWEEN * self._start)
            information = information + np.kron(outer(x)[None, None], weight)
            score = score + np.kron(x[None, None], matvec(weight, value))
        return [information, score]

    def _without(self, subjects: set[int]) -> Estimate:
        """Return the estimate of B from the other subjects."""
        own = self._likelihood([seen for seen in self._seen if seen.subject in subjects])
        information, score = (total - part for total, part in zip(self._total, own, strict=True))
        error = np.linalg.inv(information + 1e-6 * np.eye(score.shape[2]))
        return Estimate(matvec(error, score), error)

    def _mean(self, coefficients: Estimate, x: Floats) -> tuple[Floats, Floats]:
        """Return m for the regressors x, and the covariance that its error and a gain add."""
        pick = np.kron(x, np.eye(self._start.shape[-1]))
        estimate = Estimate(coefficients.value @ pick.T, pick @ coefficients.error @ pick.T)
        (mean,) = shrink([estimate], np.ones(len(estimate.value)))
        error = _posterior_covariance(estimate.error, self._start)
        return mean, error + GAIN**2 * outer(mean)

    def _learn(self, fold: int | None) -> Floats:
        """Return the covariances between people, as the subjects outside a fold show them."""
        if fold not in self._learnt:
            held = {subject for subject, own in self._folds.items() if own == fold}
            coefficients, parts = self._without(held), []
            rest = [seen for seen in self._seen if seen.subject not in held]
            rest = rest[:: -(-len(rest) * rest[0].present.size // MOST_LEARNT)]
            means = {
                key: self._mean(coefficients, np.array(key)) for key in {(*s.x,) for s in rest}
            }
            for _, (value, error), present, x, share in rest:
                mean = means[(*x,)][0]
                parts.append([value - mean, error + GAIN**2 * outer(mean), share * present])
            value, error, counts = map(np.concatenate, zip(*parts, strict=True))
            self._learnt[fold] = learn([Estimate(value, error)], [BETWEEN * self._start], counts)[0]
        return self._learnt[fold]


def _posterior_covariance(error: Floats, prior: Floats) -> Floats:
    """Return V (V + E)^-1 E."""
    covariance = prior @ np.linalg.solve(prior + error, error)
    return (covariance + covariance.mT) / 2
