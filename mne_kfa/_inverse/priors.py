"""The priors of the sources: the published random walk, and a sparse one learnt from the data."""

from typing import NamedTuple

import numpy as np
from mne.utils import logger
from scipy.linalg import solve_toeplitz
from scipy.optimize import minimize_scalar

from .._arrays import Floats, Ints
from .bands import Bands
from .modes import Dynamics, Modes, find_modes
from .sparse import TINY, fit_sparse

ORDER = 4  # of the learnt autoregression: enough for two spectral peaks


class Prior(NamedTuple):
    """What is assumed of the sources and the noise.

    Attributes
    ----------
    active : array, shape (n_active,)
        The sources that may be other than zero.
    scales : array, shape (n_active,)
        Their standard deviations, relative to the depth and orientation weights.
    modes : Modes
        Of the active sources' lead fields, so scaled.
    dynamics : Dynamics
    noise : float
        The noise variance, relative to the given covariance.
    """

    active: Ints
    scales: Floats
    modes: Modes
    dynamics: Dynamics
    noise: float


def random_walk_prior(leads: Floats, lambda2: float, step: float | Bands) -> Prior:
    """Return the model of Li, Liu and Shi, which starts from the minimum-norm prior.

    ``step`` is the variance added in a sample, relative to the starting variance, or the data
    from which to learn it.
    """
    modes = find_modes(leads)
    process_noise = _likeliest_step(modes, step) if isinstance(step, Bands) else step / lambda2
    dynamics = Dynamics(np.ones(1), process_noise, np.array([1 / lambda2]))
    return Prior(np.arange(len(leads)), np.ones(len(leads)), modes, dynamics, 1.0)


def learn_sparse_prior(leads: Floats, bands: Bands) -> Prior:
    """Learn the sources' variances, their common dynamics and the noise level from the data."""
    fit = fit_sparse(leads, bands)
    noise = float(np.average(fit.noise, weights=bands.counts))
    logger.info(f"{len(fit.active)} of {len(leads)} sources are active.")
    logger.info(f"The noise variance is {noise:.3g} times that of noise_cov / nave.")
    return Prior(fit.active, fit.scales, fit.modes, _fit_autoregression(fit.signal, bands), noise)


def _fit_autoregression(spectrum: Floats, bands: Bands) -> Dynamics:
    """Solve the Yule-Walker equations of a spectrum given by band."""
    lags = range(ORDER + 1)
    covariance = np.array(
        [np.average(spectrum * bands.mean_cosine(lag), weights=bands.counts) for lag in lags]
    )
    covariance[0] *= 1 + TINY  # A constant source would make the equations singular.
    coefficients = solve_toeplitz(covariance[:-1], covariance[1:])
    process_noise = covariance[0] - coefficients @ covariance[1:]
    return Dynamics(coefficients, float(process_noise), covariance[:-1])


def _likeliest_step(modes: Modes, bands: Bands) -> float:
    """Return the q of the random walk's spectrum, ``q / (2 - 2 cos w)``, that fits best."""
    if len(bands.counts) == 1:
        return 0.0
    # The first band holds each stretch's mean, which says nothing of the steps.
    power = bands.power(modes.patterns.T @ bands.factors)[:, 1:]
    shape = modes.gains[:, None] ** 2 / (2 - 2 * bands.mean_cosine(1)[1:])

    def cost(log_step: float) -> float:
        variance = np.exp(log_step) * shape + 1
        return float((np.log(variance) + power / variance).sum(axis=0) @ bands.counts[1:])

    bounds = np.log([TINY / shape.max(), (1 + power.max()) / shape.min()])
    return float(np.exp(minimize_scalar(cost, bounds=bounds, method="bounded").x))
