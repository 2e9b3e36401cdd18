"""What a reader of the group's results should know about its inputs."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from .._recording.channels import pair_of
from .._recording.checks import listing, warn
from .formula import GroupDesign
from .shapes import SMALLEST_GROUP
from .study import Study

# Times the typical standard error. MNE's usual pathlength factors, 0.1 and 6, differ by 60.
UNLIKE_NOISE = 20.0
UNLIKE_DURATION = 1.0  # s
UNLIKE_SHARE = 0.2  # of the duration, where that is more
MOST_CODES = 6  # whole numbers; a column with so few, each used twice on average, may hold codes
FACTOR_NAMES = re.compile(r"group|site|cohort|arm|diagnosis|condition|sex|gender", re.IGNORECASE)


def describe_study(study: Study, subjects: list[str]) -> list[str]:
    """Note what is missing, and warn of what may be a mistake."""
    names = np.array(subjects)
    absent = np.isnan(study.amplitudes().theta)
    notes = []
    for k, condition in enumerate(study.conditions):
        if lacking := listing(names[absent[:, :, k].all(axis=0)]):
            notes.append(f"No data for {condition!r} from these subjects: {lacking}.")
    counts = np.sum(~absent.all(axis=2), axis=1)
    pairs = np.array(list(map(pair_of, study.info.ch_names)))
    if partial := listing(dict.fromkeys(pairs[counts < len(names)]), 8):
        notes.append(f"Absent, dead or marked bad in some subjects (see n_subjects): {partial}.")
    shared = np.sum(~absent, axis=1) >= min(2, len(names))
    if not shared.any():
        raise ValueError(
            "No two subjects share a usable channel and a condition. Give channels and conditions "
            "the same names in every recording."
        )
    if lone := listing(np.array(study.conditions)[~shared.any(axis=0)]):
        notes.append(
            warn(f"Fewer than two subjects have these conditions, so they are NaN: {lone}.")
        )
    runs = Counter((own.subject, name) for own in study.placed for name in own.run.conditions)
    if pooled := listing(dict.fromkeys(names[i] for (i, _), n in runs.items() if n > 1), 8):
        notes.append(
            f"Several fits were averaged for each of these subjects: {pooled}. To compare "
            "sessions, label the fits with within=."
        )
    return notes + _describe_timing(study) + _describe_oddities(study, names)


def describe_codes(design: GroupDesign, covariates: pd.DataFrame) -> list[str]:
    """Warn of columns that look like categories but count as numbers. For 0 and 1 both agree."""
    notes = []
    for name in design.slopes:
        codes = np.unique(covariates[name].to_numpy(float))
        repeats = 2 * codes.size <= len(covariates) or FACTOR_NAMES.fullmatch(name)
        if repeats and codes.size <= MOST_CODES and not (codes % 1).any() and set(codes) != {0, 1}:
            notes.append(
                f"The covariate {name!r} holds only {listing(f'{c:g}' for c in codes)}, and "
                f"was fitted as one slope, with the intercept at 0. For categories, write "
                f"C({name}) in the formula; for amounts, center({name}) or I({name})."
            )
    return list(map(warn, notes))


def _describe_timing(study: Study) -> list[str]:
    notes = []
    runs = [placed.run for placed in study.placed]
    if np.ptp([run.window for run in runs], axis=0).max() > 1 / study.info["sfreq"]:
        notes.append(
            f"The fits' windows differ, so waveforms cover only the {study.times[0]:zg} to "
            f"{study.times[-1]:g} s that all share."
        )
    for name in study.conditions:
        seconds = [
            r.curves[r.conditions.index(name)].duration for r in runs if name in r.conditions
        ]
        if np.ptp(seconds) > max(UNLIKE_DURATION, UNLIKE_SHARE * np.median(seconds)):
            notes.append(
                warn(
                    f"The median trial of {name!r} lasts from {min(seconds):g} to {max(seconds):g} "
                    "s in different fits, so the group mixes responses to unlike stimuli."
                )
            )
    return notes


def _describe_oddities(study: Study, names: np.ndarray) -> list[str]:
    notes = []
    usable = [placed for placed in study.placed if np.isfinite(placed.run.theta).any()]
    owners = names[[placed.subject for placed in usable]]
    noise = pd.DataFrame(
        [pd.DataFrame(p.run.variance, None, p.run.conditions).median() for p in usable]
    )
    typical = noise.quantile(0.5, interpolation="lower")  # a median can fall between two scales
    unlike = (np.abs(np.log(noise / typical)) > 2 * np.log(UNLIKE_NOISE)).any(axis=1)
    if odd := listing(dict.fromkeys(owners[unlike.to_numpy()])):
        notes.append(
            f"The standard errors of {odd} are on another scale than the rest. Unless the "
            "noise differs that much, check their units, pathlength factor and modulators."
        )
    measures = Counter(placed.run.measure for placed in study.placed)
    if len(measures) > 1 and not study.learns:
        kinds = listing(f"{measure} in {count}" for measure, count in measures.items())
        notes.append(
            f"The fits measure theta in different ways: along {kinds}. That can pass for a "
            "difference between subjects. Fit them all alike, or give the group a shape."
        )
    if study.learns and study.strata.any() and np.bincount(study.strata).min() < SMALLEST_GROUP:
        notes.append(
            f"A group has fewer than {SMALLEST_GROUP} subjects, so all share one shape. A group "
            "that is later then seems weaker, and less late than it is. Compare their waveforms."
        )
    sums = [np.nansum(placed.run.theta) for placed in usable]
    if copies := listing(dict.fromkeys(owners[[sums.count(value) > 1 for value in sums]])):
        notes.append(
            f"The same fit was given more than once (subjects {copies}), which makes the "
            "p-values too small. Give each recording once."
        )
    return list(map(warn, notes))
