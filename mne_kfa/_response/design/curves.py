"""A condition's basis curves as a table, which saved fits hold too."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Floats

BRIEF = 1.0  # s; shorter stimuli, and markers without duration, count as this long


@dataclass(frozen=True)
class Curves:
    """Basis curves for one condition's trials.

    Saved fits are read through `at`, so what it gives for a table, with ``BRIEF``, must not change.

    Attributes
    ----------
    table : array, shape (n_points, n_curves)
        Every ``step`` seconds from the onset. If ``cumulative``, the response to a stimulus that
        never ends; otherwise, the response to a whole trial.
    step : float
    cumulative : bool
    duration : float
        The median duration in seconds.
    """

    table: Floats
    step: float
    cumulative: bool
    duration: float

    def at(self, lags: Floats, duration: float | Floats | None = None) -> Floats:
        """Return (n_lags, n_curves) for a trial of ``duration``, by default the median."""
        if not self.cumulative:
            return self._look_up(lags)
        duration = np.asarray(self.duration if duration is None else duration)
        return self._look_up(lags) - self._look_up(lags - np.where(duration > 0, duration, BRIEF))

    @cached_property
    def sampled(self) -> Floats:
        """The curves every ``step`` seconds, for the response to a trial of median duration."""
        end = self.step * len(self.table) + self.cumulative * self.duration
        return self.at(np.arange(0, end, self.step))

    def _look_up(self, lags: Floats) -> Floats:
        place = np.clip(lags / self.step, 0, len(self.table) - 1)
        index = np.minimum(place.astype(int), len(self.table) - 2)
        share = (place - index)[:, None]
        return (1 - share) * self.table[index] + share * self.table[index + 1]
