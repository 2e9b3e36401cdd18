"""How the channels relate: which form a pair, and how their noise is correlated."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Pairs:
    """Channels arranged in pairs of HbO and HbR. Any other channel stands alone, in HbO's slot.

    Attributes
    ----------
    pair, slot : array, shape (n_channels,)
    site : array, shape (n_channels,)
        The source and detector.
    kind : array, shape (n_channels,)
        The chromophore or wavelength.
    trusted : array, shape (n_channels,)
        Which channels the others may learn from.
    """

    pair: Ints
    slot: Ints
    site: Ints
    kind: Ints
    trusted: Mask

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Return (n_pairs, 2, ...) from (n_channels, ...), with zeros for absent channels."""
        out = np.zeros((self.pair.max() + 1, 2, *values.shape[1:]), values.dtype)
        out[self.pair, self.slot] = values
        return out

    def by_kind(self) -> list[tuple[Mask, Mask]]:
        """Return each kind's channels, and the trusted among them, or all if none is."""
        kinds = [self.kind == kind for kind in range(self.kind.max() + 1)]
        return [(own, own & self.trusted if self.trusted[own].any() else own) for own in kinds]


def arrange_pairs(sites: list[str], kinds: list[str], trusted: Mask) -> Pairs:
    """Index the channels by name, so that their order cannot matter."""
    site, kind = (np.unique(names, return_inverse=True)[1] for names in (sites, kinds))
    slot = np.array([name == "hbr" for name in kinds], np.int64)
    alone = np.array([name not in ("hbo", "hbr") for name in kinds]) * (kind + 1)
    pair = np.unique(site * (kind.max() + 2) + alone, return_inverse=True)[1]
    return Pairs(pair, slot, site, kind, trusted if trusted.any() else ~trusted)


def noise_patterns(innovations: Floats, rate: float) -> Floats:
    """Return unit rows whose dot products are the channels' noise correlations in the band.

    Smoothing over 1 s leaves the band below 0.15 Hz, where responses are.
    """
    return unit_rows(gaussian_filter1d(innovations, rate, axis=1, mode="constant"))


def unit_rows(rows: Floats) -> Floats:
    """Return unit rows that make the same angles, with no more columns than rows."""
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    if rows.shape[1] <= len(rows):
        return rows
    return np.linalg.cholesky(rows @ rows.T + 1e-12 * np.eye(len(rows)))


def redundancy(patterns: Floats, pairs: Pairs) -> float:
    """Return how many channels of one kind count as one, because they share noise.

    A sum of n squared z values has a variance of 2 n times this, mean_i sum_j r_ij^2.
    """
    groups = [patterns[rows] for _, rows in pairs.by_kind()]
    grams = (g @ g.T if len(g) < g.shape[1] else g.T @ g for g in groups)
    return max(sum(float(np.sum(gram**2)) for gram in grams) / sum(map(len, groups)), 1.0)
