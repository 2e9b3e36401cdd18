"""The shapes that responses are expected to have: the canonical one, its family, or the user's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainc, softmax

from .._arrays import Floats, outer
from .._recording.checks import MAX_WINDOW, check_choice, check_number
from .._settings import CANONICAL, DELAY, DETAIL, LATENCY_SPREAD, RETURN, SLOW, TAIL
from .curves import STEP, Curves, smooth_curves

Shape = str | float | Callable[[Floats], Any] | Any
OWN = "own"
LENGTH = 32.0  # s that the response to an instant's stimulus lasts
TIMES = STEP * np.arange(round(LENGTH / STEP) + 1)
LATENCIES = np.geomspace(3.0, 13.0, 19)  # s to the peak of the family's members
DURATIONS = np.r_[1, 3, 5, 6:30:2, 30:81:3]  # s that a stimulus may last, whatever its marker says


class Kernel(NamedTuple):
    """The response to an instant's stimulus that theta is read along, every ``STEP`` seconds.

    ``latency`` is the peak time of a canonical response. Any other is ``fixed``, and tolerates no
    delay. With ``own``, each channel chooses from the family instead.
    """

    values: Floats
    latency: float = np.nan
    own: bool = False

    @property
    def fixed(self) -> bool:
        """Whether the user gave the whole curve."""
        return bool(np.isnan(self.latency))


def gamma_kernel(latency: float, order: float, undershoot: float) -> Floats:
    """Return a gamma density that peaks at ``latency``, less a later one for the undershoot."""
    edges = np.maximum(np.append(TIMES, LENGTH + STEP) - STEP / 2, 0)
    late = gammainc(16, edges * 15 / (latency + 9))
    return np.diff(gammainc(order, edges * (order - 1) / latency) - undershoot * late)


def respond(kernels: Floats, duration: float) -> Floats:
    """Convolve (..., n_times) with a stimulus of ``duration`` s, and scale to a peak of 1."""
    steps, others = round(duration / STEP), [(0, 0)] * (kernels.ndim - 1)
    responses = np.pad(kernels, [*others, (0, steps + 1)])
    if steps:
        sums = np.cumsum(responses, axis=-1) - responses / 2
        responses = sums - np.pad(sums, [*others, (steps, 0)])[..., :-steps]
    return responses / responses.max(axis=-1, keepdims=True)


class Family(NamedTuple):
    """The members' parameters, with their probabilities before any data.

    ``lead`` is how many seconds a member starts before its marker, as after a cue, and ``extra``
    how much longer it then lasts. ``duration`` is NaN for the marker's own.
    """

    latency: Floats
    order: Floats
    undershoot: Floats
    lead: Floats
    extra: Floats
    duration: Floats
    probability: Floats


@cache
def family() -> Family:
    """Return every latency in every form. Markers are often wrong, so some forms ignore them."""
    _, order, undershoot = CANONICAL
    usual = [(*form, 0, 0, np.nan, 0.5 / 6) for form in product((4.5, order, 11), (0.03, 1 / 6))]
    early = [
        (width, undershoot, lead, extra * lead, np.nan, 0.1 / 8)
        for width, lead, extra in product((order, 11), (1.5, 3), (0, 1))
    ]
    shares = 0.4 * softmax(-DURATIONS / 10)
    other = [(order, undershoot, 0, 0, *form) for form in zip(DURATIONS, shares, strict=True)]
    forms: list[tuple[float, ...]] = [*usual, *early, *other]
    rows = np.array([(latency, *form) for form in forms for latency in LATENCIES])
    rows[:, -1] *= np.exp(-0.5 * (np.log(rows[:, 0] / CANONICAL[0]) / LATENCY_SPREAD) ** 2) + 0.005
    rows[:, -1] /= rows[:, -1].sum()
    return Family(*rows.T)


@lru_cache(maxsize=16)
def members(duration: float) -> Floats:
    """Return the members' responses to a marker of ``duration`` s, (n_members, n_times)."""
    table = family()
    lasting = np.where(np.isnan(table.duration), duration + table.extra, table.duration)
    responses = np.zeros((lasting.size, round((lasting.max() + LENGTH) / STEP) + 3))
    for first in range(0, lasting.size, LATENCIES.size):
        kernels = _kernels(table.order[first], table.undershoot[first])
        form = respond(kernels, lasting[first])[:, round(table.lead[first] / STEP) :]
        responses[first : first + LATENCIES.size, : form.shape[1]] = form
    return responses


@cache
def _kernels(order: float, undershoot: float) -> Floats:
    return np.array([gamma_kernel(latency, order, undershoot) for latency in LATENCIES])


@dataclass(frozen=True, eq=False)
class Shapes:
    """What is expected of one condition, as weights on its curves.

    Attributes
    ----------
    curves : Curves
    duration : float
        Of the stimulus, which can outlast its markers.
    """

    curves: Curves
    duration: float

    def along(self, kernel: Kernel) -> tuple[Floats, Floats]:
        """Return h, the kernel's response, and g, its average over the tolerated delays."""
        if kernel.fixed:  # as in an ordinary GLM, which follows the markers
            return (self.curves.weights(respond(kernel.values, self.curves.duration)),) * 2
        response = respond(kernel.values, self.duration)
        delays = STEP * np.arange(-60, 61)
        blur = np.exp(-0.5 * ((delays - DELAY[0]) / DELAY[1]) ** 2)
        broad = np.convolve(response, blur / blur.sum())[60:]
        return self.curves.weights(response), self.curves.weights(broad)

    @cached_property
    def members(self) -> Floats:
        """The family, (n_members, n_curves)."""
        return self.curves.weights(members(self.duration))

    @cached_property
    def products(self) -> Floats:
        """Each member's h h' as a row, so that all their quadratic forms are one product."""
        return outer(self.members).reshape(len(self.members), -1)

    @cached_property
    def probability(self) -> Floats:
        """The members' probabilities; zero for a stimulus that is too long for the curves."""
        held = ~(family().duration + RETURN / 2 > STEP * len(self.curves.sampled))
        return family().probability * held / (family().probability @ held)

    def smooth(self, span: float) -> Floats:
        """Return the curves of any response that ends within ``span`` s, the slowest first."""
        span = min(round(span), round(STEP * len(self.curves.sampled)))
        return self.curves.weights(smooth_curves(round(self.duration, 1), span).T)

    @cached_property
    def mean(self) -> Floats:
        """The family's mean."""
        return self.probability @ self.members

    @cached_property
    def usual(self) -> Floats:
        """The second moment of the family."""
        return self.members.T * self.probability @ self.members

    @cached_property
    def free(self) -> Floats:
        """The same for any response of unit size: one with detail, and a small tail."""
        smooth = self.smooth(self.duration + RETURN + 4)
        sizes = np.linalg.norm(smooth @ self.curves.sampled.T, axis=1)
        detail = smooth.T * (DETAIL**2 * sizes / sizes.max()) @ smooth
        return self.usual + detail + TAIL**2 * np.eye(len(detail))

    @cached_property
    def wide(self) -> Floats:
        """The same for a response that owes the family nothing, or is a large one of it."""
        smooth = self.smooth(self.duration + RETURN)
        return self.free + 10 * self.usual + smooth.T @ smooth

    @cached_property
    def forms(self) -> tuple[Floats, Floats]:
        """Rows whose standard normal sums are a usual response, and a free one with slow parts.

        Real responses often outlast the family's, and such parts are measured too poorly to learn.
        """
        slow = self.smooth(self.duration + RETURN + 4)[: len(SLOW)].T * SLOW
        return self._leading(self.usual, 3e-3), self._leading(self.free + slow @ slow.T, 1e-4)

    def _leading(self, moment: Floats, least: float) -> Floats:
        """Return a moment's principal components, as curves in time would have them."""
        variances, axes = np.linalg.eigh(moment)
        root = axes * np.sqrt(np.maximum(variances, 0))
        _, sizes, rotation = np.linalg.svd(self.curves.sampled @ root, full_matrices=False)
        return rotation[sizes**2 > least * sizes[0] ** 2] @ root.T


expect = lru_cache(maxsize=64)(Shapes)  # so that recordings of one design share the work


def read_kernel(shape: Shape | None, sfreq: float) -> Kernel:
    """Return the kernel that the argument ``shape`` stands for."""
    if isinstance(shape, str) and check_choice("shape", shape, (OWN, "spm", "glover")) != OWN:
        from nilearn.glm import first_level

        # nilearn's curves start one point late, so the points are a millisecond apart.
        values = getattr(first_level, f"{shape}_hrf")(1.0, oversampling=1000, time_length=LENGTH)
        return Kernel(np.interp(TIMES, np.linspace(0, LENGTH, values.size), values))
    if shape is None or isinstance(shape, (str, Real)):
        latency = CANONICAL[0]
        if isinstance(shape, Real):
            latency = check_number("shape (the seconds to the peak)", shape, 2, 15)
        return Kernel(gamma_kernel(latency, *CANONICAL[1:]), latency, own=shape == OWN)
    if callable(shape):
        values = _checked(shape(TIMES), TIMES.size)
    else:
        from scipy.interpolate import PchipInterpolator

        values = _checked(shape)
        given = np.arange(values.size) / sfreq
        if given[-1] > MAX_WINDOW / 2:
            raise ValueError(
                f"shape has {values.size} values, which last {given[-1]:.0f} s at the recording's "
                f"{sfreq:g} Hz. Sample it at that rate, or pass a function of time."
            )
        values = PchipInterpolator(given, values)(np.arange(0, given[-1], STEP))
    if values.max() <= -values.min():
        raise ValueError(
            "shape must peak upward: theta gives the response its sign. Negate the curve."
        )
    return Kernel(values / values.max())


def _checked(values: Any, size: int | None = None) -> Floats:
    try:
        curve = np.array(values, float)
    except (TypeError, ValueError):
        curve = np.zeros(0)
    if curve.ndim != 1 or curve.size < 3 or size not in (None, curve.size):
        raise ValueError(
            'shape must be "own", "spm", "glover", the seconds to the peak, a function that gives '
            "a value for each of an array of times, or one curve sampled at the recording's rate "
            "from the onset."
        )
    if not np.isfinite(curve).all():
        raise ValueError("shape has NaN or infinite values. Replace them with numbers.")
    return curve
