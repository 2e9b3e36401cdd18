"""What all the numerical code shares: arrays, compilation and the limit on threads."""

import hashlib
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

import mne
import numba
import numpy as np
import scipy.linalg  # noqa: F401  Loads SciPy's BLAS, so that the thread controller finds it.
from numba.core import event
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

# Compiled loops index with this where an offset is added. A signed index might be negative and wrap
# round, and allowing for that keeps the loop from being vectorised.
index = np.uint64

COMPILING = logging.getLogger("mne.kfa.compiling")  # prints at the level of MNE's logger
SOURCE_MARK = "_of_"


def compiled(function: Callable[..., Any], signature: Any = None) -> Any:
    """Compile with numba, without the GIL, and cache on disk wherever a folder is writable.

    Without a signature, compilation waits for the first call. Sums may be reordered, which lets
    them vectorise; NaN and infinity keep their meaning.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    # numba renews a function's cache only when its own file changes, and would go on running old
    # callees and constants from other files. It names the cache after the function.
    function.__qualname__ = f"{function.__name__}{SOURCE_MARK}{_fingerprint()}"
    if not _can_cache(function):
        return numba.njit(signature, **options)(function)
    dispatcher = numba.njit(signature, cache=True, **options)(function)
    if not numba.config.DISABLE_JIT:
        _remove_stale(dispatcher.stats.cache_path)
    return dispatcher


def _can_cache(function: Callable[..., Any]) -> bool:
    """Tell whether numba finds a writable folder for this function's code. Nothing is compiled."""
    try:
        numba.njit(cache=True)(function)
    except RuntimeError:
        return False
    return True


# Where both its installation and the home folder are read-only, MNE fails on its own cache.
if not _can_cache(mne.get_config):
    os.environ.setdefault("MNE_USE_NUMBA", "false")


class _Announcer(event.Listener):
    """Says once why the first call is slow. numba sends no event for code from its cache."""

    said = False

    def on_start(self, compiling: Any) -> None:
        function = compiling.data["dispatcher"].py_func
        if not self.said and function.__module__.startswith(__package__):
            self.said = True
            again = "in every run, until NUMBA_CACHE_DIR names a folder that is writable"
            when = "once" if _can_cache(function) else again
            COMPILING.info(f"Compiling for this computer. It takes about 10 s, and happens {when}.")

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@cache
def _fingerprint() -> str:
    """Return a digest of the whole package's source."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


@cache
def _remove_stale(folder: str) -> None:
    """Delete what was compiled from other source. Each of the package's folders has its own."""
    for path in Path(folder).glob("*.nb[ic]"):
        if f"{SOURCE_MARK}{_fingerprint()}" not in path.name:
            with suppress(OSError):
                path.unlink()


def as_floats(values: Any, ndim: int = 1) -> Floats:
    """Return the writable, contiguous float64 array that compiled code takes."""
    array = np.array(values, dtype=np.float64, order="C", ndmin=ndim, copy=None)
    return array if array.flags.writeable else array.copy()


def count_true(flags: Mask, axis: int = -1) -> Ints:
    """Count along an axis. A narrow accumulator makes that several times faster than ``sum``."""
    narrow = np.uint16 if flags.shape[axis] < 2**16 else np.int64
    return np.add.reduce(flags.view(np.uint8), axis, narrow).astype(np.int64)


def zero_nan(values: Floats) -> Floats:
    """Return a copy with zeros for NaN, in a fraction of the time of ``nan_to_num``."""
    return np.where(np.isnan(values), 0.0, values)


def matvec(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply (..., m, n) by (..., n)."""
    return (matrices @ vectors[..., None])[..., 0]


def outer(vectors: Floats) -> Floats:
    """Return each of (..., n) times its own transpose."""
    return vectors[..., :, None] * vectors[..., None, :]


def power(rows: Floats) -> Any:
    """Return the sum of squares along the last axis."""
    return np.vecdot(rows, rows)


def diagonal(matrices: Floats) -> Floats:
    """Return the diagonals of (..., n, n)."""
    return np.einsum("...ii->...i", matrices)


class _Threads:
    """BLAS's thread limit, which is global, shared among the calls that are running."""

    lock = Lock()
    users = 0
    limit: Any = None


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread, its fastest setting for small matrices, then restore the caller's."""
    with _Threads.lock:
        if not _Threads.users:
            _Threads.limit = _blas().limit(limits=1)
        _Threads.users += 1
    try:
        yield
    finally:
        with _Threads.lock:
            _Threads.users -= 1
            if not _Threads.users:
                _Threads.limit.restore_original_limits()
