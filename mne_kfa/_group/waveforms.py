"""A group's waveforms, from each subject's unshrunk one, and their test by clusters."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.special import stdtrit

from .._arrays import Floats, Mask, one_blas_thread, zero_nan
from .._recording.channels import distances, pair_of
from .._recording.checks import check_names, check_type, listing
from .._results.base import Query
from .._results.pooling import pool
from .._results.sites import Site, UntestableError, optode_numbers
from .._results.waveforms import widening
from .effects import fit_random_effects
from .permutation import fit_under_null, null_residuals
from .sandwich import Sandwich, sandwich
from .study import GroupState

RATE = 2.0  # Hz at which the curves are tested; they change over seconds
THRESHOLD = 0.05  # the p-value below which a channel and time joins a cluster, by default
DTYPES = {"Chroma": object, "ch_names": object, "tmin": float, "tmax": float, "mass": float}

Neighbours = Mapping[str, Any] | None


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
    amplitudes = study.amplitudes()
    for label, weights in query.contrasts.items():
        pooled = pool(amplitudes, weights[None], query.sites)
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


@one_blas_thread()
def cluster_table(
    state: GroupState, term: str, query: Query, neighbours: Neighbours, threshold: float
) -> pd.DataFrame:
    """Return a row for each cluster of the query's one contrast, the most significant first."""
    study, design = state.study, state.design
    ((label, contrast),) = query.contrasts.items()
    start, stop = query.window or (0, study.times[-1])
    times = np.arange(max(np.ceil(start * RATE), 1), np.floor(stop * RATE) + 1) / RATE
    if not times.size:
        raise ValueError(f"window must span at least {1 / RATE:g} s for a cluster test. Widen it.")
    adjacent = _adjacency(query.sites, study.info, neighbours)
    pooled = pool(study.amplitudes(), contrast[None], query.sites)
    test, reduced = fit_under_null(
        pooled.value, pooled.variance, design, design.combinations([term])
    )
    if not test.valid.any():
        raise UntestableError(f"Too few subjects have {label!r} for a test. See the group's notes.")
    curves = pooled.curves(query.sites, study.responses(contrast, times))
    df = test.estimate(pooled.value).df
    # Channels differ in their degrees of freedom, so each t is rescaled to one critical value.
    critical = stdtrit(df, 1 - threshold / 2)
    level = float(np.nanmin(critical))
    present = test.model.present.sum(axis=0) > 0
    residuals = null_residuals(test, reduced, curves)[:, present]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No clusters found")
        t, clusters, p_values, _ = mne.stats.permutation_cluster_1samp_test(
            np.ascontiguousarray(residuals.transpose(1, 0, 2)),
            threshold=level,
            n_permutations=query.correction.n_permutations,
            stat_fun=_t_statistic(test, present, residuals, zero_nan(level / critical)),
            adjacency=mne.stats.combine_adjacency(coo_array(adjacent * 1.0), times.size),
            buffer_size=None,
            rng=np.random.default_rng(query.correction.seed),
        )
    rows = []
    for at, when in clusters:
        names, mass = [query.sites[i].name for i in np.unique(at)], t[at, when].sum() / RATE
        rows.append((query.sites[at[0]].chroma, names, times[when.min()], times[when.max()], mass))
    table = pd.DataFrame(rows, columns=list(DTYPES)).astype(DTYPES).assign(p_corrected=p_values)
    table.insert(0, "term", term)
    table.insert(0, "Condition", label)
    return table.sort_values("mass", key=np.abs, ascending=False, ignore_index=True)


def _t_statistic(
    test: Sandwich, present: Mask, residuals: Floats, scale: Floats
) -> Callable[[Floats], Floats]:
    """Return the sandwich's t as a function of flipped residuals z, (n_subjects, n_tests).

    With U the design's basis, A the loads and b = U'z, the variance is z'Az - 2 b'U'Az + b'U'AUb.
    Flips leave the first term alone, so each costs one product.
    """
    basis, loads = test.model.left[:, present], test.loads[:, present, 0]
    size = basis.shape[2]
    readout = np.concatenate([basis, loads * basis, test.influence[:, present]], axis=2).mT.copy()
    squares, gram = np.sum(loads * residuals**2, axis=1), basis.mT @ (loads * basis)

    def statistic(flipped: Floats) -> Floats:
        sums = readout @ flipped.reshape(len(flipped), len(basis), -1).transpose(1, 0, 2)
        fitted, loaded = sums[:, :size], sums[:, size:-1]
        variance = squares + np.sum(fitted * (gram @ fitted - 2 * loaded), axis=1)
        se = np.sqrt(np.where(variance > 0, variance, np.inf))
        return (scale[:, None] * sums[:, -1] / se).ravel()

    return statistic


def _adjacency(sites: list[Site], info: mne.Info, neighbours: Neighbours) -> Mask:
    """Tell which sites are neighbours. Chromophores never are, and regions only if given so."""
    names = np.array([site.pair or site.name for site in sites])
    if neighbours is not None:
        known = {*names.tolist(), *map(pair_of, info.ch_names)}
        near = _read_neighbours(neighbours, names, known if sites[0].pair else set(names.tolist()))
    elif sites[0].pair:
        near = _nearby(sites, info)
    else:
        near = np.eye(len(sites), dtype=bool)
    chromas = np.array([site.chroma for site in sites])
    return (near | near.T | (names[:, None] == names)) & (chromas[:, None] == chromas)


def _nearby(sites: list[Site], info: mne.Info) -> Mask:
    """Join pairs that share an optode, or whose midpoints are closer than a pair is wide."""
    optodes = optode_numbers(sites)
    near = (optodes[:, None] == optodes).any(axis=2)
    picks = np.array([site.picks[0] for site in sites])
    widths = distances(info, picks)
    ends = np.array([info["chs"][i]["loc"][3:9] for i in picks])
    middles = (ends[:, :3] + ends[:, 3:]) / 2
    return near | (
        np.linalg.norm(middles[:, None] - middles, axis=2) < np.minimum.outer(widths, widths)
    )


def _read_neighbours(neighbours: Any, names: np.ndarray, known: set[str]) -> Mask:
    check_type("neighbours", neighbours, Mapping, 'a dict such as {"S1_D1": ["S2_D1", "S2_D2"]}')
    near = np.zeros((names.size, names.size), bool)
    for name, others in neighbours.items():
        others = check_names("Each value of neighbours", others)
        if unknown := listing(each for each in [name, *others] if each not in known):
            raise ValueError(
                f"neighbours names {unknown}, which the test does not hold. Use names such as "
                f"{names[0]}."
            )
        near |= np.outer(names == name, np.isin(names, others))
    return near
