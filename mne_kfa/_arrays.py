"""What all the numerical code shares: array types, compilation and thread limits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numba
import numpy as np
import scipy.linalg  # noqa: F401  Loads SciPy's BLAS, so that the thread controller finds it.
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def compiled(function: Callable[..., Any], signature: Any = None) -> Any:
    """Compile with numba, without the GIL, and cache on disk wherever a folder is writable.

    Without a signature, compilation waits for the first call. Sums may be reordered, which lets
    them vectorise; NaN and infinity keep their meaning.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(signature, cache=True, **options)(function)
    except RuntimeError:  # numba found nowhere to put its cache
        return numba.njit(signature, **options)(function)


def as_floats(values: Any, ndim: int = 1) -> Floats:
    """Return the writable, contiguous float64 array that compiled code takes."""
    return np.require(np.array(values, dtype=np.float64, ndmin=ndim, copy=None), None, ["C", "W"])


@cache
def _thread_controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread, its fastest setting for small matrices, then restore the caller's."""
    with _thread_controller().limit(limits=1, user_api="blas"):
        yield
