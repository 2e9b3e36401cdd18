"""The joint fit of a recording: scalp, responses and noise, up to the likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Floats, Ints, count_true
from .._physiology.pulse import Pulse
from .._physiology.scalp import Scalp, read_scalp
from .._recording.channels import pair_of
from .._recording.checks import check_memory
from .._recording.grid import Grid, make_grid
from .._recording.recording import Recording
from .._recording.timeline import Timeline
from .._response.design import Design
from .._response.likelihood import Likelihood, Regression, marginalise, regress
from .._response.noise import learn_noise
from .._response.pairs import Pairs, arrange_pairs, noise_patterns, redundancy
from .._settings import FILTERED_AWAY, MOST_JOINT, QUIETEST, WORKING_RATE

SPARE_ROWS = 20  # changes that a channel needs beyond one for each response weight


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
    regression: Regression

    @cached_property
    def physiology(self) -> Floats:
        """The changes that the scalp explains, (n_channels, n_rows)."""
        return self.regression.couplings @ self.scalp.regressors.T

    @cached_property
    def marginals(self) -> Likelihood:
        """Each effect's likelihood, (n_channels, n_effects, ...)."""
        return marginalise(self.regression.likelihood, self.design, self.pairs)

    @cached_property
    def patterns(self) -> Floats:
        """Unit rows whose dot products are the correlations of the channels' noise."""
        return noise_patterns(self.regression.innovations, self.grid.rate)

    @cached_property
    def counts(self) -> Floats:
        """What each channel counts for, among channels that share noise; nothing if it is bad."""
        return self.pairs.trusted / redundancy(self.patterns, self.pairs)


def working_grid(recording: Recording) -> Grid:
    """Return the grid that the recording is fitted on."""
    return make_grid(recording.timeline, recording.info["highpass"], recording.info["lowpass"])


def fit_jointly(recording: Recording, grid: Grid, design: Design, pulse: Pulse | None) -> JointFit:
    """Estimate couplings and responses together, so that neither takes the other's share."""
    needed = design.n_weights + SPARE_ROWS
    _check_enough(grid.fresh.sum(), needed, grid)
    joint = min(len(design.shapes), MOST_JOINT) / max(len(design.shapes), 1)
    matrices = (1 + 2 * joint**2) * design.matrix.shape[1] ** 2
    each = matrices + 12_000 * len(design.shapes) + 16 * grid.fresh.size  # numbers a channel
    remedy = "Lower tmax, or fit fewer conditions or channels at a time."
    check_memory("The fit", len(recording.long) * each, remedy)
    scalp = read_scalp(recording, grid, pulse)
    points = grid.average(recording.long)
    changes = grid.changes(points)
    changes[:, ~(grid.fresh & scalp.known)] = np.nan

    counts = count_true(~np.isnan(changes))
    _check_enough(counts.max(), needed, grid)
    rows = np.flatnonzero((counts >= needed) & (np.fmax.reduce(np.abs(changes), axis=1) > 0))
    sites = [pair_of(recording.info.ch_names[row]) for row in rows]
    pairs = arrange_pairs(sites, [recording.kinds[row] for row in rows], recording.trusted[rows])
    edge = _find_band_edge(recording.long, recording.timeline, 0.35 * grid.rate)
    floor = FILTERED_AWAY if edge else QUIETEST
    noise = learn_noise(changes[rows], scalp.regressors, design, pairs, grid, floor)
    regression = regress(changes[rows], scalp.regressors, design, noise, grid)
    return JointFit(grid, scalp, design, rows, pairs, points, changes[rows], edge, regression)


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


def _find_band_edge(data: Floats, timeline: Timeline, highest: float) -> float | None:
    """Return the frequency under ``highest`` beyond which the samples' changes hold no power.

    Unfiltered data always have some there, from the instrument's noise and the pulse. A few
    stretches of 30 s in a few channels are enough to tell.
    """
    length = min(round(30 * timeline.sfreq), int(np.diff(timeline.bounds).max()))
    starts = np.concatenate(
        [np.arange(r.start, r.stop - length + 1, length) for r in timeline.runs()]
    )
    starts = starts[:: -(-starts.size // 8)]
    pieces = data[:: -(-len(data) // 8), starts[:, None] + np.arange(length)]
    changes = np.diff(pieces).reshape(-1, length - 1)
    spectra = np.abs(np.fft.rfft(changes * np.blackman(length - 1))) ** 2
    spectra = spectra[spectra.sum(axis=1) > 0]  # not flat, and without NaN
    if not spectra.size:
        return None
    spectrum = np.median(spectra / spectra.sum(axis=1, keepdims=True), axis=0)
    frequencies = np.fft.rfftfreq(length - 1, 1 / timeline.sfreq)
    edge = frequencies[spectrum >= 1e-2 * spectrum.max()][-1]
    beyond = spectrum[frequencies > 1.5 * edge]
    is_empty = 0 < edge < highest and beyond.size and np.median(beyond) < 3e-3 * spectrum.max()
    return float(edge) if is_empty else None
