"""Scalp coupling index and peak power (Pollonini et al. 2016), in windows.

These are the measures of MNE-NIRS's ``scalp_coupling_index_windowed`` and ``peak_power``, and the
tests hold them to those. Here every window is computed at once, and a gap spoils only its own.

MNE-NIRS's peak power is a spectral density of the biased cross-correlation. The paper's, for which
its limit holds, is the power spectrum of the unbiased one, where a pure sine has 0.5 in any window.
Their ratio is 0.66 times the window's seconds for a sine, and more for noise, so both are computed.
"""

from itertools import combinations
from typing import NamedTuple

import mne
import numpy as np
from scipy.signal import periodogram

from .._arrays import Floats
from .._recording.samples import fill_gaps

WINDOW = 10.0  # s, as in MNE-NIRS
TRANSITION = 0.3  # Hz on each side of the band, as in MNE-NIRS
# Hz. MNE's band for adults at rest; children, or adults at exercise; infants, to 210 a minute.
CARDIAC_BANDS = ((0.7, 1.5), (1.2, 2.3), (1.8, 3.5))
NARROWEST = 0.6  # Hz of a band that the data must hold; in less, noise looks like a rhythm
# A fast heart's rate wanders by more Hz, which blurs its peak. So the paper's measure has a shorter
# window in a wider band: this product of the two, as for adults, keeps noise at about 0.045.
TIME_BANDWIDTH = 8.0
LEAST_KNOWN = 0.5  # share of a window's samples

Band = tuple[float, float]


class Heartbeat(NamedTuple):
    """Each pair's median over the windows, NaN if it has none, and the band that was used."""

    sci: Floats
    peak_power: Floats
    paper_power: Floats
    band: Band


def measure_heartbeat(pairs: list[Floats], info: mne.Info, bands: list[Band]) -> Heartbeat | None:
    """Measure optical density, each (n_wavelengths, n_times), in the band with the clearest pulse.

    Return None if the data hold none of the bands.
    """
    sfreq = info["sfreq"]
    floor, ceiling = info["highpass"], min(sfreq / 2, info["lowpass"])
    found, filled = [], fill_gaps(np.vstack(pairs))
    edges = np.cumsum(list(map(len, pairs)))[:-1]
    for low, high in bands:
        if (held := min(high, ceiling) - max(low, floor)) < min(NARROWEST, high - low):
            continue
        each = list(zip(pairs, np.split(_band_pass(filled, sfreq, low, high), edges), strict=True))
        brief = min(WINDOW, TIME_BANDWIDTH / held)
        scores = {
            window: np.array([_measure_pair(*one, sfreq, window) for one in each]).T
            for window in {WINDOW, brief}
        }
        sci, power, _ = scores[WINDOW]
        found.append(Heartbeat(sci, power, scores[brief][2] + 0 * sci, (low, high)))
    # Peak power alone would take noise that both wavelengths share, and SCI alone a harmonic.
    return max(found, key=lambda one: np.nansum(one.sci * one.peak_power), default=None)


def _band_pass(density: Floats, sfreq: float, low: float, high: float) -> Floats:
    edge = high if high + TRANSITION <= sfreq / 2 else None
    widths = {"l_trans_bandwidth": TRANSITION, "h_trans_bandwidth": TRANSITION}
    return mne.filter.filter_data(density, sfreq, low, edge, **widths, verbose="error")


def _measure_pair(density: Floats, pulse: Floats, sfreq: float, window: float) -> Floats:
    width = int(np.ceil(window * sfreq))
    count = density.shape[1] // width

    def in_windows(data: np.ndarray) -> np.ndarray:
        return data[:, : count * width].reshape(len(data), count, width)

    usable = in_windows(~np.isnan(density)).all(axis=0).mean(axis=1) >= LEAST_KNOWN
    if len(density) < 2 or not usable.any():
        return np.full(3, np.nan)
    windows = in_windows(pulse)[:, usable]
    spread = windows.std(axis=2, keepdims=True)
    windows = windows / np.where(spread > 0, spread, np.inf)
    scores = [_compare(one, other, sfreq) for one, other in combinations(windows, 2)]
    return np.median(np.min(scores, axis=0), axis=1)


def _compare(one: Floats, other: Floats, sfreq: float) -> tuple[Floats, Floats, Floats]:
    """Return each window's correlation, and its peak power by MNE-NIRS and by the paper."""
    correlation = np.mean(one * other, axis=1) - one.mean(axis=1) * other.mean(axis=1)
    width = one.shape[1]
    n_lags = 2 * width - 1
    spectra = np.fft.rfft(one, 2 * width) * np.fft.rfft(other[:, ::-1], 2 * width)
    lagged = np.fft.irfft(spectra)[:, :n_lags] / width
    unbiased = lagged * width / (width - np.abs(np.arange(n_lags) - (width - 1)))
    density = periodogram(lagged, sfreq, "hamming")[1]
    power = periodogram(unbiased, sfreq, np.hamming(n_lags), detrend=False, scaling="spectrum")[1]
    return correlation, density.max(axis=1), power.max(axis=1)
