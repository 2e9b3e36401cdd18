"""Sparse Bayesian learning: which sources are active, and the spectra of sources and noise.

A cosine coefficient of band b has the covariance ``signal[b] F F' + noise[b] I``, where F holds the
lead fields, each scaled by its source's standard deviation. Noise has a level in each band because
real noise is not white, and its excess at low frequencies would pass for sources.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from .._arrays import Floats, Ints
from .bands import Bands, compress
from .modes import Modes, find_modes, mix

# Of a band's power. No dipole lies on the grid and no head model is exact, and with less noise
# than this allowed, the misfit is explained by a cloud of false sources.
MODEL_ERROR = 0.01
NEGLIGIBLE = 1e-3  # of the leading source's share in the fit; a fading source below it is dropped
# The likelihood alone keeps any source that fits the noise a little better than chance. Once the
# variances have settled, each source must also pay this many degrees of freedom.
PENALTY = 2.0
SETTLED, TOLERANCE = 1e-2, 1e-3  # mean relative change of the variances: to charge, and to stop
MAX_UPDATES = 300
MOMENTUM = 0.7  # of the last step; neighbours have such similar fields that they compete slowly
LEVEL_UPDATES = 3  # of the cheap spectra, for each update of the source variances
TINY = 1e-9  # relative; keeps variances positive, so that multiplicative updates can revive them
FEW = 3  # dipoles at most in the rival models that a scan proposes
RIDGE = 1e-6  # of a source's field power; hides the orientations that the sensors cannot see
BLOCK = 2048  # sources handled at once, which bounds the temporary arrays


class SparseFit(NamedTuple):
    """A local maximum of the marginal likelihood.

    Attributes
    ----------
    active, scales : array, shape (n_active,)
        The sources that are left, and their relative standard deviations.
    modes : Modes
    signal, noise : array, shape (n_bands,)
    log_likelihood : float
        But for a constant.
    """

    active: Ints
    scales: Floats
    modes: Modes
    signal: Floats
    noise: Floats
    log_likelihood: float


def fit_sparse(leads: Floats, bands: Bands) -> SparseFit:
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
        projected = modes.patterns.T @ bands.factors
        for _ in range(LEVEL_UPDATES):
            signal, noise = _update_spectra(modes, bands, projected, total, signal, noise)
        found, expected = _source_power(leads, modes, bands, projected, signal, noise)
        # MacKay's update, but for a common factor, which is the signal spectrum's business.
        growth = found / (expected + penalty)
        growth /= np.average(growth, weights=expected)
        change = np.average(np.abs(growth - 1), weights=expected)
        if (penalty and change < TOLERANCE) or update == MAX_UPDATES:
            break
        if change < SETTLED:
            penalty = PENALTY
        kept = (found > NEGLIGIBLE * found.max()) | (growth > 1)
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
    patterns, strengths, _ = np.linalg.svd(data, full_matrices=False)
    data = (patterns * strengths)[:, : FEW * leads.shape[1]]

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
    return power, np.maximum(len(modes.patterns) * total - power.sum(axis=0), 0)


def _update_spectra(
    modes: Modes, bands: Bands, projected: Floats, total: Floats, signal: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Scale each level by the ratio of the two terms of the likelihood's gradient."""
    power, outside = _split_power(modes, bands, projected, total)
    gain = modes.gains[:, None] ** 2
    n_channels, n_modes = modes.patterns.shape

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
    weighted = compress(projected * np.repeat(np.sqrt(signal) / variance, bands.widths, axis=1))
    precision = (signal / variance) @ bands.counts
    found, expected = np.empty((2, len(leads)))
    for first in range(0, len(leads), BLOCK):
        block = slice(first, first + BLOCK)
        seen = mix(leads[block], modes.patterns)
        found[block] = (mix(seen, weighted) ** 2).sum(axis=(1, 2))
        expected[block] = (seen**2).sum(axis=1) @ precision
    return found, expected
