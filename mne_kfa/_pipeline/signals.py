"""The fit as time series, for users to look into."""

from collections.abc import Callable

import numpy as np

from .._arrays import Floats
from .._recording.grid import Grid
from .._results.state import Signals


def describe_signals(
    grid: Grid,
    points: Floats,
    responses: dict[str, Floats],
    scalp: Floats,
    coefficients: Floats,
    place: Callable[[Floats], Floats],
) -> Signals:
    """Turn blocks of (n_rows, n_columns) of changes into levels, leaving out the padding."""
    blocks = [*responses.items(), ("physiology", scalp)]
    names = [f"{name} [{k}]" for name, block in blocks for k in range(block.shape[1])]
    changes = np.hstack([block for _, block in blocks])
    used = np.flatnonzero(changes.any(axis=0))
    return Signals(
        times=grid.centres / grid.timeline.sfreq,
        run=np.repeat(np.arange(grid.bounds.size - 1), np.diff(grid.bounds)),
        data=points,
        design=grid.accumulate(changes.T[used]).T,
        coefficients=place(coefficients[:, used]),
        names=[names[i] for i in used],
        n_responses=int(np.sum(used < len(names) - scalp.shape[1])),
    )
