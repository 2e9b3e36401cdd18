"""Runs aligned by the names of their channels and conditions, and averaged within subjects."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import mne
import numpy as np

from .._arrays import Floats, Ints
from .._recording.channels import marked_bad
from .._recording.checks import check_memory
from .._results.regions import Region, precision_shares
from .runs import Run


class Placed(NamedTuple):
    """A run with its place in the study, and its share of each of its subject's means."""

    run: Run
    subject: int
    rows: Ints
    columns: Ints
    shares: Floats


@dataclass(frozen=True)
class Study:
    """Each subject's estimates, over all the channels and conditions that any run has.

    Attributes
    ----------
    theta : array, shape (n_channels, n_subjects, n_conditions)
        NaN where a subject has no data.
    covariance : array, shape (n_channels, n_subjects, n_conditions, n_conditions)
    correlation : array, shape (n_subjects,)
        The mean correlation between channels' errors.
    """

    info: mne.Info
    times: Floats
    conditions: list[str]
    theta: Floats
    covariance: Floats
    correlation: Floats
    placed: list[Placed]

    def amplitudes(
        self, contrast: Floats, regions: list[Region] | None = None
    ) -> tuple[Floats, Floats]:
        """Return a contrast and its variance, (n_channels or n_regions, n_subjects).

        A subject who lacks one of the conditions involved is NaN, and so is a channel that the user
        has marked bad in the group's ``info``.
        """
        theta = self.theta[..., contrast != 0] @ contrast[contrast != 0]
        theta[marked_bad(self.info)] = np.nan
        variance = np.where(np.isnan(theta), np.nan, self.covariance @ contrast @ contrast)
        if regions is None:
            return theta, variance
        means = [self._average(theta[r.picks].T, variance[r.picks].T) for r in regions]
        return np.array([mean for mean, _ in means]), np.array([spread for _, spread in means])

    def responses(self, contrast: Floats) -> Floats:
        """Return a contrast's unshrunk curves, (n_channels, n_subjects, n_times); 0 if absent."""
        shape = (*self.theta.shape[:2], self.times.size)
        remedy = "Lower tmax or the sampling rate of the fits, or fit fewer channels."
        check_memory("The group's waveforms", 4 * np.prod(shape, dtype=float), remedy)
        responses = np.zeros(shape)
        for run, subject, rows, columns, shares in self.placed:
            for k in np.flatnonzero(contrast[columns]):
                weights = contrast[columns[k]] * shares[:, [k]] * np.nan_to_num(run.weights[:, k])
                responses[rows, subject] += weights @ run.curves[k].at(self.times).T
        return responses

    def _average(self, theta: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Average (n_subjects, n_channels) over channels.

        The variance only sets a subject's weight in the group, so a mean correlation is enough.
        """
        shares = precision_shares(variance)
        errors = np.nan_to_num(shares * np.sqrt(variance))
        spread = self.correlation * errors.sum(axis=1) ** 2
        spread += (1 - self.correlation) * np.sum(errors**2, axis=1)
        blank = np.where(shares.any(axis=1), 1.0, np.nan)
        return blank * np.nansum(shares * theta, axis=1), blank * spread


def assemble_study(runs: list[Run], subjects: Ints) -> Study:
    """Average each subject's runs by precision; ``subjects`` numbers each run's from 0."""
    channels = _numbered(name for run in runs for name in run.ch_names)
    conditions = _numbered(name for run in runs for name in run.conditions)
    shape = (len(channels), subjects.max() + 1, len(conditions))
    size = np.prod(shape, dtype=float) * (len(conditions) + 2)
    check_memory("The group", size, "Check that the fits name their conditions alike.")
    places = [
        (_look_up(channels, run.ch_names), _look_up(conditions, run.conditions)) for run in runs
    ]
    precision = np.zeros(shape)
    for run, subject, (rows, columns) in zip(runs, subjects, places, strict=True):
        precision[rows[:, None], subject, columns] += np.nan_to_num(1 / run.variance)

    theta = np.where(precision > 0, 0.0, np.nan)
    covariance = np.zeros((*shape, len(conditions)))
    placed = []
    for run, subject, (rows, columns) in zip(runs, subjects, places, strict=True):
        own = rows[:, None], subject, columns
        shares = np.nan_to_num(1 / run.variance / precision[own])
        theta[own] += shares * np.nan_to_num(run.theta)
        covariance[rows[:, None, None], subject, columns[:, None], columns] += (
            shares[:, :, None] * np.nan_to_num(run.covariance) * shares[:, None]
        )
        placed.append(Placed(run, subject, rows, columns, shares))
    correlation = np.bincount(subjects, [run.correlation for run in runs]) / np.bincount(subjects)
    info = _merge_info(runs)
    times = _shared_times(runs, info["sfreq"])
    return Study(info, times, list(conditions), theta, covariance, correlation, placed)


def _numbered(names: Iterable[str]) -> dict[str, int]:
    return {name: i for i, name in enumerate(dict.fromkeys(names))}


def _look_up(numbers: dict[str, int], names: list[str]) -> Ints:
    return np.array([numbers[name] for name in names])


def _merge_info(runs: list[Run]) -> mne.Info:
    """Return every channel, placed as in the first run that has it, at the lowest rate."""
    channels: dict[str, tuple[str, Floats]] = {}
    for run in runs:
        for name, kind, location in zip(run.ch_names, run.ch_types, run.locations, strict=True):
            channels.setdefault(name, (kind, location))
    kinds = [kind for kind, _ in channels.values()]
    if "fnirs_od" in kinds and len(set(kinds)) > 1:
        raise ValueError(
            "Some fits are of optical density and some of haemoglobin. Convert every recording "
            "with mne.preprocessing.nirs.beer_lambert_law, and fit again."
        )
    info = mne.create_info(list(channels), min(run.sfreq for run in runs), kinds)
    for channel, (_, location) in zip(info["chs"], channels.values(), strict=True):
        channel["loc"][:] = location
    return info


def _shared_times(runs: list[Run], sfreq: float) -> Floats:
    starts, stops = np.array([run.window for run in runs]).T * sfreq
    return np.arange(np.ceil(starts.max() - 1e-6), np.floor(stops.min() + 1e-6) + 1) / sfreq
