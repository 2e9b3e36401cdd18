"""Decide what the model holds: which conditions, and for how long. Then fit it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats, Ints, Mask
from .._recording.checks import listing
from .._recording.grid import Grid
from .._recording.recording import Recording
from .._recording.trials import Trials
from .._response.design.overlap import indistinct_effects
from .._response.design.regressors import Design, build_design
from .._response.design.span import find_durations, ignores_durations
from .joint import JointFit, fit_jointly, working_grid


@dataclass(frozen=True)
class Model:
    """What is asked of a fit.

    Attributes
    ----------
    trials : Trials
        The selected conditions, and then those that are only allowed for.
    n_selected : int
    lasting : array, shape (n_conditions,)
        The stimuli's durations as modelled.
    unequal : array, shape (n_conditions,)
        Where each trial is modelled with its own duration instead.
    tmax : float
    kernel : array or None
        A fixed shape.
    chosen : bool
        Whether the user named the selected conditions.
    baseline : str or None
        An unselected condition that fills the pauses, so that no stimulus can last longer.
    notes : list of str
        What had to be changed.
    """

    trials: Trials
    n_selected: int
    lasting: Floats
    unequal: Mask
    tmax: float
    kernel: Floats | None
    chosen: bool
    baseline: str | None
    notes: list[str]

    @property
    def reported(self) -> Ints:
        """The effects that results hold: the selected conditions, and their slopes."""
        slopes = len(self.trials.names) + np.arange(len(self.trials.slopes))
        return np.r_[np.arange(self.n_selected), slopes]

    def without(self, conditions: Ints, note: str) -> "Model":
        """Return the model with some conditions left out, and a note that names them at ``{}``."""
        keep = ~np.isin(np.arange(len(self.trials.names)), conditions)
        return replace(
            self,
            trials=self.trials.select(keep[self.trials.condition]),
            n_selected=int(keep[: self.n_selected].sum()),
            lasting=self.lasting[keep],
            unequal=self.unequal[keep],
            notes=[*self.notes, note.format(listing(np.array(self.trials.names)[conditions]))],
        )


def fit_model(recording: Recording, model: Model) -> tuple[Model, JointFit]:
    """Fit, and fit again for as long as the data ask for other durations."""
    grid = working_grid(recording)
    try:
        model, joint = _fit_distinct(recording, grid, model)
    except (ValueError, MemoryError):
        others = np.arange(model.n_selected, len(model.trials.names))
        if not others.size:
            raise
        note = (
            "There are too few data to allow for the markers {}, so their responses count as noise."
        )
        model, joint = _fit_distinct(recording, grid, model.without(others, note))
    model, joint = _equalise_durations(recording, grid, model, joint)
    for _ in range(len(model.trials.names) * (model.baseline is None)):
        lasting = find_durations(
            joint.evidence,
            joint.design,
            model.trials,
            model.lasting,
            joint.counts,
            model.n_selected,
        )
        if lasting is None:
            break
        try:
            model, joint = _fit_distinct(recording, grid, replace(model, lasting=lasting))
        except (ValueError, MemoryError):
            note = "The responses outlast the model, and there are too few data for a longer one."
            return replace(model, notes=[*model.notes, note]), joint
    return model, joint


def _equalise_durations(
    recording: Recording, grid: Grid, model: Model, joint: JointFit
) -> tuple[Model, JointFit]:
    """Give one response to all trials of a condition whose unequal durations have no effect."""
    alike = np.zeros_like(model.unequal)
    for k in np.flatnonzero(model.unequal).tolist():
        alike[k] = ignores_durations(joint.evidence, joint.design, model.trials, k, joint.counts)
    if not alike.any():
        return model, joint
    names = listing(np.array(model.trials.names)[alike])
    found = f"The markers of {names} differ in duration, and the responses do not grow with it"
    remedy = "Correct any wrong or missing durations, or test their effect with modulators=."
    if model.kernel is None:  # a fixed shape repeats an ordinary GLM, which follows the markers
        note = f"{found}, so the fit gives every trial the same response. {remedy}"
        equal = replace(model, unequal=model.unequal & ~alike, notes=[*model.notes, note])
        with suppress(ValueError, MemoryError):
            return _fit_distinct(recording, grid, equal)
    note = f"{found} as the fit assumes, so theta is distorted. {remedy}"
    return replace(model, notes=[*model.notes, note]), joint


def _fit_distinct(recording: Recording, grid: Grid, model: Model) -> tuple[Model, JointFit]:
    """Fit what can be told apart. Only conditions that the user cannot have meant are left out."""
    design = _design(model, grid)
    while (same := indistinct_effects(design)).size:
        counts = np.bincount(model.trials.condition)
        conditions = same[same < counts.size]
        others, strays = (
            conditions[conditions >= model.n_selected],
            conditions[counts[conditions] == 1],
        )
        if others.size:
            note = "The markers {} cannot be told from other trials, so they are not in the model."
            notes, model = model.notes, model.without(others[-1:], note)
            if others.size == same.size:  # no result depends on which of them stays
                model = replace(model, notes=notes)
        elif strays.size and not model.chosen and strays.size < model.n_selected:
            note = "The one-off markers {} coincide or have no data after them, and were left out."
            model = model.without(strays, note)
        else:
            raise ValueError(
                f"No data can separate {listing(np.array(model.trials.effects)[same])}: their "
                "trials coincide, or have no data after them. Leave one out with event_id=."
            )
        design = _design(model, grid)
    return model, fit_jointly(recording, grid, design)


def _design(model: Model, grid: Grid) -> Design:
    return build_design(model.trials, grid, model.tmax, model.lasting, model.kernel, model.unequal)
