"""Combine the fits of many subjects."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd
from mne.utils import logger

from .._recording.checks import check_count, listing, warn
from .._response.shapes import OWN, Shape
from .._results.files import FileName
from .._results.results import HRResults, fit_state
from .covariates import People, check_list, read_covariates, read_subjects, read_within
from .formula import INTERCEPT, build_design, find_missing, mean_design
from .montage import check_montages
from .names import note_shared_subjects
from .notes import describe_codes, describe_study
from .results import GroupResults
from .runs import Run, along_one_shape, reduce_fit
from .study import GroupState, assemble_study


@mne.verbose
def fit_group(
    fits: Iterable[HRResults | FileName],
    *,
    subjects: Iterable[Any] | None = None,
    within: Iterable[Any] | None = None,
    covariates: pd.DataFrame | Mapping[str, Any] | None = None,
    formula: str | None = None,
    shape: Shape | None = None,
    min_trials: int = 0,
    verbose: Any = None,
) -> GroupResults:
    """Test responses across subjects, with random effects that weight each by its precision.

    Channels and conditions are matched by name. A subject counts wherever it has a result that is
    not marked bad. Fits whose positions show different montages are refused. See
    :doc:`/methods/group`.

    Parameters
    ----------
    fits : iterable of HRResults or path-like
        Results of :func:`fit_hr`, or their files. They are read one at a time and only a summary
        is kept, so a generator or a list of paths needs little memory.
    subjects : list | None
        The subject of each fit. A subject's runs are averaged, and count once.
        By default each fit is one subject, with a warning if the files' names say otherwise. If
        all are one subject's, the runs are pooled, and the result holds for that person only.
    within : list | None
        A label for each fit, such as its session. Condition ``"A"`` becomes ``"A/before"`` and
        ``"A/after"``, to be compared within subjects. For several factors give tuples, which are
        joined by ``/``. A subject who lacks a label counts in every test that does not need it.
    covariates : pandas.DataFrame | dict | None
        A row for each subject. With ``subjects``, rows are matched by a column called ``subject``,
        ``participant_id``, ``participant``, ``subject_id`` or ``id``, or else by the index.
        Without, they are in the order of ``fits``. A subject with a missing value that the formula
        needs is left out, with a warning.
    formula : str | None
        The right-hand side of a statsmodels formula, such as ``"group + center(age)"``. By default
        the sum of all the covariates. It may call ``C``, ``Treatment``, ``Sum``, ``I``, ``center``,
        ``standardize``, ``scale``, ``log`` and ``sqrt``, and no other code. Columns may have any
        name, written as it is or in backticks.
    shape : float | "own" | "spm" | "glover" | callable | array | None
        What ``theta`` is measured along. ``"own"`` is the shape that each group favours, in each
        condition and channel, and the errors allow for that choice. The others state one, as in
        :func:`fit_hr`; ``5.3`` is its default. By default it is the fits' own ``theta`` if any was
        given a shape or all are one person's, and otherwise ``"own"``.
    min_trials : int
        The usable trials that a subject needs of a condition, over all its runs, to count for it.
        A subject who has enough of none is left out. Both get a warning.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    group : GroupResults
        Tables, contrasts, waveforms and plots.

    See Also
    --------
    fit_hr, read_hr

    Examples
    --------
    >>> group = kfa.fit_group(
    ...     paths, subjects=["01", "01", "02", "02", "03"], within=["pre", "post"] * 2 + ["pre"]
    ... )  # doctest: +SKIP
    >>> group.contrast("tap/post - tap/pre", correction="permutation")  # doctest: +SKIP
    """
    labels = read_subjects(subjects)
    sessions = read_within(within, labels)
    check_list("fits", fits, "a list of HRResults or of paths")
    inputs = list(map(_read_input, fits))
    owners, names = _number_subjects(labels, len(inputs))
    table = read_covariates(covariates, names.tolist(), named=labels is not None)
    levels: dict[str, tuple[str, str]] = {}
    runs = [each.run for each in inputs]
    if sessions is not None:
        runs = [_label_run(run, label, levels) for run, label in zip(runs, sessions, strict=True)]
    runs, notes = _with_enough_trials(runs, names[owners], check_count("min_trials", min_trials))
    used = np.array([bool(run.conditions) for run in runs])
    joins = np.bincount(owners, used) > 0
    if used.sum() < 2 or joins.sum() < min(len(names), 2):
        raise ValueError(f"Too few subjects or runs have {min_trials} trials. Lower min_trials.")
    names, table, owners = names[joins], table[joins], np.cumsum(joins)[owners] - 1
    if len(names) > 1:
        design, complete = build_design(formula, table)
    elif covariates is None and formula is None:
        design, complete = mean_design(1, INTERCEPT), np.ones(1, bool)
    else:
        raise ValueError("covariates and formula need at least two subjects. Leave them out.")
    notes += describe_codes(design, table[complete])
    if labels is None:
        notes += note_shared_subjects([i.file for i in inputs], [i.identity for i in inputs])
    if lacking := listing(names[~complete]):
        empty = listing(repr(name) for name in design.columns if find_missing(table)[name].any())
        notes.append(
            warn(f"These subjects lack a covariate ({empty}), and were left out: {lacking}.")
        )

    kept = np.flatnonzero(complete[owners] & used)
    runs, strays = check_montages(
        [runs[i] for i in kept],
        [inputs[i].file or f"fit {i}" + (f" ({labels[i]})" if labels else "") for i in kept],
    )
    levels = {name: levels[name] for run in runs for name in run.conditions if levels}
    own = isinstance(shape, str) and shape == OWN
    if not (own or shape is None):
        runs = along_one_shape(runs, shape)
    learns = own or (shape is None and not any(run.has_fixed_shape for run in runs))
    if len(names) == 1:
        if own:
            raise ValueError('One person says too little of a shape. Pass shape="own" to fit_hr.')
        learns = False
        notes.append(warn(f"All fits are of {names[0]}, so the result holds for that person only."))
    study = assemble_study(runs, np.cumsum(complete)[owners[kept]] - 1, design.strata, learns)
    people = People(names[complete].tolist(), table[complete].reset_index(drop=True), levels)
    notes += strays + describe_study(study, people.names)
    logger.info(f"Combined {kept.size} fits of {complete.sum()} subjects.")
    return GroupResults(GroupState(study, design, people, notes))


class _Input(NamedTuple):
    """A fit's summary, with its file's name and its ``info``'s name for the subject, if any."""

    run: Run
    file: str | None
    identity: str | None


def _read_input(fit: HRResults | FileName) -> _Input:
    state = fit_state(fit, "Each of fits")
    file = None if isinstance(fit, HRResults) else Path(fit).name
    return _Input(reduce_fit(state), file, (state.info["subject_info"] or {}).get("his_id"))


def _label_run(run: Run, label: str, levels: dict[str, tuple[str, str]]) -> Run:
    """Add the label to the run's conditions, and keep each new name's parts in ``levels``."""
    for name in run.conditions:
        if levels.setdefault(f"{name}/{label}", (name, label)) != (name, label):
            raise ValueError(
                f"Two conditions would both be called {name}/{label}. Change a label in within."
            )
    return replace(run, conditions=[f"{name}/{label}" for name in run.conditions])


def _with_enough_trials(
    runs: list[Run], owners: np.ndarray, least: int
) -> tuple[list[Run], list[str]]:
    """Take from the runs each condition of which their subject has too few trials, with a note."""
    totals: defaultdict[tuple[str, str], float] = defaultdict(float)
    for run, owner in zip(runs, owners, strict=True):
        for name, count in zip(run.conditions, run.n_trials, strict=True):
            totals[owner, name] += count
    few = [f"{owner} ({n:g} of {name})" for (owner, name), n in totals.items() if n < least]
    if not few:
        return runs, []
    runs = [
        run.select(np.flatnonzero([totals[owner, name] >= least for name in run.conditions]))
        for run, owner in zip(runs, owners, strict=True)
    ]
    note = f"Fewer than {least} usable trials, so left out for that condition: {listing(few, 200)}."
    return runs, [warn(note)]


def _number_subjects(labels: list[str] | None, n_fits: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each fit's subject as an index, and the subjects' names in order of appearance."""
    if labels is not None and len(labels) != n_fits:
        raise ValueError(f"subjects has {len(labels)} labels for {n_fits} fits. Give one for each.")
    owners, names = pd.factorize(np.array(labels or list(map(str, range(n_fits))), object))
    if n_fits < 2:
        raise ValueError(
            f"A group needs at least two subjects or runs, not {n_fits}. For one recording, use "
            "the fit's own to_dataframe()."
        )
    return owners, names
