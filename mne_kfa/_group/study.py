"""Runs aligned by the names of their channels and conditions, and averaged within subjects."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import mne
import numpy as np

from .._arrays import Floats, Ints, Mask, diagonal, one_blas_thread, outer, zero_nan
from .._recording.channels import chromas, marked_bad, pair_of
from .._recording.checks import check_memory
from .._recording.positions import HEAD, UNSTATED, in_head_frame
from .._response.curves import STEP
from .._results.pooling import Amplitudes, parts_of
from .._results.unshrunk import Window
from .covariates import People
from .formula import INTERCEPT, GroupDesign, mean_design
from .runs import Run
from .shapes import SMALLEST_GROUP, Learnt, Part, learn_shapes

RUN_VARIATION = 0.5  # the SD of a person's amplitude between runs, as a share of its mean


class Placed(NamedTuple):
    """A run with its place in the study."""

    run: Run
    subject: int
    rows: Ints
    columns: Ints


@dataclass(frozen=True)
class Study:
    """The subjects' runs, over all the channels and conditions that any of them has.

    ``strata`` numbers each subject's group. With ``learns``, ``theta`` is read along each group's
    own shapes, and otherwise it is the runs'.
    """

    info: mne.Info
    times: Floats
    conditions: list[str]
    n_subjects: int
    placed: list[Placed]
    strata: Ints
    learns: bool

    def amplitudes(self, window: Window | None = None, *, levelled: bool = True) -> Amplitudes:
        """Average each subject's runs, condition by condition.

        A ``levelled`` covariance is for weights: the part that grows with a subject's amplitude is
        the median subject's, or the weakest responses would count most. A channel that the user
        has marked bad in the group's ``info`` is NaN.
        """
        estimates = [placed.run.amplitudes(window) for placed in self.placed]
        shares, present = self._shares(estimates)
        theta = np.where(present, 0.0, np.nan)
        spreads = np.zeros((3, *theta.shape, len(self.conditions)))  # the covariance and its parts
        each = zip(self.placed, estimates, shares, strict=True)
        for (_, subject, rows, columns), (own, covariance, parts), share in each:
            theta[rows[:, None], subject, columns] += share * zero_nan(own)
            spreads[:, rows[:, None, None], subject, columns[:, None], columns] += (
                share[:, :, None] * zero_nan(np.array([covariance, *parts])) * share[:, None]
            )
        if self.learns and window is None:
            theta, noise = self._learnt.theta.copy(), diagonal(spreads[1])
            spreads *= outer(np.sqrt(self._learnt.noise / np.where(noise > 0, noise, np.inf)))
        if levelled:
            noise, rest = np.where(present, diagonal(spreads[1:]), np.nan)
            typical = np.ma.median(np.ma.masked_invalid(rest), axis=1, keepdims=True).filled(0)
            scale = zero_nan(np.sqrt((noise + typical) / (noise + rest)))
            spreads[0] *= outer(scale)
        theta[marked_bad(self.info)] = np.nan
        return Amplitudes(theta, spreads[0], spreads[1:], self._correlate)

    def latencies(self) -> Amplitudes:
        """Return the times of the peaks, in the place of amplitudes. Subjects count alike."""
        latency = self._learnt.latency.copy()
        latency[marked_bad(self.info)] = np.nan
        covariance = np.broadcast_to(
            STEP**2 * np.eye(len(self.conditions)), (*latency.shape, len(self.conditions))
        )
        return Amplitudes(latency, covariance, parts_of(covariance, None), self._correlate)

    @cached_property
    def _learnt(self) -> Learnt:
        """Each group's pseudo-values, (n_channels, n_subjects, n_conditions)."""
        shape = self.info["nchan"], self.n_subjects, len(self.conditions)
        found = Learnt(np.full(shape, np.nan), np.zeros(shape), np.full(shape, np.nan))
        strata = self.strata * (np.bincount(self.strata).min() >= SMALLEST_GROUP)
        cells: dict[tuple[int, int], dict[int, list[Part]]] = {}
        for (run, subject, rows, columns), share in zip(self.placed, self._run_shares, strict=True):
            for k, column in enumerate(columns):
                parts = cells.setdefault((strata[subject], column), {}).setdefault(subject, [])
                parts.append(Part(run, k, rows, share[:, k]))
        with one_blas_thread():
            for (_, column), subjects in cells.items():
                learnt = learn_shapes(list(subjects.values()), shape[0])
                for whole, part in zip(found, learnt, strict=True):
                    whole[:, list(subjects), column] = part
        return found

    @cached_property
    def _run_shares(self) -> list[Floats]:
        return self._shares([placed.run.amplitudes(None) for placed in self.placed])[0]

    @property
    def df(self) -> float:
        """The degrees of freedom of all the runs' errors together."""
        return float(sum(np.nanmedian(placed.run.df) for placed in self.placed))

    def curve_errors(self, contrast: Floats, times: Floats) -> Floats:
        """Return the SD of the error in one person's `responses`, (n_channels, n_times)."""
        variance = np.zeros((self.info["nchan"], times.size))
        for (run, _, rows, columns), share in zip(self.placed, self._run_shares, strict=True):
            # The conditions' errors are added as if they went together, which is their bound.
            sd = np.zeros((rows.size, times.size))
            for k in np.flatnonzero(contrast[columns]):
                table = run.curves[k].at(times)
                own = np.vecdot(table @ zero_nan(run.weight_covariance[:, k]), table)
                sd += np.abs(contrast[columns[k]] * share[:, [k]]) * np.sqrt(np.maximum(own, 0))
            variance[rows] += sd**2
        return np.sqrt(variance)

    def responses(self, contrast: Floats, times: Floats) -> Floats:
        """Return a contrast's unshrunk curves, (n_channels, n_subjects, n_times); 0 if absent."""
        shape = (self.info["nchan"], self.n_subjects, times.size)
        remedy = "Lower tmax or the sampling rate of the fits, or fit fewer channels."
        check_memory("The group's waveforms", 4 * np.prod(shape, dtype=float), remedy)
        responses = np.zeros(shape)
        for (run, subject, rows, columns), share in zip(self.placed, self._run_shares, strict=True):
            for k in np.flatnonzero(contrast[columns]):
                weights = contrast[columns[k]] * share[:, [k]] * zero_nan(run.weights[:, k])
                responses[rows, subject] += weights @ run.curves[k].at(times).T
        return responses

    def _shares(self, estimates: list[tuple[Floats, Floats, Floats]]) -> tuple[list[Floats], Mask]:
        """Return each run's share of its subject's means, and where a subject has any run.

        A run's weight is 1 / (v + (``RUN_VARIATION`` mean)²), so clear responses count alike.
        """
        places = [(rows[:, None], subject, columns) for _, subject, rows, columns in self.placed]
        mean = np.zeros((self.info["nchan"], self.n_subjects, len(self.conditions)))
        for _ in range(2):
            total, summed, weights = np.zeros(mean.shape), np.zeros(mean.shape), []
            for (run, *_), place, (theta, covariance, _) in zip(
                self.placed, places, estimates, strict=True
            ):
                between = (RUN_VARIATION * mean[place]) ** 2 * (run.parts is not None)
                weights.append(zero_nan(1 / (diagonal(covariance) + between)))
                total[place] += weights[-1]
                summed[place] += weights[-1] * zero_nan(theta)
            divisor = np.where(total > 0, total, 1)
            mean = summed / divisor
        return [w / divisor[place] for place, w in zip(places, weights, strict=True)], total > 0

    @cached_property
    def _correlations(self) -> Floats:
        """Each subject's mean of `Run.correlations`, (2, n_subjects, 1, 1)."""
        owners = [placed.subject for placed in self.placed]
        each = np.array([placed.run.correlations for placed in self.placed]).T
        sums = np.array([np.bincount(owners, values) for values in each])
        return (sums / np.bincount(owners))[..., None, None]

    @cached_property
    def _labels(self) -> np.ndarray:
        """Each channel's chromophore and pair, (2, n_channels)."""
        return np.array([chromas(self.info), list(map(pair_of, self.info.ch_names))])

    def _correlate(self, picks: Ints, loads: Floats) -> Floats:
        """Multiply by r_ij: rho if the pairs differ, times kappa if the chromophores do.

        The variance only sets a subject's weight in the group, so mean correlations are enough.
        """
        rho, kappa = self._correlations
        same_chroma, same_pair = self._labels[:, picks, None] == self._labels[:, None, picks]
        across = kappa * loads.sum(axis=1, keepdims=True) + (1 - kappa) * (same_chroma @ loads)
        return rho * across + (1 - rho) * (kappa * (same_pair @ loads) + (1 - kappa) * loads)


class GroupState(NamedTuple):
    """The subjects' estimates, the model between subjects, and the notes on those inputs."""

    study: Study
    design: GroupDesign
    people: People
    notes: list[str]

    def without_covariates(self) -> "GroupState":
        """Return the group whose one term is the mean of all subjects."""
        if self.design.terms == [INTERCEPT]:
            return self
        return self._replace(design=mean_design(self.study.n_subjects))


def assemble_study(runs: list[Run], subjects: Ints, strata: Ints, learns: bool) -> Study:
    """Place the runs; ``subjects`` numbers each run's from 0."""
    channels = _numbered(name for run in runs for name in run.ch_names)
    conditions = _numbered(name for run in runs for name in run.conditions)
    n_subjects = int(subjects.max()) + 1
    size = float(len(channels)) * n_subjects * len(conditions) * (3 * len(conditions) + 2)
    check_memory("The group", size, "Check that the fits name their conditions alike.")
    placed = [
        Placed(run, subject, _look_up(channels, run.ch_names), _look_up(conditions, run.conditions))
        for run, subject in zip(runs, subjects, strict=True)
    ]
    info = _merge_info(runs)
    times = _shared_times(runs, info["sfreq"])
    return Study(info, times, list(conditions), n_subjects, placed, strata, learns)


def _numbered(names: Iterable[str]) -> dict[str, int]:
    return {name: i for i, name in enumerate(dict.fromkeys(names))}


def _look_up(numbers: dict[str, int], names: list[str]) -> Ints:
    return np.array([numbers[name] for name in names])


def _merge_info(runs: list[Run]) -> mne.Info:
    """Return every channel, where the first run to place it does, at the lowest rate.

    Positions are in the head frame if that is known for all the runs that give some.
    """
    kinds: dict[str, str] = {}
    places: dict[str, Floats] = {}
    heads, placed = [], set[str]()
    for run in runs:
        kinds |= zip(run.ch_names, run.info.get_channel_types(), strict=True)
        places = dict(zip(run.ch_names, run.locations, strict=True)) | places
        rows = np.flatnonzero(np.nan_to_num(run.locations[:, 3:9]).any(axis=1))
        if new := {run.ch_names[i]: i for i in rows if run.ch_names[i] not in placed}:
            heads.append(in_head_frame(run.info))
            places |= {name: (heads[-1] or run.info)["chs"][i]["loc"] for name, i in new.items()}
            placed |= new.keys()
    if "fnirs_od" in kinds.values() and len(set(kinds.values())) > 1:
        raise ValueError(
            "Some fits are of optical density and some of haemoglobin. Convert every recording "
            "with mne.preprocessing.nirs.beer_lambert_law, and fit again."
        )
    info = mne.create_info([*kinds], min(run.info["sfreq"] for run in runs), [*kinds.values()])
    first = heads[0] if heads and all(heads) else None
    for channel in info["chs"]:
        channel["loc"][:] = places[channel["ch_name"]]
        channel["coord_frame"] = HEAD if first else UNSTATED
    return mne.Info(info, dig=first["dig"]) if first else info


def _shared_times(runs: list[Run], sfreq: float) -> Floats:
    starts, stops = np.array([run.window for run in runs]).T * sfreq
    return np.arange(np.ceil(starts.max() - 1e-6), np.floor(stops.min() + 1e-6) + 1) / sfreq
