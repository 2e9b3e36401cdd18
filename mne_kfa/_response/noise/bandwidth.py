"""Notice a low-pass filter that ``info`` does not record."""

import numpy as np

from ..._arrays import Floats
from ..._recording.timeline import Timeline

WINDOW = 30.0  # s in each periodogram, if the runs are that long
MOST_CHANNELS, MOST_WINDOWS = 8, 8
EDGE = 1e-2  # of the spectrum's peak, at the end of the band
EMPTY = 3e-3  # of the peak, that most of the spectrum stays under, from half as far again


def find_band_edge(data: Floats, timeline: Timeline, highest: float) -> float | None:
    """Return the frequency under ``highest`` beyond which the samples' changes hold no power.

    Unfiltered data always have some there, from the instrument's noise and the pulse.
    """
    length = min(round(WINDOW * timeline.sfreq), int(np.diff(timeline.bounds).max()))
    starts = np.concatenate(
        [np.arange(r.start, r.stop - length + 1, length) for r in timeline.runs()]
    )
    starts = starts[:: -(-starts.size // MOST_WINDOWS)]
    pieces = data[:: -(-len(data) // MOST_CHANNELS), starts[:, None] + np.arange(length)]
    changes = np.diff(pieces).reshape(-1, length - 1)
    power = np.abs(np.fft.rfft(changes * np.blackman(length - 1))) ** 2
    power = power[power.sum(axis=1) > 0]  # not flat, and without NaN
    if not power.size:
        return None
    spectrum = np.median(power / power.sum(axis=1, keepdims=True), axis=0)
    frequencies = np.fft.rfftfreq(length - 1, 1 / timeline.sfreq)
    edge = frequencies[spectrum >= EDGE * spectrum.max()][-1]
    beyond = spectrum[frequencies > 1.5 * edge]
    is_empty = 0 < edge < highest and beyond.size and np.median(beyond) < EMPTY * spectrum.max()
    return float(edge) if is_empty else None
