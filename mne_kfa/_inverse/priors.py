"""The priors of the sources: the published random walk, and a sparse one learnt from the data."""

from typing import NamedTuple

import numpy as np
from mne.utils import logger
from scipy.linalg import solve_toeplitz
from scipy.optimize import minimize_scalar

from .._arrays import Floats, Ints
from .bands import Bands
from .modes import Dynamics, Modes, find_modes

# Of a band's power. No dipole lies on the grid and no head model is exact, and with less noise
# than this allowed, the misfit is explained by a cloud of false sources.
MODEL_ERROR = 0.01
ORDER = 4  # of the learnt autoregression: enough for two spectral peaks
NEGLIGIBLE = 1e-3  # of the leading source's share in the fit; a fading source below it is dropped
# The likelihood alone keeps any source that fits the noise a little better than chance. Once the
# variances have settled, each source must also pay this many degrees of freedom.
PRICE = 2.0
SETTLED, TOLERANCE = 1e-2, 1e-3  # mean relative change of the variances: to charge, and to stop
MAX_UPDATES = 300
LEVEL_UPDATES = 3  # of the cheap spectra, for each update of the source variances
TINY = 1e-9  # relative; keeps variances positive, so that multiplicative updates can revive them
BLOCK = 2048  # sources handled at once, which bounds the temporary arrays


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
    """Maximise the marginal likelihood over each source's variance and two spectra.

    A coefficient of band b has the covariance ``signal[b] F F' + noise[b] I``, where F holds the
    scaled ``leads``, shape (n_sources, n_orientations, n_channels). Noise has a level in each band
    because real noise is not white, and its excess at low frequencies would pass for sources.
    """
    active, scales, price = np.arange(len(leads)), np.ones(len(leads)), 0.0
    total = bands.power(bands.factors).mean(axis=0)
    signal = noise = total + TINY * total.max()
    for update in range(1, MAX_UPDATES + 1):
        modes = find_modes(leads)
        projected = modes.patterns.T @ bands.factors
        for _ in range(LEVEL_UPDATES):
            signal, noise = _update_spectra(modes, bands, projected, total, signal, noise)
        found, expected = _source_power(leads, modes, bands, projected, signal, noise)
        # MacKay's update, but for a common factor, which is the signal spectrum's business.
        growth = found / (expected + price)
        growth /= np.average(growth, weights=expected)
        change = np.average(np.abs(growth - 1), weights=expected)
        if (price and change < TOLERANCE) or update == MAX_UPDATES:
            break
        if change < SETTLED:
            price = PRICE
        kept = (found > NEGLIGIBLE * found.max()) | (growth > 1)
        factor = np.sqrt(growth[kept])
        leads, active, scales = leads[kept], active[kept], scales[kept] * factor
        leads *= factor[:, None, None]
    level = float(np.average(noise, weights=bands.counts))
    logger.info(f"Kept {len(active)} sources after {update} updates (at most {MAX_UPDATES}).")
    logger.info(f"The noise variance is {level:.3g} times that of noise_cov / nave.")
    return Prior(active, scales, modes, _fit_autoregression(signal, bands), level)


def _update_spectra(
    modes: Modes, bands: Bands, projected: Floats, total: Floats, signal: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Scale each level by the ratio of the two terms of the likelihood's gradient."""
    power, gain = bands.power(projected), modes.gains[:, None] ** 2
    n_channels, n_modes = modes.patterns.shape
    outside = np.maximum(n_channels * total - power.sum(axis=0), 0)

    variance = gain * signal + noise
    signal = signal * (gain * power / variance**2).sum(axis=0) / (gain / variance).sum(axis=0)
    signal = np.maximum(signal, TINY * noise / gain.max())

    share = noise / (gain * signal + noise)
    noise = ((power * share**2).sum(axis=0) + outside) / (share.sum(axis=0) + n_channels - n_modes)
    # Without the first floor, a band that a filter has emptied would count as much as any other.
    noise = np.maximum(noise, np.average(noise, weights=bands.counts))
    return signal, np.maximum(noise, MODEL_ERROR * total)


def _source_power(
    leads: Floats, modes: Modes, bands: Bands, projected: Floats, signal: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Return the power of each source's posterior mean, and what the prior expects it to be."""
    variance = modes.gains[:, None] ** 2 * signal + noise
    weighted = projected * np.repeat(np.sqrt(signal) / variance, bands.widths, axis=1)
    weighted = np.linalg.qr(weighted.T, mode="r").T
    precision = (signal / variance) @ bands.counts
    found, expected = np.empty((2, len(leads)))
    for first in range(0, len(leads), BLOCK):
        block = slice(first, first + BLOCK)
        seen = leads[block].reshape(-1, leads.shape[2]) @ modes.patterns
        found[block] = ((seen @ weighted) ** 2).reshape(len(found[block]), -1).sum(axis=1)
        expected[block] = (seen**2 @ precision).reshape(-1, leads.shape[1]).sum(axis=1)
    return found, expected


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
