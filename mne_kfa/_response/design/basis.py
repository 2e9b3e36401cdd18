"""Smooth curves that any response is a sum of, and the family of usual response shapes."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.special import gammainc

from ..._arrays import Floats
from .curves import BRIEF

STEP = 0.1  # s between tabulated points
SMOOTHNESS = 1.8  # s over which a response can change, just after the stimulus starts or stops
SLOWING = 0.04  # s of smoothness gained for each second since then
RISE = 2.0  # s in which a response can grow from nothing
FADE = 0.3  # of the span, at its end, in which a response dies away
NEGLIGIBLE = 1e-3  # share of the leading curve's variance below which a curve is dropped

# The family: a gamma response with its undershoot, to a stimulus that need not match its marker.
LATENCIES = np.geomspace(3.0, 13.0, 14)  # s to the peak
# The gamma density's order (higher is narrower), the undershoot's share of the area, the stimulus's
# duration in s (None for the marker's), and the probability.
FORMS = (
    (4.5, 0.03, None, 0.12),
    (4.5, 1 / 6, None, 0.12),
    (7.0, 0.03, None, 0.20),
    (7.0, 1 / 6, None, 0.20),
    (11.0, 0.03, None, 0.08),
    (11.0, 1 / 6, None, 0.08),
    (7.0, 0.1, 1.0, 0.05),
    (7.0, 0.1, 5.0, 0.07),
    (7.0, 0.1, 10.0, 0.05),
    (7.0, 0.1, 20.0, 0.03),
)
USUAL_LATENCY, LATENCY_SPREAD = 5.3, 0.25  # s, and the SD of its logarithm
KIND_LATENCY_SPREAD = 0.15  # SD of the logarithm of HbR's latency over HbO's, beyond the usual lag


@dataclass(frozen=True, eq=False)
class Basis:
    """Curves scaled so that standard normal weights give any smooth response of about unit size.

    Attributes
    ----------
    curves : array, shape (n_points, n_curves)
        Tabulated every ``STEP`` seconds from the onset; zero at both ends.
    shapes : array, shape (2, n_shapes, n_curves)
        The weights of each member of the family, on time and a second later, as HbR tends to be.
    """

    curves: Floats
    shapes: Floats

    @cached_property
    def usual_shape(self) -> Floats:
        """The weights of the family's mean."""
        return shape_probabilities() @ self.shapes[0]

    @cached_property
    def slope(self) -> Floats:
        """The matrix that turns a curve's weights into those of its slope, per second."""
        return np.linalg.pinv(self.curves) @ np.gradient(self.curves, STEP, axis=0)

    def padded(self, size: int) -> "Basis":
        """Return the basis with zero curves added, up to ``size``."""
        extra = (0, size - self.curves.shape[1])
        if not extra[1]:
            return self
        return Basis(
            np.pad(self.curves, [(0, 0), extra]), np.pad(self.shapes, [(0, 0), (0, 0), extra])
        )


@cache
def shape_probabilities() -> Floats:
    """Return how likely each member of the family is before any data are seen."""
    latency = np.exp(-0.5 * (np.log(LATENCIES / USUAL_LATENCY) / LATENCY_SPREAD) ** 2) + 0.005
    weights = np.outer(latency, [form[-1] for form in FORMS]).ravel()
    return weights / weights.sum()


@cache
def latency_blur() -> Floats:
    """Return the matrix that spreads each member's probability over its neighbours in latency."""
    near = np.exp(-0.5 * (np.log(LATENCIES[:, None] / LATENCIES) / KIND_LATENCY_SPREAD) ** 2)
    return np.kron(near / near.sum(axis=1, keepdims=True), np.eye(len(FORMS)))


@lru_cache(maxsize=64)
def make_basis(duration: float, span: float) -> Basis:
    """Return the basis for a stimulus of ``duration`` whose response ends within ``span`` s.

    The curves are the leading eigenfunctions of a Gaussian-process covariance.
    """
    times = STEP * np.arange(int(np.ceil(span / STEP)) + 1)
    since = np.where(times < duration, times, times - duration)
    warped = np.cumsum(STEP / (SMOOTHNESS + SLOWING * since))
    left = np.clip((times[-1] - times) / (FADE * (span - duration)), 0, 1)
    envelope = np.tanh(times / RISE) * np.sin(np.pi / 2 * left)
    centres = np.arange(-1.0, warped[-1] + 1.5, 0.5)
    bumps = envelope[:, None] * np.exp(-((warped[:, None] - centres) ** 2)) / (2 * np.pi) ** 0.25
    variances, rotation = np.linalg.eigh(bumps.T @ bumps)
    keep = np.flatnonzero(variances > NEGLIGIBLE * variances[-1])[::-1]
    curves = bumps @ rotation[:, keep]
    family = np.stack([_family(times - lag, max(duration, BRIEF)) for lag in (0.0, 1.0)])
    return Basis(curves, family @ curves / variances[keep])


def _family(times: Floats, duration: float) -> Floats:
    """Return the members' curves with unit peaks, shape (n_shapes, n_times)."""
    latency, members = LATENCIES[:, None], []
    for order, undershoot, lasting, _ in FORMS:
        edges = np.maximum([times, times - (lasting or duration)], 0)[:, None]
        peak = np.subtract(*gammainc(order, edges * (order - 1) / latency))
        trough = np.subtract(*gammainc(16, edges * 15 / (latency + 9)))
        members.append(peak - undershoot * trough)
    curves = np.stack(members, axis=1).reshape(-1, times.size)
    return curves / curves.max(axis=1, keepdims=True)
