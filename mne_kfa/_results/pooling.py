"""Turn weights on conditions and channels into estimates with their covariance.

Contrasts L give channel i the values y_i = L theta_i, of covariance S_i = L Sigma_i L'. A site is a
weighted sum of channels, whose errors have the correlations r_ij::

    y = sum_i a_i y_i,   cov(y) = sum_ij a_i a_j r_ij S_i^(1/2) S_j^(1/2)

A region is the plain mean of its channels. On request a_i goes with 1 / (n_i + mean_j m_j), for the
noise's part n of a variance and the rest m, which grows with the amplitude.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints, Mask, diagonal, zero_nan
from .sites import Site, are_distinct
from .state import ChannelFits


class Amplitudes(NamedTuple):
    """Every subject's estimates; one fit is one subject.

    Attributes
    ----------
    theta : array, shape (n_channels, n_subjects, n_conditions)
        NaN where there is no result.
    covariance : array, shape (n_channels, n_subjects, n_conditions, n_conditions)
    parts : array, shape (2, n_channels, n_subjects, n_conditions, n_conditions)
        As `split_covariance` gives them.
    correlate : callable
        Given channels and (n_subjects, n_picks, k), multiplies by the matrix of their r_ij.
    """

    theta: Floats
    covariance: Floats
    parts: Floats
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
        return diagonal(self.covariance).mean(axis=2)

    def curves(self, sites: list[Site], channels: Floats) -> Floats:
        """Combine (n_channels, n_subjects, n_times) with the weights of each site's first sum."""
        each = zip(sites, self.weights, strict=True)
        return np.array([np.einsum("sp,pst->st", w[:, 0], channels[s.picks]) for s, w in each])


def split_covariance(fits: ChannelFits) -> Floats | None:
    """Return the noise's part of theta's variances, 1 / h'J h, and the rest, as diagonal matrices.

    It is None for a fit by release 0.1.0, whose errors are all noise.
    """
    if fits.shape is None:
        return None
    variance = diagonal(fits.theta_covariance)
    precision = np.einsum("nck,nckl,ncl->nc", fits.shape, fits.information, fits.shape)
    noise = np.minimum(1 / precision, variance)
    return np.array([noise, variance - noise])[..., None] * np.eye(noise.shape[1])


def parts_of(covariance: Floats, parts: Floats | None) -> Floats:
    """Return ``parts``, or if there are none, the covariance as noise alone."""
    return np.array([covariance, 0 * covariance]) if parts is None else parts


def region_weights(site: Site, noise: Floats, rest: Floats, members: Mask) -> Floats:
    """Return a_i along the last axis, for the ``members``; zeros if there are none."""
    count = np.maximum(members.sum(axis=-1, keepdims=True), 1)
    if not site.by_precision:
        return members / count
    common = np.where(members, rest, 0.0).sum(axis=-1, keepdims=True) / count
    precision = 1 / np.where(members, noise + common, np.inf)
    return precision / np.maximum(precision.sum(axis=-1, keepdims=True), 1e-300)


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

    # With several contrasts, a matrix counts by the geometric mean of its variances.
    parts = contrasts @ zero_nan(amplitudes.parts) @ contrasts.T
    sizes = np.exp(np.linalg.slogdet(parts)[1] / len(contrasts))
    weights = [_weigh_site(site, sizes, absent) for site in sites]
    roots = square_root(zero_nan(covariance))
    each = (_pool_site(*own, value, roots, amplitudes) for own in zip(sites, weights, strict=True))
    values, covariances = map(np.array, zip(*each, strict=True))
    return Pooled(values, covariances, weights)


def square_root(covariance: Floats) -> Floats:
    """Return the symmetric square roots of a stack of covariance matrices."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0))[..., None, :]) @ axes.mT


def _weigh_site(site: Site, sizes: Floats, absent: Mask) -> Floats:
    """Return the a_i, (n_subjects, n_sums, n_picks); zeros for a subject who lacks a part."""
    noise, rest = sizes[:, site.picks].mT[:, :, None]
    members = (site.members > 0) & ~absent[site.picks].T[:, None]
    weights = site.sums @ region_weights(site, noise, rest, members)
    whole = (members.sum(axis=2) > 0).all(axis=1)
    if not site.pair:  # regions that overlap may be left with the same good channels
        whole &= are_distinct(weights)
    return weights * whole[:, None, None]


def _pool_site(
    site: Site, weights: Floats, value: Floats, roots: Floats, amplitudes: Amplitudes
) -> tuple[Floats, Floats]:
    n_subjects, n_sums, n_picks = weights.shape
    shape = (n_subjects, n_picks, n_sums * value.shape[2], value.shape[2])
    loads = np.einsum("smp,psab->spmab", weights, roots[site.picks]).reshape(shape)
    flat = loads.reshape(n_subjects, n_picks, shape[2] * shape[3])
    shared = amplitudes.correlate(site.picks, flat).reshape(shape)
    blank = np.where(weights.any(axis=(1, 2)), 1.0, np.nan)[:, None, None]
    sums = blank * np.einsum("smp,psa->sma", weights, zero_nan(value[site.picks]))
    return sums.reshape(n_subjects, -1), blank * np.einsum("spib,spjb->sij", loads, shared)
