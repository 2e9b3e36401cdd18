"""Turn weights on conditions and channels into estimates with their covariance.

Contrasts L give channel i the values y_i = L theta_i, of covariance S_i = L Sigma_i L'. A site is a
weighted sum of channels, whose errors have the correlations r_ij::

    y = sum_i a_i y_i,   cov(y) = sum_ij a_i a_j r_ij S_i^(1/2) S_j^(1/2)

Within a region, a_i is proportional to the precision, 1 / det(S_i)^(1/q) for q contrasts.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints, zero_nan
from .sites import Site, are_distinct


class Amplitudes(NamedTuple):
    """Every subject's estimates; one fit is one subject.

    Attributes
    ----------
    theta : array, shape (n_channels, n_subjects, n_conditions)
        NaN where there is no result.
    covariance : array, shape (n_channels, n_subjects, n_conditions, n_conditions)
    correlate : callable
        Given channels and (n_subjects, n_picks, k), multiplies by the matrix of their r_ij.
    """

    theta: Floats
    covariance: Floats
    correlate: Callable[[Ints, Floats], Floats]


class Pooled(NamedTuple):
    """The estimates at each site; NaN where a subject lacks a condition or a part.

    Attributes
    ----------
    value, covariance : array, shape (n_sites, n_subjects, n_sums * n_contrasts[, the same])
    weights : list of array, shape (n_subjects, n_sums, n_picks)
        Each site's a_i.
    """

    value: Floats
    covariance: Floats
    weights: list[Floats]

    @property
    def variance(self) -> Floats:
        """The mean variance of the values, (n_sites, n_subjects)."""
        return np.diagonal(self.covariance, axis1=2, axis2=3).mean(axis=2)


def pool(amplitudes: Amplitudes, contrasts: Floats, sites: list[Site]) -> Pooled:
    """Apply (n_contrasts, n_conditions) in each channel, and combine the channels of each site."""
    used = contrasts.any(axis=0)
    value = amplitudes.theta[..., used] @ contrasts[:, used].T
    absent = np.isnan(value.sum(axis=2))
    covariance = contrasts @ zero_nan(amplitudes.covariance) @ contrasts.T
    covariance[absent] = np.nan
    if all(site.pair and site.picks.size == 1 for site in sites):
        picks = [site.picks[0] for site in sites]
        return Pooled(value[picks], covariance[picks], list(~absent[picks, :, None, None] * 1.0))

    roots = square_root(zero_nan(covariance))
    sizes = np.where(absent, np.nan, np.exp(2 * np.linalg.slogdet(roots)[1] / len(contrasts)))
    each = [_pool_site(site, value, roots, sizes, amplitudes) for site in sites]
    values, covariances, weights = zip(*each, strict=True)
    return Pooled(np.array(values), np.array(covariances), list(weights))


def square_root(covariance: Floats) -> Floats:
    """Return the symmetric square roots of a stack of covariance matrices."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0))[..., None, :]) @ axes.mT


def _pool_site(
    site: Site, value: Floats, roots: Floats, sizes: Floats, amplitudes: Amplitudes
) -> tuple[Floats, Floats, Floats]:
    precision = site.members * zero_nan(1 / sizes[site.picks].T[:, None])
    total = precision.sum(axis=2, keepdims=True)
    whole = (total > 0).all(axis=1, keepdims=True)
    weights = site.sums @ (precision / np.where(whole, total, np.inf))

    if not site.pair:  # regions that overlap may be left with the same good channels
        whole &= are_distinct(weights)[:, None, None]
        weights *= whole
    n_subjects, n_sums, n_picks = weights.shape
    shape = (n_subjects, n_picks, n_sums * value.shape[2], value.shape[2])
    loads = np.einsum("smp,psab->spmab", weights, roots[site.picks]).reshape(shape)
    flat = loads.reshape(n_subjects, n_picks, shape[2] * shape[3])
    shared = amplitudes.correlate(site.picks, flat).reshape(shape)
    blank = np.where(whole, 1.0, np.nan)
    sums = blank * np.einsum("smp,psa->sma", weights, zero_nan(value[site.picks]))
    return sums.reshape(n_subjects, -1), blank * np.einsum("spib,spjb->sij", loads, shared), weights
