"""A group's curves, from each subject's unshrunk one."""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats, one_blas_thread
from .._results.base import Query
from .._results.pooling import pool
from .._results.waveforms import widening
from .effects import fit_random_effects
from .sandwich import sandwich
from .study import GroupState


class Waveform(NamedTuple):
    """A term's curves, (n_sites, n_times), and the subjects', (n_subjects, n_sites, n_times)."""

    mean: Floats
    sd: Floats
    subjects: Floats
    nave: int


@one_blas_thread()
def group_waveforms(state: GroupState, term: str, query: Query, band: str) -> dict[str, Waveform]:
    """Return each contrast's curves. A subject has one weight for the whole of its own."""
    study, design, waveforms = state.study, state.design, {}
    for label, weights in query.contrasts.items():
        pooled = pool(study.amplitudes(), weights[None], query.sites)
        model = fit_random_effects(pooled.value, pooled.variance, design.matrix)
        test = sandwich(model, design.combinations([term]))
        curves = pooled.curves(query.sites, study.responses(weights, study.times))
        mean, se, df = test.estimate(curves)
        errors = np.sqrt(test.loads[..., 0]) * model.whiten(curves)[1]
        if study.n_subjects == 1:  # a region's errors count as going together, their bound
            sd = pooled.curves(query.sites, study.curve_errors(weights, study.times)[:, None])
            mean, se = (np.where(model.present, each[:, 0], np.nan) for each in (curves, sd))
            df = np.full(len(mean), study.df)
            errors = np.tile(study.placed[0].run.curves[0].at(study.times).T, (len(mean), 1, 1))
        se *= widening(df, errors if band == "simultaneous" else None)[:, None]
        subjects = np.where(model.present[..., None], curves, np.nan).swapaxes(0, 1)
        waveforms[label] = Waveform(mean, se, subjects, max(model.present.any(axis=0).sum(), 1))
    return waveforms
