"""Score GroupResults.refine: on 50 real people, on planted responses, and at full size.

Usage: python benchmarks/refine.py [people] [planted] [size]

Each part writes its table to doc/figures/.
"""

import argparse
import time
import tracemalloc
import warnings
from collections import defaultdict
from functools import cache

import mne
import numpy as np
from _data import HANDS, read_people, real_recordings
from group import fit_unplaced, report, with_common_montage
from group_tests import PAIRS, fit_person
from scipy.stats import gamma

import mne_kfa as kfa

BEFORE, AFTER = 25, 120  # samples of the real epochs before the onset, and scored after it
AMPLITUDE = 0.06e-6  # M
RESPONDING = PAIRS[:6]
# What a person has in place of the study's response.
UNLIKE = {
    "Inverted": {"gain": -1.0},
    "Three times as large": {"gain": 3.0},
    "4 s late": {"delay": 4.0},
    "In the other pairs": {"picks": PAIRS[6:]},
    "In one other pair": {"picks": PAIRS[-1:]},
    "No response": {"gain": 0.0},
}


def both(values, digits=2):
    return " / ".join(f"{value:.{digits}f}" for value in values)


def centred(curves):
    return curves - curves.mean(axis=-1, keepdims=True)


def curves_of(fit):
    evokeds = fit.to_evokeds()
    return centred(np.array([evokeds[name].crop(0).data[:, :AFTER] for name in HANDS]))


@cache
def split_people():
    """Return the fits and the block averages of each person's odd and even trials."""
    fits, averages = ([], []), ([], [])
    for trials, condition in zip(*read_people(), strict=True):
        for half in (0, 1):
            each = [np.flatnonzero(condition == k)[half::2] for k in (0, 1)]
            own = np.sort(np.concatenate(each))
            fits[half].append(fit_person(trials[own], condition[own]))
            averages[half].append([trials[k, :, BEFORE:][..., :AFTER].mean(axis=0) for k in each])
    return fits, 1e-6 * centred(np.array(averages, float))


def prediction_error(fits, averages):
    """Return the squared error against the other half, less its noise, over a block average's."""
    curves = np.array([list(map(curves_of, half)) for half in fits])
    noise, error = (
        np.mean(np.reshape(each**2, (-1, 2, AFTER)), axis=(0, 2))
        for each in ((averages[0] - averages[1]) / np.sqrt(2), curves - averages[::-1])
    )
    return both(error / noise - 1)


def refine_in_studies(fits, size):
    studies = [fits[first : first + size] for first in range(0, len(fits), size)]
    return [fit for study in studies for fit in map(kfa.fit_group(study).refine, study)]


def people():
    (fits, averages), columns = split_people(), defaultdict(dict)
    parts = {"First 25": slice(25), "Last 25": slice(25, 50), "All 50": slice(50)}
    for heading, part in parts.items():
        own = [half[part] for half in fits]
        rows = {"Studies of 5": [refine_in_studies(half, 5) for half in own]}
        rows["One study"] = [refine_in_studies(half, len(half)) for half in own]
        if len(own[0]) == 25:
            rest = [half[25:] if part.start is None else half[:25] for half in fits]
            rows["New to a study of the other 25"] = [
                list(map(kfa.fit_group(a).refine, b)) for a, b in zip(rest, own, strict=True)
            ]
        for name, found in rows.items():
            columns[heading][name] = prediction_error(found, averages[:, part])
    report("refine_people", "Curves", columns)


@cache
def recordings():
    raws = [with_common_montage(raw) for raw in real_recordings()]
    return [raw.pick([n for n in raw.ch_names if n[:-4] in PAIRS or "_D2" in n]) for raw in raws]


def plant(index, rng, gain=1.0, delay=0.0, picks=RESPONDING):
    """Return a person's fit and true curves, on real noise and with events of their own."""
    peak, gain = rng.uniform(4.5, 7.0) + delay, gain * rng.lognormal(0, 0.35)
    raw, truth = kfa.add_responses(
        recordings()[index % len(recordings())],
        amplitude=gain * AMPLITUDE,
        shape=lambda t: gamma.pdf(t, peak + 1) - gamma.pdf(t, peak + 11) / 6,
        duration=5.0,
        amplitude_jitter=0.2,
        spread=0.3,
        picks=picks,
        seed=rng,
    )
    fit, true = fit_unplaced(raw), truth.evokeds["task"]
    return fit, np.array([np.interp(fit.times, true.times, row) for row in true.data])


def compare(fits, planted):
    """Return the RMSE in nM, the share of the response kept, and the bands' coverage."""
    errors, products, powers, covered = [], [], [], defaultdict(list)
    for fit, (_, true) in zip(fits, planted, strict=True):
        during = (fit.times >= 1) & (fit.times <= 18)
        mean, sd = (fit.to_evokeds(kind=kind)["task"].data[:, during] for kind in ("mean", "sd"))
        true, is_hbr = true[:, during], np.array([name.endswith("hbr") for name in fit.ch_names])
        errors.append([np.mean((mean - true)[own] ** 2) for own in (~is_hbr, is_hbr)])
        products.append(np.sum(mean * true))
        powers.append(np.sum(true**2))
        for responds, inside in zip(
            true.any(axis=1), np.abs(mean - true) <= 1.96 * sd, strict=True
        ):
            covered[responds].append(inside.mean())
    return {
        "RMSE": both(1e9 * np.sqrt(np.mean(errors, axis=0)), 1),
        "Kept": f"{sum(products) / sum(powers):.2f}" if any(powers) else "–",
        "Covered": " / ".join(
            f"{100 * np.mean(covered[k]):.1f}" if covered[k] else "–" for k in (True, False)
        ),
    }


@cache
def planted_people(count=120, n_unlike=20):
    rng = np.random.default_rng(7)
    usual = [plant(i, rng) for i in range(count)]
    return usual, {k: [plant(i, rng, **o) for i in range(n_unlike)] for k, o in UNLIKE.items()}


def planted():
    (usual, unlike), columns = planted_people(), defaultdict(dict)
    fits = [fit for fit, _ in usual]
    rows = {f"Studies of {n}": (usual, refine_in_studies(fits, n)) for n in (4, 8, 20)}
    group = kfa.fit_group(fits[:20])
    rows |= {name: (own, [group.refine(fit) for fit, _ in own]) for name, own in unlike.items()}
    for name, (own, refined) in rows.items():
        alone = compare([fit for fit, _ in own], own)
        for measure, value in compare(refined, own).items():
            columns[f"{measure} alone"][name] = alone[measure]
            columns[f"{measure} refined"][name] = value
    report("refine_planted", "People", columns)


def size():
    fits, columns = split_people()[0][0], defaultdict(dict)
    kfa.fit_group(fits[:5]).refine(fits[0])  # compile
    for n in (10, 20, 40):
        start = time.process_time()
        refine_in_studies(fits[:n], n)
        columns["Time"][n] = f"{time.process_time() - start:.1f} s"
        tracemalloc.start()
        refine_in_studies(fits[:n], n)
        columns["Peak memory"][n] = f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        tracemalloc.stop()
    report("refine_size", "Subjects", columns)


if __name__ == "__main__":
    parts = {"people": people, "planted": planted, "size": size}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    mne.set_log_level("ERROR")
    warnings.filterwarnings("ignore", category=RuntimeWarning, module="__main__|group")
    for part in parser.parse_args().parts or parts:
        parts[part]()
