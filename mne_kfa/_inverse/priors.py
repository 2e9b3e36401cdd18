"""The priors of the sources: the published random walk, and a sparse one learnt from the data.

In sparse Bayesian learning, a cosine coefficient of band b has the covariance ``signal[b] F F' +
noise[b] I``, where F holds the lead fields, each scaled by its source's SD. Noise has a level in
each band because it is not white, and its excess at low frequencies would pass for sources.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mne.utils import logger
from scipy.fft import dct
from scipy.linalg import orth, solve_toeplitz
from scipy.optimize import minimize_scalar
from sklearn.utils import gen_batches

from .._arrays import Floats, Ints
from .modes import Dynamics, Modes, find_modes, mix

N_BANDS = 24  # at most; evenly spaced in log frequency

SOURCE_ORDER = 4  # of the learnt autoregression: enough for two spectral peaks

# Of a band's power. No dipole lies on the grid and no head model is exact, and with less noise
# than this allowed, the misfit is explained by a cloud of false sources.
MODEL_ERROR = 0.01
FADED = 1e-3  # of the leading source's share in the fit; a fading source below it is dropped
# The likelihood alone keeps any source that fits the noise a little better than chance. Once the
# variances have settled, each source must also pay this many degrees of freedom.
PENALTY = 2.0
PENALISED_FROM, TOLERANCE = 1e-2, 1e-3  # mean relative change of the variances
MAX_UPDATES = 300
MOMENTUM = 0.7  # of the last step; neighbours have such similar fields that they compete slowly
LEVEL_UPDATES = 3  # of the cheap spectra, for each update of the source variances
TINY = 1e-9  # relative; keeps variances positive, so that multiplicative updates can revive them
FEW = 3  # dipoles at most in the rival models that a scan proposes
RIDGE = 1e-6  # of a source's field power; hides the orientations that the sensors cannot see
BLOCK_SOURCES = 2048  # sources handled at once, which bounds the temporary arrays


@dataclass(frozen=True)
class Bands:
    """Cosine coefficients of the data, which are nearly independent for a stationary process.

    A band's columns have the same outer product as its coefficients, and are never more than the
    channels. So what learning needs stops growing with time.
    """

    factors: Floats  # (n_channels, n_columns): the bands side by side
    widths: Ints  # each band's number of columns
    frequencies: list[Floats]  # of each band's coefficients, in radians a sample
    counts: Ints  # each band's number of coefficients

    def power(self, rows: Floats) -> Floats:
        """Return the mean square, shape (n_rows, n_bands), of combinations of rows of factors."""
        return np.add.reduceat(rows**2, np.cumsum(self.widths) - self.widths, axis=1) / self.counts

    def mean_cosine(self, lag: int) -> Floats:
        """Return each band's autocorrelation at a lag in samples."""
        return np.array([np.cos(lag * band).mean() for band in self.frequencies])


def _compress(columns: Floats) -> Floats:
    """Return a matrix with the same outer product, and no more columns than rows."""
    return np.asarray(np.linalg.qr(columns.T, mode="r")).T


def split_into_bands(stretches: list[Floats]) -> Bands:
    """Pool unbroken stretches of data, each of shape (n_channels, n_times), by frequency."""
    lengths = [stretch.shape[1] for stretch in stretches]
    coefficients = np.hstack([dct(stretch, norm="ortho") for stretch in stretches])
    frequency = np.concatenate([np.pi * np.arange(n) / n for n in lengths])
    edges = np.geomspace(0.5 * np.pi / max(lengths), np.pi, N_BANDS)
    band = np.searchsorted(edges, frequency)
    members = [band == label for label in np.unique(band)]
    factors = [_compress(coefficients[:, member]) for member in members]
    widths = np.array([factor.shape[1] for factor in factors])
    frequencies = [frequency[member] for member in members]
    return Bands(np.hstack(factors), widths, frequencies, np.sum(members, axis=1))


class Prior(NamedTuple):
    """What is assumed of the sources and the noise."""

    active: Ints  # the sources that may be other than zero
    scales: Floats  # their SDs, relative to the depth and orientation weights
    modes: Modes  # of their lead fields, so scaled
    dynamics: Dynamics
    noise: float  # its variance, relative to the given covariance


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
    fit = _fit_sparse(leads, bands)
    noise = float(np.average(fit.noise, weights=bands.counts))
    logger.info(f"{len(fit.active)} of {len(leads)} sources are active.")
    logger.info(f"The noise variance is {noise:.3g} times that of noise_cov / nave.")
    return Prior(fit.active, fit.scales, fit.modes, _fit_autoregression(fit.signal, bands), noise)


def _fit_autoregression(spectrum: Floats, bands: Bands) -> Dynamics:
    """Solve the Yule-Walker equations of a spectrum given by band."""
    lags = range(SOURCE_ORDER + 1)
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
    power = bands.power(modes.vectors.T @ bands.factors)[:, 1:]
    shape = modes.gains[:, None] ** 2 / (2 - 2 * bands.mean_cosine(1)[1:])

    def cost(log_step: float) -> float:
        variance = np.exp(log_step) * shape + 1
        return float((np.log(variance) + power / variance).sum(axis=0) @ bands.counts[1:])

    bounds = np.log([TINY / shape.max(), (1 + power.max()) / shape.min()])
    return float(np.exp(minimize_scalar(cost, bounds=bounds, method="bounded").x))


class SparseFit(NamedTuple):
    """A local maximum of the marginal likelihood."""

    active: Ints  # the sources that are left
    scales: Floats  # their relative SDs
    modes: Modes
    signal: Floats  # the level in each band
    noise: Floats  # likewise
    log_likelihood: float  # but for a constant


def _fit_sparse(leads: Floats, bands: Bands) -> SparseFit:
    """Find the active sources among ``leads``, shape (n_sources, n_orientations, n_channels).

    Shrinking the whole source space separates correlated sources, but in strong noise it can end
    with several shallow ones in place of a deep one. So it must beat the best few dipoles, each
    source costing the information that it takes to name its place.
    """
    visible = np.flatnonzero(leads.any(axis=(1, 2)))  # MEG is blind to the centre of a sphere.
    whole = _maximise(leads, visible, bands)
    dipoles = _scan(leads, visible, bands, whole)
    fits = [whole, *(_maximise(leads, dipoles[: n + 1], bands) for n in range(len(dipoles)))]
    return max(fits, key=lambda fit: fit.log_likelihood - len(fit.active) * np.log(len(leads)))


def _maximise(leads: Floats, active: Ints, bands: Bands) -> SparseFit:
    """Update the variances of the ``active`` sources in turn with the spectra; drop what fades."""
    leads = leads[active]
    penalty = 0.0
    scales, step = np.ones((2, len(active)))
    total = bands.power(bands.factors).mean(axis=0)
    noise = total + TINY * total.max()
    signal = noise * leads.shape[2] / np.vdot(leads, leads)
    for update in range(1, MAX_UPDATES + 1):
        modes = find_modes(leads)
        projected = modes.vectors.T @ bands.factors
        for _ in range(LEVEL_UPDATES):
            signal, noise = _update_spectra(modes, bands, projected, total, signal, noise)
        found, expected = _source_power(leads, modes, bands, projected, signal, noise)
        # MacKay's update, but for a common factor, which is the signal spectrum's business.
        growth = found / (expected + penalty)
        growth /= np.average(growth, weights=expected)
        change = np.average(np.abs(growth - 1), weights=expected)
        if (penalty and change < TOLERANCE) or update == MAX_UPDATES:
            break
        if change < PENALISED_FROM:
            penalty = PENALTY
        kept = (found > FADED * found.max()) | (growth > 1)
        step = (np.sqrt(growth) * step**MOMENTUM)[kept]
        leads = leads[kept]
        active = active[kept]
        scales = scales[kept] * step
        leads *= step[:, None, None]

    power, outside = _split_power(modes, bands, projected, total)
    variance = modes.gains[:, None] ** 2 * signal + noise
    misfit = (np.log(variance / noise) + power / variance).sum(axis=0) + outside / noise
    misfit += leads.shape[2] * np.log(noise)
    return SparseFit(active, scales, modes, signal, noise, -0.5 * float(misfit @ bands.counts))


def _scan(leads: Floats, visible: Ints, bands: Bands, fit: SparseFit) -> Ints:
    """Pick dipoles one by one, each explaining most of what the earlier ones leave."""
    strongest = fit.signal * fit.modes.gains.max() ** 2
    weights = strongest / (strongest + fit.noise) / fit.noise
    data = bands.factors * np.repeat(np.sqrt(weights), bands.widths)
    vectors, strengths, _ = np.linalg.svd(data, full_matrices=False)
    data = (vectors * strengths)[:, : FEW * leads.shape[1]]

    gram = leads @ leads.swapaxes(1, 2)
    ridge = RIDGE * np.einsum("sii,jk->sjk", gram, np.eye(leads.shape[1]))
    cross = mix(leads, data)
    chosen = np.empty(0, int)
    for _ in range(min(FEW, len(fit.active))):
        free = np.setdiff1d(visible, chosen)
        basis = orth(leads[chosen].reshape(-1, leads.shape[2]).T, RIDGE)
        overlap = mix(leads, basis)[free]
        left = cross[free] - overlap @ (basis.T @ data)
        moments = np.linalg.solve((gram + ridge)[free] - overlap @ overlap.swapaxes(1, 2), left)
        chosen = np.append(chosen, free[(left * moments).sum(axis=(1, 2)).argmax()])
    return chosen


def _split_power(
    modes: Modes, bands: Bands, projected: Floats, total: Floats
) -> tuple[Floats, Floats]:
    """Return each band's power in each mode, and the sum of what lies outside them."""
    power = bands.power(projected)
    return power, np.maximum(len(modes.vectors) * total - power.sum(axis=0), 0)


def _update_spectra(
    modes: Modes, bands: Bands, projected: Floats, total: Floats, signal: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Scale each level by the ratio of the two terms of the likelihood's gradient."""
    power, outside = _split_power(modes, bands, projected, total)
    gain = modes.gains[:, None] ** 2
    n_channels, n_modes = modes.vectors.shape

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
    weighted = _compress(projected * np.repeat(np.sqrt(signal) / variance, bands.widths, axis=1))
    precision = (signal / variance) @ bands.counts
    found, expected = np.empty((2, len(leads)))
    for block in gen_batches(len(leads), BLOCK_SOURCES):
        seen = mix(leads[block], modes.vectors)
        found[block] = (mix(seen, weighted) ** 2).sum(axis=(1, 2))
        expected[block] = (seen**2).sum(axis=1) @ precision
    return found, expected
