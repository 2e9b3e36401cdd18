"""Decide what the model holds: which conditions, and for how long. Then fit it."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats, Ints, Mask
from .._recording.checks import listing
from .._recording.grid import Grid
from .._recording.modulators import duration_correlation
from .._recording.recording import Recording
from .._recording.trials import Trials
from .._response.design.overlap import indistinct_effects
from .._response.design.regressors import Design, build_design
from .._response.design.span import find_durations, lacks_constant_part
from .joint import JointFit, fit_jointly, working_grid

SAME_NUMBER = 0.9  # the correlation from which a modulator is the duration by another name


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
    grid, model = working_grid(recording), _leave_durations_to_slopes(model)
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
    if model.unequal.any():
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


def _equalise_durations(
    recording: Recording, grid: Grid, model: Model, joint: JointFit
) -> tuple[Model, JointFit]:
    """Give one response to all trials of a condition, if that fits better than their durations."""
    plain = joint
    if model.trials.slopes:  # they could take up the misfit
        bare = replace(model, trials=replace(model.trials, slopes=[]))
        plain = fit_jointly(recording, grid, _design(bare, grid))
    alike = model.unequal.copy()
    for k in np.flatnonzero(alike).tolist():
        alike[k] = lacks_constant_part(plain.evidence, plain.design, model.trials, k, plain.counts)
    if not alike.any():
        return model, joint
    equal = replace(model, unequal=model.unequal & ~alike)
    try:
        other = fit_jointly(recording, grid, _design(equal, grid))
    except (ValueError, MemoryError):
        return model, joint
    if (
        other.rows.size < joint.rows.size
        or indistinct_effects(other.design).size
        or joint.counts @ (other.misfit[np.isin(other.rows, joint.rows)] - joint.misfit) > 0
    ):
        return model, joint
    outcome = ", so the fit gives every trial the same response"
    if model.kernel is None:
        model, joint = equal, other
    else:  # a fixed shape repeats an ordinary GLM, which follows the markers
        outcome = " as the fit assumes, so theta is distorted"
    note = (
        f"The markers of {listing(np.array(model.trials.names)[alike])} differ in duration, and "
        f"the responses do not grow with it{outcome}. Correct any wrong or missing durations, or "
        "test their effect with modulators=."
    )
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
