"""Smooth curves that any response is a sum of."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ..._arrays import Floats
from ..matrices import outer
from .curves import BRIEF
from .family import family, member_probabilities

STEP = 0.1  # s between tabulated points
SMOOTHNESS = 1.8  # s over which a response can change, just after the stimulus starts or stops
SLOWING = 0.04  # s of smoothness gained for each second since then
RISE = 2.0  # s in which a response can grow from nothing
FADE = 0.3  # of the span, at its end, in which a response dies away
NEGLIGIBLE = 1e-3  # share of the leading curve's variance below which a curve is dropped
SLOW = np.array([1.5, 0.8, 0.3])  # SDs of the weights of the slowest curves, in a free response
DETAIL = 0.15  # of its peak, by which a response is expected to depart from the family


@dataclass(frozen=True, eq=False)
class Basis:
    """Curves scaled so that standard normal weights give any smooth response of about unit size.

    Attributes
    ----------
    curves : array, shape (n_points, n_curves)
        Tabulated every ``STEP`` seconds from the onset; zero at both ends.
    shapes : array, shape (n_members, n_curves)
        The weights of each member of the family, with a peak of 1.
    fixed : array, shape (n_curves,), or None
        The weights of the shape that the user chose, if any.
    """

    curves: Floats
    shapes: Floats
    fixed: Floats | None = None

    @cached_property
    def usual_shape(self) -> Floats:
        """The weights of the family's mean."""
        return member_probabilities() @ self.shapes

    @cached_property
    def products(self) -> Floats:
        """Each member's h h' as a row, so that all their quadratic forms are one product."""
        return outer(self.shapes).reshape(len(self.shapes), -1)

    @cached_property
    def deviations(self) -> Floats:
        """D: the weights' variances in a deviation of about unit size, which is mostly slow."""
        sizes = np.linalg.norm(self.curves, axis=0)
        return np.maximum(sizes / sizes.max(), NEGLIGIBLE)

    @cached_property
    def moment(self) -> Floats:
        """The weights' second moment for a response of unit size, before any data."""
        members = self.shapes.T * member_probabilities() @ self.shapes
        return members + np.diag(DETAIL**2 * self.deviations)

    @cached_property
    def free_moment(self) -> Floats:
        """That moment with slow parts, from which a prior starts to learn.

        Real responses often outlast the family's, or never quite return. Such parts are measured
        too poorly to be learnt from the data, so they are allowed from the start.
        """
        return self.moment + np.diag(np.pad(SLOW**2, (0, len(self.moment) - SLOW.size)))

    @cached_property
    def slope(self) -> Floats:
        """The matrix that turns a curve's weights into those of its slope, per second."""
        return np.linalg.pinv(self.curves) @ np.gradient(self.curves, STEP, axis=0)

    def same_as(self, other: "Basis") -> bool:
        """Tell whether weights mean the same in both."""
        return np.array_equal(self.shapes, other.shapes)

    def padded(self, size: int) -> "Basis":
        """Return the basis with zero curves added, up to ``size``."""
        extra = (0, size - self.curves.shape[1])
        if not extra[1]:
            return self
        fixed = None if self.fixed is None else np.pad(self.fixed, extra)
        curves, shapes = (np.pad(each, [(0, 0), extra]) for each in (self.curves, self.shapes))
        return Basis(curves, shapes, fixed)

    def holding(self, shape: Floats) -> "Basis":
        """Return the basis with one more curve, so that it holds a tabulated shape exactly."""
        length = max(len(shape), len(self.curves))
        shape = np.pad(shape, (0, length - len(shape))) / shape.max()
        curves = np.pad(self.curves, [(0, length - len(self.curves)), (0, 0)])
        weights = np.linalg.lstsq(curves, shape)[0]
        return replace(
            self.padded(weights.size + 1),
            curves=np.column_stack([curves, shape - curves @ weights]),
            fixed=np.append(weights, 1.0),
        )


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
    members = family(times, max(duration, BRIEF))
    return Basis(curves, members / members.max(axis=1, keepdims=True) @ curves / variances[keep])
