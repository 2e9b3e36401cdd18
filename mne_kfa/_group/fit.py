"""Combine the fits of many subjects."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.utils import logger

from .._recording.checks import check_type, listing, warn
from .._results.files import FileName
from .._results.results import HRResults, read_hr
from .covariates import check_list, read_covariates, read_subjects
from .formula import build_design
from .notes import describe_study
from .results import GroupResults
from .runs import Run, reduce_fit
from .study import assemble_study


@mne.verbose
def fit_group(
    fits: Iterable[HRResults | FileName],
    *,
    subjects: Iterable[Any] | None = None,
    covariates: pd.DataFrame | Mapping[str, Any] | None = None,
    formula: str | None = None,
    verbose: Any = None,
) -> GroupResults:
    """Test responses across subjects, with random effects that weight each by its precision.

    Channels and conditions are matched by name. A subject counts wherever it has a result that is
    not marked bad. See :doc:`/methods/group`.

    Parameters
    ----------
    fits : iterable of HRResults or path-like
        Results of :func:`fit_hr`, or their files. They are read one at a time and only a summary
        is kept, so a generator or a list of paths needs little memory.
    subjects : list | None
        The subject of each fit. A subject's runs are averaged by precision and count once.
        By default each fit is one subject.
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
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    group : GroupResults
        Tables, contrasts, waveforms and plots.

    See Also
    --------
    fit_hr, read_hr
    """
    labels = read_subjects(subjects)
    runs = _read_runs(fits)
    owners, names = _number_subjects(labels, len(runs))
    table = read_covariates(covariates, names.tolist(), named=labels is not None)
    design, complete = build_design(formula, table)
    notes = []
    if lacking := listing(names[~complete]):
        notes.append(warn(f"These subjects lack a covariate, and were left out: {lacking}."))
    kept = np.flatnonzero(complete[owners])
    study = assemble_study([runs[i] for i in kept], np.cumsum(complete)[owners[kept]] - 1)
    notes += describe_study(study, names[complete].tolist())
    logger.info(f"Combined {kept.size} fits of {complete.sum()} subjects.")
    return GroupResults(study, design, names[complete].tolist(), notes)


def _read_runs(fits: Iterable[HRResults | FileName]) -> list[Run]:
    check_list("fits", fits, "a list of HRResults or of paths")
    return list(map(_read_run, fits))


def _read_run(fit: HRResults | FileName) -> Run:
    check_type("Each of fits", fit, (HRResults, str, os.PathLike), "a result of fit_hr or its file")
    return reduce_fit((fit if isinstance(fit, HRResults) else read_hr(fit))._state)


def _number_subjects(labels: list[str] | None, n_fits: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each fit's subject as an index, and the subjects' names in order of appearance."""
    if labels is not None and len(labels) != n_fits:
        raise ValueError(f"subjects has {len(labels)} labels for {n_fits} fits. Give one for each.")
    owners, names = pd.factorize(np.array(labels or list(map(str, range(n_fits))), object))
    if len(names) < 2:
        raise ValueError(
            f"A group needs at least two subjects, not {len(names)}. For one recording, use the "
            "fit's own to_dataframe()."
        )
    return owners, names
