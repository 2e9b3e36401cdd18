"""A shape that the user fixes: the response to an instant's stimulus."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Floats
from ..._recording.checks import MAX_WINDOW, check_choice
from .basis import STEP

Shape = str | Callable[[Floats], Any] | Any
CANONICAL = ("spm", "glover")
LENGTH = 32.0  # s of a canonical response, and of one that is given as a function
FINE = 1e-3  # s between the points that nilearn is asked for; its curves start one point late


def read_kernel(shape: Shape, sfreq: float) -> Floats:
    """Return the shape every ``STEP`` seconds from the onset, with a peak of 1."""
    times = STEP * np.arange(round(LENGTH / STEP) + 1)
    if isinstance(shape, str):
        from nilearn.glm import first_level

        function = getattr(first_level, f"{check_choice('shape', shape, CANONICAL)}_hrf")
        values = function(1.0, oversampling=round(1 / FINE), time_length=LENGTH)
        kernel = np.interp(times, np.linspace(0, LENGTH, values.size), values)
    elif callable(shape):
        kernel = _checked(shape(times), times.size)
    else:
        from scipy.interpolate import PchipInterpolator

        values = _checked(shape)
        given = np.arange(values.size) / sfreq
        if given[-1] > MAX_WINDOW / 2:
            raise ValueError(
                f"shape has {values.size} values, which last {given[-1]:.0f} s at the recording's "
                f"{sfreq:g} Hz. Sample it at that rate, or pass a function of time."
            )
        kernel = PchipInterpolator(given, values)(np.arange(0, given[-1], STEP))
    if kernel.max() <= -kernel.min():
        raise ValueError(
            "shape must peak upward: theta gives the response its sign. Negate the curve."
        )
    return kernel / kernel.max()


def convolve_stimulus(kernel: Floats, duration: float) -> Floats:
    """Return the response to a stimulus of ``duration`` s, ending in zero."""
    steps = round(duration / STEP)
    stimulus = np.convolve(np.ones(steps), [0.5, 0.5]) if steps else np.ones(1)
    return np.append(np.convolve(kernel, stimulus), 0.0)


def _checked(values: Any, size: int | None = None) -> Floats:
    try:
        curve = np.array(values, float)
    except (TypeError, ValueError):
        curve = np.zeros(0)
    if curve.ndim != 1 or curve.size < 3 or size not in (None, curve.size):
        raise ValueError(
            'shape must be "spm", "glover", a function that gives a value for each of an array of '
            "times, or one curve sampled at the recording's rate from the onset."
        )
    if not np.isfinite(curve).all():
        raise ValueError("shape has NaN or infinite values. Replace them with numbers.")
    return curve
