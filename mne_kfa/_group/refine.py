"""Give one fit the prior that its study has learnt."""

from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Floats, Mask, one_blas_thread
from .._recording.channels import marked_bad
from .._recording.checks import listing, warn
from .._results.files import FileName
from .._results.results import HRResults, fit_state
from .._results.state import FitState
from .._settings import BRIEF
from .formula import mean_design
from .membership import design_row, place_run, standardise
from .prior import NEWCOMER, StudyPrior
from .runs import reduce_fit
from .study import GroupState, Placed

FEWEST = 3  # other subjects; fewer cannot show how people differ
LONGER = 1.25  # times the study's longest trials, or under its shortest, that evoke another curve
REFINED = "The curves and their bands were refined"


class Refiner:
    """Refines fits, and keeps the priors that it learns on the way."""

    def __init__(self, group: GroupState) -> None:
        self._study, self._design, self._people, _ = group
        self._priors: dict[tuple[tuple[int, ...], int], StudyPrior] = {}

    def refine(
        self, fit: HRResults | FileName, subject: Any, within: Any, covariates: Any
    ) -> HRResults:
        """Return a copy of the fit with another posterior."""
        state = _read_unrefined(fit)
        placed = place_run(self._study, self._people, reduce_fit(state), subject, within)
        self._check_shared(placed)
        regressors, x, notes = self._regressors(placed.subject, covariates)
        others = self._count_others(placed) * ~marked_bad(state.info)[:, None]
        placed = placed._replace(columns=np.where(others.any(axis=0), placed.columns, -1))

        mean, covariance = state.channels.mean.copy(), state.channels.covariance.copy()
        borrowed = np.zeros(others.shape)
        with one_blas_thread():
            for columns in self._batches:
                if not np.isin(placed.columns, columns).any():
                    continue
                if (key := (columns, x.size)) not in self._priors:
                    self._priors[key] = StudyPrior(self._study, columns, regressors)
                for k, found in self._priors[key].refine(placed, x, state.channels, others).items():
                    mean[:, k], covariance[:, k], borrowed[:, k] = found

        n_others = self._study.n_subjects - (placed.subject != NEWCOMER)
        notes += _describe(state, others > 0, borrowed, n_others)
        channels = replace(deepcopy(state.channels), mean=mean, covariance=covariance)
        return HRResults(
            replace(state, info=state.info.copy(), channels=channels, notes=state.notes + notes)
        )

    @cached_property
    def _batches(self) -> list[tuple[int, ...]]:
        """The conditions that share a prior: those of one session and one duration."""
        levels = self._people.levels
        batches: dict[tuple[str, float], tuple[int, ...]] = {}
        durations = np.round(np.nanmedian(self._holdings[1], axis=0))
        for column, name in enumerate(self._study.conditions):
            key = levels[name][1] if levels else "", durations[column]
            batches[key] = (*batches.get(key, ()), column)
        return list(batches.values())

    @cached_property
    def _holdings(self) -> tuple[Mask, Floats]:
        """Which subject has which channel and condition, and each one's durations, NaN if none."""
        study = self._study
        has = np.zeros((study.n_subjects, study.info["nchan"], len(study.conditions)), bool)
        durations = np.full((len(study.placed), len(study.conditions)), np.nan)
        for i, (run, subject, rows, columns) in enumerate(study.placed):
            has[subject, rows[:, None], columns] |= ~np.isnan(run.theta)
            durations[i, columns] = np.maximum(run.lasting, BRIEF)
        return has, durations

    def _count_others(self, placed: Placed) -> Floats:
        """Count the other subjects behind each channel and condition; 0 where they cannot help."""
        (has, durations), (run, subject, rows, columns) = self._holdings, placed
        counts = has[np.arange(len(has)) != subject].sum(axis=0)
        counts[marked_bad(self._study.info)] = 0
        theirs = durations[[each.subject != subject for each in self._study.placed]][:, columns]
        own = np.maximum(run.lasting, BRIEF)
        alike = np.any(own <= LONGER * theirs, axis=0) & np.any(theirs <= LONGER * own, axis=0)
        counts = counts[np.ix_(rows, columns)] * np.outer(rows >= 0, alike & (columns >= 0))
        return np.where((counts >= FEWEST) & ~np.isnan(run.theta), counts, 0.0)

    def _check_shared(self, placed: Placed) -> None:
        run, study = placed.run, self._study
        for what, found, own, known in (
            ("channels", placed.rows, run.ch_names, study.info.ch_names),
            ("conditions", placed.columns, run.conditions, study.conditions),
        ):
            if np.all(found < 0):
                raise ValueError(
                    f"The group has none of this fit's {what} ({listing(own, 4)}); its own are "
                    f"{listing(known, 4)}. Name them alike, and fit again."
                )

    def _regressors(self, subject: int, covariates: Any) -> tuple[Floats, Floats, list[str]]:
        """Return the subjects' regressors and this person's, with a note if those are unknown."""
        design, notes = self._design, []
        if subject != NEWCOMER:
            if covariates is not None:
                raise ValueError(
                    f"This fit is of subject {self._people.names[subject]}, whose covariates the "
                    "group has. Give covariates only for a new person."
                )
            row = design.matrix[subject]
        elif covariates is not None:
            row = design_row(design, self._people, covariates)
        else:
            if design.columns:
                notes.append(
                    f"This person's {listing(design.columns)} was not given in covariates=, so the "
                    "prior is that of all subjects together."
                )
            design, row = mean_design(self._study.n_subjects), np.ones(1)
        return *standardise(design, row), notes


def _read_unrefined(fit: HRResults | FileName) -> FitState:
    state = fit_state(fit)
    if any(note.startswith(REFINED) for note in state.notes):
        raise ValueError(
            "This fit has been refined already, and would borrow from a study twice. Refine the "
            "fit that fit_hr gave."
        )
    return state


def _describe(state: FitState, helped: Mask, borrowed: Floats, n_others: int) -> list[str]:
    """Say what was refined, and what was not."""
    needs = f"{FEWEST} other subjects who have it, unmarked and with trials of a like duration"
    if not helped.any():
        return [warn(f"The curves are the fit's own: to refine a response needs {needs}.")]
    notes = [
        f"{REFINED} with the prior of {n_others} other subjects, which has "
        f"{borrowed[helped].mean():.0%} of the weight beside the fit's own. They lean toward the "
        "study, so do not test them, or their peaks, across subjects. theta and the tests are "
        "unchanged."
    ]
    lacking = ~helped[:, helped.any(axis=0)].all(axis=1) & ~np.isnan(state.channels.df)
    kept = [*np.array(state.effects)[~helped.any(axis=0)], *np.array(state.info.ch_names)[lacking]]
    if kept:
        notes.append(f"Not refined: {listing(kept, 12)}. A response needs {needs}.")
    return notes
