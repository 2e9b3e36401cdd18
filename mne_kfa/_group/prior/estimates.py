"""A fit's likelihood on the common curves, as an estimate y = J^-1 s with errors E = J^-1.

Errors of different channels and conditions in a pair have E_ab = r_ab E_a^(1/2) E_b^(1/2), where
r is the correlation of their amplitudes' errors.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._arrays import Floats, Ints, Mask
from ..._recording.channels import chromas, pair_of
from ..._response.design.basis import Basis
from ..._response.matrices import apply, invert, outer
from ..._response.pairs import Pairs, arrange_pairs
from ..._results.pooling import square_root
from ..runs import Run
from ..study import Placed, Study
from .basis import Transfer, common_basis, transfer

MOST_CORRELATION = 0.9  # between the errors of HbO and HbR, so that their covariance has an inverse
VAGUE = 1e-6  # precision added to the information, which is zero for what a fit lacks
HBO_HBR_CORRELATION = -0.4  # in M; looser than in one fit, since a study can learn it


@dataclass(frozen=True)
class Space:
    """What a pair's weights mean. They are ordered by slot, condition and curve.

    Attributes
    ----------
    pairs : Pairs
        Of the study's channels.
    columns : tuple of int
        The study's conditions that are modelled together.
    units : array, shape (n_channels, n_columns)
        The size of a typical response, for the channel's kind.
    """

    pairs: Pairs
    columns: tuple[int, ...]
    bases: list[Basis]
    units: Floats

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of slots, conditions and curves."""
        return 2, len(self.bases), self.bases[0].curves.shape[1]

    @cached_property
    def moment(self) -> Floats:
        """M: the weights' second moment for responses of unit size, before any data."""
        kinds = np.array([[1.0, HBO_HBR_CORRELATION], [HBO_HBR_CORRELATION, 1.0]])
        return np.kron(kinds, block_diag(*(basis.free_moment for basis in self.bases)))

    @cached_property
    def smooth(self) -> Floats:
        """The covariance of any slow change of about unit size, whatever its shape."""
        return np.diag(np.concatenate([basis.deviations for basis in self.bases] * 2))

    @cached_property
    def slope(self) -> Floats:
        """D: the matrix that turns weights into those of the curves' slopes."""
        return block_diag(*[basis.slope for basis in self.bases] * 2)

    def locate(self, placed: Placed) -> list[tuple[int, int, Transfer]]:
        """Return each shared condition's index here and in the run, with the map between them."""
        return [
            (c, int(k), transfer(self.bases[c], placed.run.curves[k]))
            for c, column in enumerate(self.columns)
            for k in np.flatnonzero(placed.columns == column)
        ]


class PairEstimates(NamedTuple):
    """One run's data. Axis 0 is the study's pair.

    Attributes
    ----------
    value, error : array
        y and E.
    present : array, shape (n_pairs,)
    size : array, shape (n_pairs,)
        The mean squared amplitude, errors included.
    unlike, silent : array, shape (n_pairs,)
        log N(y; 0, size M + E), for a response that owes nothing to the study, and log N(y; 0, E).
    """

    value: Floats
    error: Floats
    present: Mask
    size: Floats
    unlike: Floats
    silent: Floats


def make_space(study: Study, columns: tuple[int, ...]) -> Space:
    """Choose the curves and the units for some of the study's conditions."""
    names = study.info.ch_names
    pairs = arrange_pairs(list(map(pair_of, names)), chromas(study.info), np.ones(len(names), bool))
    bases, units = [], np.ones((len(names), len(columns)))
    for c, column in enumerate(columns):
        found = [(p, k) for p in study.placed for k in np.flatnonzero(p.columns == column)]
        bases.append(common_basis([placed.run.curves[k] for placed, k in found]))
        squares = np.full((len(names), len(found)), np.nan)
        for i, ((run, _, rows, _), k) in enumerate(found):
            squares[rows, i] = run.theta[:, k] ** 2 + run.variance[:, k]
        for own, _ in pairs.by_kind():
            if (live := own & ~np.isnan(squares).all(axis=1)).any():
                units[own, c] = np.sqrt(np.nanmedian(squares[live], axis=1).mean())
    size = max(basis.curves.shape[1] for basis in bases)
    return Space(pairs, columns, [basis.padded(size) for basis in bases], units)


def estimate_pairs(space: Space, placed: Placed) -> PairEstimates:
    """Return a run's y and E. A channel whose row in the study is -1 is left out."""
    run, own = placed.run, np.flatnonzero(_usable(placed.run, placed.rows))
    rows, (_, n_conditions, n_curves) = placed.rows[own], space.shape
    score = np.zeros((len(space.units), n_conditions, n_curves))
    information, added = np.zeros((2, *score.shape, n_curves))
    squares, located = np.zeros(score.shape[:2]), space.locate(placed)
    for c, k, (to_fit, to_common) in located:
        unit = space.units[rows, c, None]
        score[rows, c] = unit * run.score[own, k] @ to_fit
        information[rows, c] = unit[..., None] ** 2 * (to_fit.T @ run.information[own, k] @ to_fit)
        added[rows, c] = outer(run.trial_error[own, k] @ to_common.T / unit)
        squares[rows, c] = (run.theta[own, k] ** 2 + run.variance[own, k]) / unit[:, 0] ** 2

    precisions, axes = np.linalg.eigh(space.pairs.gather(information))
    errors = axes / (np.maximum(precisions, 0) + VAGUE)[..., None, :] @ axes.swapaxes(-1, -2)
    value = apply(errors, space.pairs.gather(score)).reshape(len(errors), -1)
    roots = square_root(errors + space.pairs.gather(added)).reshape(len(errors), -1, n_curves)
    correlation = _correlate(space, run, own, rows, {c: k for c, k, _ in located})
    error = roots @ roots.swapaxes(1, 2) * correlation.repeat(n_curves, 1).repeat(n_curves, 2)

    counts = space.pairs.gather(squares > 0).sum(axis=(1, 2))
    size = space.pairs.gather(squares).sum(axis=(1, 2)) / np.maximum(counts, 1)
    priors = np.array([size, 0 * size])[..., None, None] * space.moment
    precision, log_determinant = invert(error + priors)
    unlike, silent = -(log_determinant + np.sum(value * apply(precision, value), axis=2)) / 2
    return PairEstimates(value, error, counts > 0, size, unlike, silent)


def _usable(run: Run, rows: Ints) -> Mask:
    return (rows >= 0) & ~np.isnan(run.theta).any(axis=1)


def _correlate(space: Space, run: Run, own: Ints, rows: Ints, places: dict[int, int]) -> Floats:
    """Return r by pair: that of its channels times that of the conditions; 0 for what is absent."""
    pairs, n = space.pairs, len(space.columns)
    here, there = np.array(list(places)), np.array(list(places.values()))
    sd = np.sqrt(run.variance[own])
    conditions, partner = np.zeros((len(space.units), n, n)), np.zeros(len(space.units))
    conditions[np.ix_(rows, here, here)] = (run.covariance[own] / outer(sd))[:, there][..., there]
    partner[rows] = run.partner_correlation[own]
    live = np.asarray(pairs.gather(conditions).any(axis=(2, 3)), float)
    mean = pairs.gather(conditions).sum(axis=1) / np.maximum(live.sum(axis=1), 1)[:, None, None]
    slots = np.where(np.eye(2), 1.0, pairs.gather(partner)[:, :1, None]) * outer(live)
    product = np.einsum("pab,pcd->pacbd", slots, mean).reshape(-1, 2 * n, 2 * n)
    return np.where(np.eye(2 * n), 1.0, MOST_CORRELATION * product)
