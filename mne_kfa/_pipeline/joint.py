"""The joint model of a recording: scalp, responses and noise, up to the evidence."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Floats, Ints, count_true
from .._physiology.drift import drift_regressors
from .._physiology.scalp import Scalp, read_scalp
from .._recording.channels import pair_of
from .._recording.checks import check_memory
from .._recording.grid import WORKING_RATE, Grid, make_grid
from .._recording.recording import Recording
from .._response.design.regressors import Design
from .._response.noise.bandwidth import find_band_edge
from .._response.noise.extension import score_columns
from .._response.noise.leverage import trial_leverage
from .._response.noise.likelihood import SPARE_ROWS, Evidence, weigh_evidence
from .._response.pairs import Pairs, arrange_pairs, noise_patterns, redundancy

HIGHEST_EDGE = 0.35  # of the grid's rate; a filter above that leaves the grid's band full enough
WORTH_ADDING = 3.0  # the mean squared score of new regressors; at 2 they only pay for themselves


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
    band_edge : float or None
        In Hz, if the data are low-passed further than ``info`` says.
    """

    grid: Grid
    scalp: Scalp
    design: Design
    rows: Ints
    pairs: Pairs
    points: Floats
    changes: Floats
    band_edge: float | None
    evidence: Evidence

    @cached_property
    def physiology(self) -> Floats:
        """The changes that the scalp explains, (n_channels, n_rows)."""
        return self.evidence.couplings @ self.scalp.regressors.T

    @cached_property
    def counts(self) -> Floats:
        """What each channel counts for, among channels that share noise; nothing if it is bad."""
        return self.pairs.trusted / redundancy(self.patterns, self.pairs)

    @property
    def misfit(self) -> Floats:
        """Minus each channel's log-likelihood for one change, less a constant: log(sigma / u)."""
        first = self.evidence.screening
        return np.log(self.evidence.noise) - np.log(first.weights[first.known.any(axis=0)]).mean()

    @cached_property
    def leverage(self) -> float:
        """The share of a single trial's departure that the couplings fit."""
        return trial_leverage(self.scalp.regressors, self.design, self.evidence.screening)

    @cached_property
    def patterns(self) -> Floats:
        """Unit rows whose dot products are the correlations of the channels' noise."""
        return noise_patterns(self.evidence.innovations, self.grid.rate)


def working_grid(recording: Recording) -> Grid:
    """Return the grid that the recording is fitted on."""
    return make_grid(recording.timeline, recording.info["highpass"], recording.info["lowpass"])


def fit_jointly(recording: Recording, grid: Grid, design: Design) -> JointFit:
    """Estimate couplings and responses together, so that neither takes the other's share."""
    needed = design.n_free + SPARE_ROWS
    _check_enough(grid.fresh.sum(), needed, grid)
    each = 8.0 * design.matrix.shape[1] ** 2 + 6000 * len(design.bases) + 16 * grid.fresh.size
    remedy = "Lower tmax, or fit fewer conditions or channels at a time."
    check_memory("The fit", len(recording.long) * each, remedy)
    scalp = read_scalp(recording, grid)
    points = grid.average(recording.long)
    changes = grid.changes(points)
    changes[:, ~(grid.fresh & scalp.known)] = np.nan

    counts = count_true(~np.isnan(changes))
    _check_enough(counts.max(), needed, grid)
    rows = np.flatnonzero((counts >= needed) & (np.fmax.reduce(np.abs(changes), axis=1) > 0))
    sites = [pair_of(recording.info.ch_names[row]) for row in rows]
    pairs = arrange_pairs(sites, [recording.kinds[row] for row in rows], recording.trusted[rows])
    changes = changes[rows]
    edge = find_band_edge(recording.long, recording.timeline, HIGHEST_EDGE * grid.rate)

    def fit(scalp: Scalp) -> JointFit:
        columns = scalp.regressors, design.matrix
        evidence = weigh_evidence(changes, *columns, pairs, grid, low_passed=edge is not None)
        return JointFit(grid, scalp, design, rows, pairs, points, changes, edge, evidence)

    joint, drift = fit(scalp), drift_regressors(scalp.leading)
    if drift.size and counts[rows].min() > needed + 2 * drift.shape[1] and _improves(joint, drift):
        return fit(replace(scalp, regressors=np.hstack([scalp.regressors, drift])))
    return joint


def _improves(joint: JointFit, columns: Floats) -> bool:
    """Tell whether more regressors would explain much more than chance lets them."""
    model = np.hstack([joint.design.matrix, joint.scalp.leading.T])
    squares = score_columns(joint.evidence, model, columns)[0] ** 2
    return bool(np.average(squares.mean(axis=1), weights=joint.counts) > WORTH_ADDING)


def _check_enough(count: int, needed: int, grid: Grid) -> None:
    if count >= needed:
        return
    remedy = "Use more data, fewer conditions or a lower tmax."
    if grid.stride > 1 and grid.rate < WORKING_RATE / 2:
        remedy = "Low-passed data hold few independent values, so fit the unfiltered data."
    raise ValueError(
        f"The recording is too short for its model: {count / grid.rate:.0f} s are usable, and "
        f"it needs {needed / grid.rate:.0f} s. {remedy}"
    )
