"""The joint model of a recording: scalp, responses and noise, up to the evidence."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints, count_true
from .._physiology.scalp import Scalp, read_scalp
from .._recording.channels import pair_of
from .._recording.checks import check_memory, listing, warn
from .._recording.grid import Grid, make_grid
from .._recording.recording import Recording
from .._recording.trials import Trials
from .._response.design.regressors import Design, build_design
from .._response.noise.likelihood import SPARE_ROWS, Evidence, weigh_evidence
from .._response.pairs import Pairs, arrange_pairs


@dataclass(frozen=True)
class JointFit:
    """The fit of the long channels that have enough data.

    Attributes
    ----------
    rows : array, shape (n_channels,)
        Which long channels those are.
    points : array, shape (n_long, n_points)
        Every long channel on the grid.
    changes : array, shape (n_channels, n_rows)
        What was fitted; NaN where that is unknown.
    """

    grid: Grid
    scalp: Scalp
    design: Design
    rows: Ints
    pairs: Pairs
    points: Floats
    changes: Floats
    evidence: Evidence
    notes: list[str]

    def physiology(self) -> Floats:
        """Return the changes that the scalp explains, (n_channels, n_rows)."""
        return self.evidence.couplings @ self.scalp.regressors.T


def fit_jointly(recording: Recording, trials: Trials, tmax: float) -> JointFit:
    """Estimate couplings and responses together, so that neither takes the other's share."""
    grid = make_grid(recording.timeline, recording.info["highpass"], recording.info["lowpass"])
    design = build_design(trials, grid, tmax)
    needed = design.n_free + SPARE_ROWS
    _check_enough(grid.fresh.sum(), needed, grid)
    check_memory(
        "The fit",
        len(recording.long) * (6.0 * design.matrix.shape[1] ** 2 + 16 * grid.fresh.size),
        "Lower tmax, or fit fewer conditions or channels at a time.",
    )
    scalp = read_scalp(recording, grid)
    points = grid.average(recording.long)
    changes = grid.changes(points)
    changes[:, ~(grid.fresh & scalp.known)] = np.nan

    counts = count_true(~np.isnan(changes))
    _check_enough(counts.max(), needed, grid)
    usable = (counts >= needed) & (np.fmax.reduce(np.abs(changes), axis=1) > 0)
    names, notes = np.array(recording.info.ch_names), []
    if scarce := listing(names[recording.alive & ~usable]):
        notes.append(
            warn(f"These long channels have too little usable data for a result: {scarce}.")
        )
    rows, changes = np.flatnonzero(usable), changes[usable]
    kinds = [recording.kinds[row] for row in rows]
    pairs = arrange_pairs(list(map(pair_of, names[rows].tolist())), kinds, recording.trusted[rows])
    evidence = weigh_evidence(
        changes, scalp.regressors, design.matrix, pairs.kind, pairs.trusted, grid
    )
    return JointFit(grid, scalp, design, rows, pairs, points, changes, evidence, notes)


def _check_enough(count: int, needed: int, grid: Grid) -> None:
    if count < needed:
        raise ValueError(
            f"The recording is too short for its model: {count / grid.rate:.0f} s are usable, and "
            f"it needs {needed / grid.rate:.0f} s. Use more data, fewer conditions or a lower tmax."
        )
