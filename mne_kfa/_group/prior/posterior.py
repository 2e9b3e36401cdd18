"""A person's responses, under a prior that is learnt from the other subjects alone.

The spread is learnt without the person's fold of the subjects, and the means without the person.
Each fold is learnt once, so refining everyone costs time in proportion to their number.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._recording.checks import check_memory
from ..._response.matrices import outer
from ..._response.noise.likelihood import Likelihood
from ..._results.state import ChannelFits
from ..study import Placed, Study
from .estimates import estimate_pairs, make_space
from .learning import Observation, Population, learn_population
from .means import fit_means
from .mixture import fit_components, posteriors

FOLDS = 5
OWN_SUBJECTS = 4.0  # what the fit's own prior counts for, beside the study's subjects
SILENT = 0.1  # of the pairs that are unlike the study's
NEW = -1  # the subject of a fit whose person is not in the study


class Refined(NamedTuple):
    """One condition's posterior in a fit's own weights, and each channel's weight on the study."""

    mean: Floats
    covariance: Floats
    borrowed: Floats


class StudyPrior:
    """The prior for a few conditions. ``regressors`` has a row for each subject."""

    def __init__(self, study: Study, columns: tuple[int, ...], regressors: Floats) -> None:
        self._space = space = make_space(study, columns)
        runs = [placed for placed in study.placed if np.isin(placed.columns, columns).any()]
        size = (space.pairs.pair.max() + 1.0) * space.moment.size
        size *= len(runs) + 3 * FOLDS * regressors.shape[1] ** 2
        check_memory("The study's prior", size, "Lower tmax, or fit fewer channels.")
        counts = Counter(placed.subject for placed in runs)
        self._observations = [
            Observation(
                p.subject, estimate_pairs(space, p), regressors[p.subject], 1 / counts[p.subject]
            )
            for p in runs
        ]
        # Dealt in the order of their regressors, so that no fold takes a whole group.
        order = sorted(counts, key=lambda subject: tuple(regressors[subject]))
        self._folds = {subject: i % FOLDS for i, subject in enumerate(order)}
        self._learnt: dict[int | None, tuple[Population, Likelihood]] = {}

    def refine(
        self, placed: Placed, x: Floats, fits: ChannelFits, others: Floats
    ) -> dict[int, Refined]:
        """Return the posteriors, by the fit's own index of the condition.

        ``others`` counts the other subjects who have each of the fit's channels and conditions.
        """
        space, estimate = self._space, estimate_pairs(self._space, placed)
        population, total = self._learn(self._folds.get(placed.subject))
        own = population.likelihood(o for o in self._observations if o.subject == placed.subject)
        rest = Likelihood(total.information - own.information, total.score - own.score)
        means = fit_means(space, rest, population.sizes)
        # A pair may also be unlike the study by not responding. In learning, that would hide the
        # silent subjects from the mean.
        either = np.logaddexp(estimate.unlike + np.log1p(-SILENT), estimate.silent + np.log(SILENT))
        estimate = estimate._replace(unlike=either)
        components = fit_components(
            space, estimate, population.spread, means.at(x), means.error_at(x)
        )
        mean, covariance = posteriors(components, estimate, means.at(x))
        mean = mean.reshape(*mean.shape[:2], *space.shape)
        covariance = covariance.reshape(*mean.shape, *space.shape)

        pair, slot, found = space.pairs.pair[placed.rows], space.pairs.slot[placed.rows], {}
        for c, k, (to_fit, to_common) in space.locate(placed):
            unit = space.units[placed.rows, c, None]
            # What the common curves cannot hold stays as the fit found it.
            beyond = np.eye(len(to_fit)) - to_fit @ to_common
            first = unit * mean[:, pair, slot, c] @ to_fit.T + fits.mean[:, k] @ beyond.T
            second = to_fit @ covariance[:, :, :, c, :, :, c][:, pair, slot, :, slot] @ to_fit.T
            second = unit[..., None] ** 2 * second.swapaxes(0, 1)
            second += beyond @ fits.covariance[:, k] @ beyond.T
            study_share = others[:, k] / (others[:, k] + OWN_SUBJECTS)
            weights = components.responsibility[:, pair] * study_share
            found[k] = _average(weights, first, second, fits.mean[:, k], fits.covariance[:, k])
        return found

    def _learn(self, fold: int | None) -> tuple[Population, Likelihood]:
        """Return what is learnt without a fold, and all subjects' likelihood of the means."""
        if fold not in self._learnt:
            rest = [
                observation
                for observation in self._observations
                if self._folds[observation.subject] != fold
            ]
            population = learn_population(self._space, rest)
            self._learnt[fold] = population, population.likelihood(self._observations)
        return self._learnt[fold]


def _average(
    weights: Floats, means: Floats, covariances: Floats, own: Floats, own_covariance: Floats
) -> Refined:
    """Return the mixture's moments. The weight that the components leave goes to the fit's own."""
    borrowed = weights.sum(axis=0)
    weights = np.vstack([weights, 1 - borrowed])
    means, covariances = np.vstack([means, [own]]), np.vstack([covariances, [own_covariance]])
    mean = np.einsum("fn,fni->ni", weights, means)
    return Refined(
        mean, np.einsum("fn,fnij->nij", weights, covariances + outer(means - mean)), borrowed
    )
