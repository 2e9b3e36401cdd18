"""The data by frequency band: all that learning needs, at a size that stops growing with time."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from .._arrays import Floats, Ints

N_BANDS = 24  # at most; evenly spaced in log frequency


@dataclass(frozen=True)
class Bands:
    """Cosine coefficients of the data, which are nearly independent for a stationary process.

    Attributes
    ----------
    factors : array, shape (n_channels, n_columns)
        The bands side by side. A band's columns have the same outer product as its coefficients,
        and are never more than the channels.
    widths : array, shape (n_bands,)
        The number of columns of each band.
    frequencies : list of array
        The frequency of each of a band's coefficients, in radians a sample.
    counts : array, shape (n_bands,)
        The number of coefficients of each band.
    """

    factors: Floats
    widths: Ints
    frequencies: list[Floats]
    counts: Ints

    def power(self, rows: Floats) -> Floats:
        """Return the mean square, shape (n_rows, n_bands), of combinations of rows of factors."""
        return np.add.reduceat(rows**2, np.cumsum(self.widths) - self.widths, axis=1) / self.counts

    def mean_cosine(self, lag: int) -> Floats:
        """Return each band's autocorrelation at a lag in samples."""
        return np.array([np.cos(lag * band).mean() for band in self.frequencies])


def compress(columns: Floats) -> Floats:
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
    factors = [compress(coefficients[:, member]) for member in members]
    return Bands(
        np.hstack(factors),
        np.array([factor.shape[1] for factor in factors]),
        [frequency[member] for member in members],
        np.array([member.sum() for member in members]),
    )
