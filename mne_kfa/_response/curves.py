"""The smooth curves g that any response is a sum of, r(t) = sum_b w_b g_b(t)."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from .._arrays import Floats
from .._settings import BRIEF, SLOWING, SMOOTHNESS

STEP = 0.1  # s between tabulated points
NEGLIGIBLE = 1e-3  # share of the leading curve's variance below which a curve is dropped


@dataclass(frozen=True, eq=False)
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

    @cached_property
    def sizes(self) -> Floats:
        """Each curve's size over the largest one's, and never quite zero. Slow ones are large."""
        sizes = np.linalg.norm(self.sampled, axis=0)
        return np.maximum(sizes / sizes.max(), NEGLIGIBLE)

    def weights(self, responses: Floats) -> Floats:
        """Return the least-squares weights of (..., n_times) of responses, every ``step`` s."""
        length = min(responses.shape[-1], len(self.sampled))
        return responses[..., :length] @ self._inverse[:length]

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.pinv(self.sampled.T, rtol=1e-6)

    def _look_up(self, lags: Floats) -> Floats:
        place = np.clip(lags / self.step, 0, len(self.table) - 1)
        index = np.minimum(place.astype(int), len(self.table) - 2)
        share = (place - index)[:, None]
        return (1 - share) * self.table[index] + share * self.table[index + 1]


@lru_cache(maxsize=64)
def smooth_curves(duration: float, span: float) -> Floats:
    """Return (n_points, n_curves) for a stimulus whose response ends within ``span`` s.

    They are the leading eigenfunctions of a Gaussian process, which rises from zero in 2 s and
    fades over the last 30 % of the time after the stimulus. Standard normal weights give a response
    of about unit size.
    """
    times = STEP * np.arange(int(np.ceil(span / STEP)) + 1)
    since = np.where(times < duration, times, times - duration)
    warped = np.cumsum(STEP / (SMOOTHNESS + SLOWING * since))
    left = np.clip((times[-1] - times) / (0.3 * (span - duration)), 0, 1)
    envelope = np.tanh(times / 2) * np.sin(np.pi / 2 * left)
    centres = np.arange(-1.0, warped[-1] + 1.5, 0.5)
    bumps = envelope[:, None] * np.exp(-((warped[:, None] - centres) ** 2)) / (2 * np.pi) ** 0.25
    variances, rotation = np.linalg.eigh(bumps.T @ bumps)
    return bumps @ rotation[:, np.flatnonzero(variances > NEGLIGIBLE * variances[-1])[::-1]]


def holding(table: Floats, response: Floats) -> Floats:
    """Return the table with one more curve, so that it holds a response exactly."""
    length = max(len(response), len(table))
    response = np.pad(response, (0, length - len(response))) / response.max()
    table = np.pad(table, [(0, length - len(table)), (0, 0)])
    return np.column_stack([table, response - table @ np.linalg.lstsq(table, response)[0]])
