"""Decide from the markers alone which conditions the model holds."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Ints, Mask
from .._recording.checks import listing
from .._recording.grid import Grid
from .._recording.modulators import duration_correlation
from .._recording.trials import Trials
from .._response.design import Design, build_design
from .._response.shapes import Kernel
from .joint import SPARE_ROWS

SAME_NUMBER = 0.9  # the correlation from which a modulator is the duration by another name
DISTINCT = 1e-5  # the share of an effect's regressor that must be its own


@dataclass(frozen=True)
class Model:
    """What is asked of a fit.

    Attributes
    ----------
    trials : Trials
        The selected conditions, and then those that are only allowed for.
    n_selected : int
    unequal : array, shape (n_conditions,)
        Where each trial is modelled with its own duration.
    tmax : float
    kernel : Kernel
    chosen : bool
        Whether the user named the selected conditions.
    baseline : str or None
        An unselected condition that marks the rest between trials.
    notes : list of str
        What had to be changed.
    """

    trials: Trials
    n_selected: int
    unequal: Mask
    tmax: float
    kernel: Kernel
    chosen: bool
    baseline: str | None
    notes: list[str]

    @property
    def reported(self) -> Ints:
        """The effects that results hold: the selected conditions, their slopes, and the signals."""
        return np.r_[: self.n_selected, len(self.trials.names) : len(self.trials.effects)]

    def without(self, conditions: Ints, note: str) -> "Model":
        """Return the model with some conditions left out, and a note that names them at ``{}``."""
        keep = ~np.isin(np.arange(len(self.trials.names)), conditions)
        return replace(
            self,
            trials=self.trials.select(keep[self.trials.condition]),
            n_selected=int(keep[: self.n_selected].sum()),
            unequal=self.unequal[keep],
            notes=[*self.notes, note.format(listing(np.array(self.trials.names)[conditions]))],
        )


def settle_design(model: Model, grid: Grid) -> tuple[Model, Design]:
    """Return what can be fitted. Only conditions that the user cannot have meant are left out."""
    model = _leave_durations_to_slopes(model)
    while True:
        design = build_design(model.trials, grid, model.tmax, model.kernel, model.unequal)
        counts, same = np.bincount(model.trials.condition), _indistinct_effects(design)
        conditions = same[same < counts.size]
        others = conditions[conditions >= model.n_selected]
        strays = conditions[counts[conditions] == 1]
        if design.n_weights + SPARE_ROWS > grid.fresh.sum() and counts.size > model.n_selected:
            note = "There are too few data to allow for the markers {}, so they count as noise."
            model = model.without(np.arange(model.n_selected, counts.size), note)
        elif not same.size:
            return model, design
        elif others.size:
            note = "The markers {} cannot be told from other trials, so they are not in the model."
            notes, model = model.notes, model.without(others[-1:], note)
            if others.size == same.size:  # no result depends on which of them stays
                model = replace(model, notes=notes)
        elif strays.size and not model.chosen and strays.size < model.n_selected:
            note = "The one-off markers {} coincide or have no data after them, and were left out."
            model = model.without(strays, note)
        else:
            option = "event_id= or continuous=" if model.trials.signals else "event_id="
            raise ValueError(
                f"No data can separate {listing(np.array(model.trials.effects)[same])}: their "
                f"trials coincide, or have no data after them. Leave one out with {option}."
            )


def _leave_durations_to_slopes(model: Model) -> Model:
    """Give a condition equal durations if a modulator stands for them, or both would count it."""
    unequal, notes = model.unequal.copy(), list(model.notes)
    for slope in model.trials.slopes:
        if unequal[slope.condition] and duration_correlation(model.trials, slope) > SAME_NUMBER:
            unequal[slope.condition] = False
            notes.append(
                f"The values of {slope.name} follow the markers' durations, so those count as "
                "equal, and the slope holds their whole effect."
            )
    return replace(model, unequal=unequal, notes=notes)


def _indistinct_effects(design: Design) -> Ints:
    """Return effects whose responses no data could tell apart, even if their shapes were known."""
    usual = design.usual / np.maximum(np.linalg.norm(design.usual, axis=0), 1e-150)
    variances, mixtures = np.linalg.eigh(usual.T @ usual)
    return np.flatnonzero((np.abs(mixtures[:, 0]) > 0.05) & (variances[0] < DISTINCT))
