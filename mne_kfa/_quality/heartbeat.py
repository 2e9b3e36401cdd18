"""Scalp coupling index and peak power (Pollonini et al. 2016), in windows.

These are the measures of MNE-NIRS's ``scalp_coupling_index_windowed`` and ``peak_power``, and the
tests hold them to those. Here every window is computed at once, and a gap spoils only its own.
"""

from itertools import combinations
from typing import NamedTuple

import mne
import numpy as np

from .._arrays import Floats
from .._recording.samples import fill_gaps

WINDOW = 10.0  # s, as in MNE-NIRS
TRANSITION = 0.3  # Hz on each side of the band, as in MNE-NIRS
# Hz. MNE's band for adults at rest; children, or adults at exercise; infants, to 210 a minute.
BANDS = ((0.7, 1.5), (1.2, 2.3), (1.8, 3.5))
NARROWEST = 0.6  # Hz of a band that the data must hold; in less, noise looks like a rhythm
LEAST_KNOWN = 0.5  # share of a window's samples

Band = tuple[float, float]


class Heartbeat(NamedTuple):
    """Each pair's median over the windows, NaN if it has none, and the band that was used."""

    sci: Floats
    peak_power: Floats
    band: Band


def measure_heartbeat(pairs: list[Floats], info: mne.Info, bands: list[Band]) -> Heartbeat | None:
    """Measure optical density, each (n_wavelengths, n_times), in the band with the clearest pulse.

    Return None if the data hold none of the bands.
    """
    sfreq = info["sfreq"]
    floor, ceiling = info["highpass"], min(sfreq / 2, info["lowpass"])
    held = [
        (low, high)
        for low, high in bands
        if min(high, ceiling) - max(low, floor) >= min(NARROWEST, high - low)
    ]
    found, filled = [], fill_gaps(np.vstack(pairs))
    for band in held:
        pulses = np.split(_band_pass(filled, sfreq, band), np.cumsum(list(map(len, pairs)))[:-1])
        each = zip(pairs, pulses, strict=True)
        scores = np.array([_measure_pair(pair, pulse, sfreq) for pair, pulse in each])
        found.append(Heartbeat(scores[:, 0], scores[:, 1], band))
    # Peak power alone would take noise that both wavelengths share, and SCI alone a harmonic.
    return max(found, key=lambda one: np.nansum(one.sci * one.peak_power), default=None)


def _band_pass(density: Floats, sfreq: float, band: Band) -> Floats:
    low, high = band
    return mne.filter.filter_data(
        density,
        sfreq,
        low,
        high if high + TRANSITION <= sfreq / 2 else None,
        l_trans_bandwidth=TRANSITION,
        h_trans_bandwidth=TRANSITION,
        verbose="error",
    )


def _measure_pair(density: Floats, pulse: Floats, sfreq: float) -> tuple[float, float]:
    width = int(np.ceil(WINDOW * sfreq))
    count = density.shape[1] // width

    def in_windows(data: np.ndarray) -> np.ndarray:
        return data[:, : count * width].reshape(len(data), count, width)

    usable = in_windows(~np.isnan(density)).all(axis=0).mean(axis=1) >= LEAST_KNOWN
    if len(density) < 2 or not usable.any():
        return np.nan, np.nan
    windows = in_windows(pulse)[:, usable]
    spread = windows.std(axis=2, keepdims=True)
    windows = windows / np.where(spread > 0, spread, np.inf)
    scores = [_compare(one, other, sfreq) for one, other in combinations(windows, 2)]
    sci, power = np.median(np.min(scores, axis=0), axis=1)
    return sci, power


def _compare(one: Floats, other: Floats, sfreq: float) -> tuple[Floats, Floats]:
    """Return each window's correlation, and the peak of its cross-correlation's spectrum."""
    correlation = np.mean(one * other, axis=1) - one.mean(axis=1) * other.mean(axis=1)
    width = one.shape[1]
    n_lags = 2 * width - 1
    spectra = np.fft.rfft(one, 2 * width) * np.fft.rfft(other[:, ::-1], 2 * width)
    lagged = np.fft.irfft(spectra)[:, :n_lags] / width
    taper = np.hamming(n_lags + 1)[:-1]
    power = np.abs(np.fft.rfft(taper * (lagged - lagged.mean(axis=1, keepdims=True)))) ** 2
    power[:, 1:] *= 2  # one-sided, as a periodogram is
    return correlation, power.max(axis=1) / (sfreq * np.sum(taper**2))
