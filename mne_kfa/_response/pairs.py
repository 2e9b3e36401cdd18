"""How the channels relate: which form a pair, and how their noise is correlated."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._arrays import Floats, Ints, Mask

BAND_SMOOTHING = 1.0  # s; leaves the band below 0.15 Hz, where responses are
SKETCH = 512  # columns kept of a longer record, which gives correlations to about 0.04
HBO_HBR_CORRELATION = -0.7  # expected between the two amplitudes, before any data


@dataclass(frozen=True)
class Pairs:
    """Channels arranged by source-detector pair and by kind: chromophore or wavelength.

    Attributes
    ----------
    pair, kind : array, shape (n_channels,)
    kinds : list of str
    trusted : array, shape (n_channels,)
        Which channels the prior may learn from.
    """

    pair: Ints
    kind: Ints
    kinds: list[str]
    trusted: Mask

    @property
    def lagging(self) -> Ints:
        """For each kind, which of a basis's two families of shapes it follows."""
        return np.array([kind == "hbr" for kind in self.kinds], int)

    def expected_correlation(self) -> Floats:
        """Return the prior correlation between the kinds' amplitudes."""
        opposed = HBO_HBR_CORRELATION if self.kinds == ["hbo", "hbr"] else 0.0
        return opposed + (1 - opposed) * np.eye(len(self.kinds))

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Return (n_pairs, n_kinds, ...) from (n_channels, ...), with zeros for absent channels."""
        out = np.zeros((self.pair.max() + 1, len(self.kinds), *values.shape[1:]), values.dtype)
        out[self.pair, self.kind] = values
        return out


def arrange_pairs(pairs: list[str], kinds: list[str], trusted: Mask) -> Pairs:
    """Index the channels by name, so that their order cannot matter."""
    names = sorted(set(kinds))
    pair, kind = np.searchsorted(sorted(set(pairs)), pairs), np.searchsorted(names, kinds)
    return Pairs(pair, kind, names, trusted if trusted.any() else ~trusted)


def noise_patterns(innovations: Floats, rate: float) -> Floats:
    """Return unit rows whose dot products are the channels' noise correlations in the band."""
    patterns = gaussian_filter1d(innovations, BAND_SMOOTHING * rate, axis=1, mode="constant")
    if patterns.shape[1] > SKETCH:  # adding stretches with random signs keeps dot products
        patterns *= np.random.default_rng(0).choice([-1.0, 1.0], patterns.shape[1])
        patterns = np.pad(patterns, [(0, 0), (0, -patterns.shape[1] % SKETCH)])
        patterns = patterns.reshape(len(patterns), -1, SKETCH).sum(axis=1)
    return patterns / np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-300)
