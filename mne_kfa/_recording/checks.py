"""Argument checks, size limits and warnings, worded once for every public function."""

import math
import sys
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from .memory import free_memory

Seed = int | np.random.Generator | np.random.RandomState | None

MAX_HOURS = 48
MAX_CHANNELS = 10_000
MAX_EVENTS = 100_000
MAX_JOBS = 10_000
MAX_WINDOW = 600.0  # s on either side of an onset
LITTLE_MEMORY = 1e7  # bytes; less is not worth asking the system about


def check_type(name: str, value: Any, kinds: type | tuple[type, ...], wanted: str) -> None:
    """Raise a TypeError that says what was ``wanted``."""
    if not isinstance(value, kinds):
        raise TypeError(f"{name} must be {wanted}, not {type(value).__name__}.")


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return a finite number from ``low`` (excluded if ``strict``) to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}.")
    number = float(value)
    if not (math.isfinite(number) and low <= number <= high) or (strict and number == low):
        bounds = [f"{'above' if strict else 'at least'} {low:g}"] if low > -math.inf else []
        bounds += [f"at most {high:g}"] if high < math.inf else []
        raise ValueError(f"{name} must be {' and '.join(bounds) or 'finite'}, not {number:g}.")
    return number


def check_count(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """Return a whole number from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {type(value).__name__}.")
    check_number(name, value, low, high)
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    """Return True or False, and take nothing else for them."""
    check_type(name, value, (bool, np.bool_), "True or False")
    return bool(value)


def check_seed(seed: Any, rng: Any = None, default: int | None = None) -> int | None:
    """Return None, or a whole number that both NumPy and scikit-learn take as a seed.

    It comes from ``rng``, MNE's name for it, if that is given and ``seed`` is its ``default``.
    """
    if rng is not None and seed != default:
        raise TypeError("Give rng or seed, not both.")
    name, value = ("seed", seed) if rng is None else ("rng", rng)
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return int.from_bytes(value.bytes(4))
    return None if value is None else check_count(name, value, 0, 2**32 - 1)


def check_jobs(n_jobs: Any) -> int | None:
    """Return a number of workers as joblib counts them: None for one, -1 for one a core."""
    if n_jobs is not None and check_count("n_jobs", n_jobs, -MAX_JOBS, MAX_JOBS) == 0:
        raise ValueError("n_jobs cannot be 0. Give 1 or more, or -1 for every core.")
    return None if n_jobs is None else int(n_jobs)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return a string that is one of ``choices``."""
    check_type(name, value, str, "a string")
    if value not in choices:
        raise ValueError(f"{name} must be one of {listing(map(repr, choices))}, not {value!r}.")
    return value


def check_names(name: str, value: Any) -> list[str]:
    """Return one name, or several, as a list."""
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    for item in names:
        check_type(name, item, str, "a name or a list of names")
    return [str(item) for item in names]


def check_window(tmin: Any, tmax: Any) -> tuple[float, float]:
    """Return the bounds of a window around the onset, in seconds."""
    return (
        check_number("tmin (seconds from the onset)", tmin, -MAX_WINDOW, 0),
        check_number("tmax (seconds from the onset)", tmax, 1, MAX_WINDOW),
    )


def check_limit(what: str, value: float, limit: float, remedy: str) -> None:
    """Refuse a size past its documented limit."""
    if value > limit:
        raise ValueError(f"Too many {what}: {value:,.0f}, where the limit is {limit:,}. {remedy}")


def check_event_count(count: int) -> None:
    """Refuse more events than the limit."""
    check_limit("events", count, MAX_EVENTS, "Keep only the markers of trials, or crop the data.")


def check_memory(what: str, n_floats: float, remedy: str) -> None:
    """Refuse, before allocating, work that needs more memory than is free."""
    needed = 8 * n_floats
    free, limit = free_memory() if needed > LITTLE_MEMORY else (math.inf, "")
    if needed > free:
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free{limit}. {remedy}"
        )


def listing(names: Iterable[Any], most: int = 30) -> str:
    """Join names for a message."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def warn(message: str) -> str:
    """Warn at the user's own line, and return the message so that results can keep it."""
    frame, level = sys._getframe(), 1
    wrappers = ("mne_kfa", "mne", "contextlib", "")  # MNE's decorators have no module name
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in wrappers:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
    return message
