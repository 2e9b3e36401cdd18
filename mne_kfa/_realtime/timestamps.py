"""A stream's own clock, beside the count of its samples."""

import numpy as np

from .._arrays import Floats, Ints
from .._recording.checks import warn

JITTER = 0.25  # s by which a timestamp may be late without any sample being lost
JITTER_SAMPLES = 0.75  # the same in samples: half of one, with a margin. The longer counts.
NOTABLE = 1.0  # s; each gap this long gets a warning, and of the shorter ones only the first
LONGEST_GAP = 600.0  # s that are bridged; by then every filter has forgotten what went before


class StreamClock:
    """Finds lost samples from the timestamps.

    ``origin`` is the timestamp of time 0, once there is one.
    """

    def __init__(self, sfreq: float) -> None:
        self.origin: float | None = None
        self._sfreq = sfreq
        self._warned = False

    def place(self, timestamps: Floats, n_seen: int) -> Ints:
        """Return each sample's place in its chunk, leaving room for those that were lost."""
        places = np.arange(len(timestamps))
        tolerance = max(JITTER, JITTER_SAMPLES / self._sfreq)
        n_lost = 0
        for k, stamp in enumerate(timestamps.tolist()):
            time = (n_seen + k + n_lost) / self._sfreq
            if self.origin is None and np.isfinite(stamp):
                self.origin = stamp - time
            lag = stamp - time - (self.origin or 0.0)
            if tolerance < lag <= LONGEST_GAP:
                n_lost += round(lag * self._sfreq)
                self._note(lag, f"skip {lag:.2f} s at {time:.1f} s, which counts as missing")
            elif np.isfinite(lag) and (lag > LONGEST_GAP or -lag > max(tolerance, NOTABLE)):
                self.origin = stamp - time
                self._note(
                    lag,
                    f"are {abs(lag):.1f} s {'ahead of' if lag > 0 else 'behind'} its samples at "
                    f"{time:.1f} s. The samples were taken as unbroken; check the stream's rate",
                )
            places[k] += n_lost
        return places

    def _note(self, lag: float, what: str) -> None:
        if lag >= NOTABLE or not self._warned:
            warn(f"The stream's timestamps {what}.")
        self._warned = True
