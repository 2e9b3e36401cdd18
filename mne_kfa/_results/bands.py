"""Confidence bands, at each time alone or over a whole curve.

A curve's standardised errors trace a path of length L on the unit sphere. By Hotelling's tube
formula for a t process with nu degrees of freedom::

    P(max |t| > u) <= 2 P(t > u) + (L / pi) (1 + u² / nu)^(-(nu - 1) / 2)
"""

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from .._arrays import Floats

BAND_KINDS = ("pointwise", "simultaneous")
ALPHA = 0.05
BAND_HALVINGS = 40


def widening(df: Floats, errors: Floats | None = None) -> Floats:
    """Return the factor on a standard error that makes 1.96 of it a 95 % band.

    With ``errors``, (n_channels, k, n_times), whose columns' dot products are the covariances
    between times, the band holds over the whole curve.
    """
    low = stdtrit(df, 1 - ALPHA / 2)
    if errors is not None:
        length = _path_length(errors)
        high = stdtrit(df, 1 - ALPHA / 2 / errors.shape[2])  # Bonferroni's bound
        for _ in range(BAND_HALVINGS):
            u = np.sqrt(low * high)
            crossings = length / np.pi * np.exp(-(df - 1) / 2 * np.log1p(u**2 / df))
            narrow = 2 * stdtr(df, -u) + crossings > ALPHA
            low, high = np.where(narrow, u, low), np.where(narrow, high, u)
    return low / ndtri(1 - ALPHA / 2)


def _path_length(errors: Floats) -> Floats:
    """Sum the angles between successive times, skipping those where the model allows no error."""
    sizes = np.linalg.norm(errors, axis=1)
    sizes = np.where(sizes > 0, sizes, np.nan)
    cosines = np.sum(errors[..., 1:] * errors[..., :-1], axis=1) / (sizes[:, 1:] * sizes[:, :-1])
    return np.nansum(np.arccos(np.minimum(np.abs(cosines), 1)), axis=1)
