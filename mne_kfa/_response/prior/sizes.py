"""How large the responses are, which gives the prior its unit."""

from statistics import median
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Ints
from ..noise.likelihood import Likelihood
from ..pairs import Pairs

CERTAIN = 3.0  # standard errors by which a channel's own size is discounted
PSEUDO_SIZES = 4.0  # typical responses that count beside a channel's own, as in Student's t
FAINTEST = 0.5  # of the standard error of a squared size; the typical one is at least this


class Sizes(NamedTuple):
    """Squared peak amplitudes, (n_effects, n_channels).

    Attributes
    ----------
    typical : array
        The mean over the channels of one kind, silent ones too.
    own : array
        What the channel certainly shows, which is mostly zero.
    """

    typical: Floats
    own: Floats

    def unit(self, parent: Ints) -> Floats:
        """Return the prior's scale. Conditions share one, but a slope has another unit.

        A channel that dwarfs the others brings its own.
        """
        conditions = parent == np.arange(parent.size)
        typical = np.where(conditions[:, None], self.typical[conditions].mean(axis=0), self.typical)
        return np.sqrt(typical + self.own / PSEUDO_SIZES)


def estimate_sizes(likelihoods: list[Likelihood], moments: list[Floats], pairs: Pairs) -> Sizes:
    """Estimate a^2 in w ~ N(0, a^2 M) from each channel's score, whatever the response's shape.

    E[s'M s] = tr(M J) + a^2 tr(M J M J), as in the score test of a variance component.
    """
    sizes = Sizes(*np.empty((2, len(moments), pairs.kind.size)))
    for k, ((information, score), moment) in enumerate(zip(likelihoods, moments, strict=True)):
        product = moment @ information
        gain = np.einsum("nij,nji->n", product, product)
        size = (np.sum(score @ moment * score, axis=1) - np.einsum("nii->n", product)) / gain
        error = gain**-0.5
        sizes.own[k] = np.maximum(size - CERTAIN * error, 0)
        for channels, rows in pairs.by_kind():
            usual = median(error[rows].tolist())
            mean = np.average(size[rows], weights=1 / (error[rows] + usual))
            sizes.typical[k, channels] = max(mean, FAINTEST * usual)
    return sizes
