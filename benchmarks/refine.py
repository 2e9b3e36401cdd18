"""Score GroupResults.refine: on 50 real people, on planted responses, and at full size."""

import time
import tracemalloc
from collections import defaultdict
from functools import cache

import numpy as np
from _data import PAIRS, fit_person, fit_unplaced, in_common_montage
from _halves import PEOPLE, block_averages, curves_by, relative_error, split_people
from _script import run
from _tables import both, write_columns
from scipy.stats import gamma

import mne_kfa as kfa

N_PAIRS = 12
AMPLITUDE = 0.06e-6  # M
RESPONDING = PAIRS[:6]
# What a person has in place of the study's response.
UNLIKE = {
    "Inverted": {"gain": -1.0},
    "Three times as large": {"gain": 3.0},
    "4 s late": {"delay": 4.0},
    "In the other pairs": {"picks": PAIRS[6:N_PAIRS]},
    "In one other pair": {"picks": [PAIRS[N_PAIRS - 1]]},
    "No response": {"gain": 0.0},
}


@cache
def fitted_halves():
    return [list(map(fit_person, half)) for half in split_people()]


def refine_in_studies(fits, size):
    studies = [fits[first : first + size] for first in range(0, len(fits), size)]
    return [fit for study in studies for fit in map(kfa.fit_group(study).refine, study)]


def people():
    columns = defaultdict(dict)
    for heading, who in PEOPLE.items():
        halves = [half[who] for half in fitted_halves()]
        rows = {"Studies of 5": [refine_in_studies(half, 5) for half in halves]}
        rows["One study"] = [refine_in_studies(half, len(half)) for half in halves]
        others = [half[: who.start or 0] + half[who.stop :] for half in fitted_halves()]
        if others[0]:
            rows["New to a study of the other 25"] = [
                list(map(kfa.fit_group(study).refine, half))
                for study, half in zip(others, halves, strict=True)
            ]
        for name, refined in rows.items():
            curves = curves_by(kfa.HRResults.to_evokeds, refined)
            columns[heading][name] = both(relative_error(curves, block_averages()[:, who]), 2)
    write_columns("refine_people", "Curves", columns)


def plant(index, rng, gain=1.0, delay=0.0, picks=RESPONDING):
    """Return a person's fit and true curves, on real noise and with events of their own."""
    peak, gain = rng.uniform(4.5, 7.0) + delay, gain * rng.lognormal(0, 0.35)
    recordings = in_common_montage(N_PAIRS)
    raw, truth = kfa.add_responses(
        recordings[index % len(recordings)],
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
    hbo, hbr = 1e9 * np.sqrt(np.mean(errors, axis=0))
    return {
        "RMSE": both({"hbo": hbo, "hbr": hbr}),
        "Kept": f"{sum(products) / sum(powers):.2f}" if any(powers) else "–",
        "Covered": " / ".join(
            f"{100 * np.mean(covered[k]):.1f}" if covered[k] else "–" for k in (True, False)
        ),
    }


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
    write_columns("refine_planted", "People", columns)


def size():
    fits, columns = fitted_halves()[0], defaultdict(dict)
    kfa.fit_group(fits[:5]).refine(fits[0])  # compile
    for n in (10, 20, 40):
        start = time.process_time()
        refine_in_studies(fits[:n], n)
        columns["Time"][n] = f"{time.process_time() - start:.1f} s"
        tracemalloc.start()
        refine_in_studies(fits[:n], n)
        columns["Peak memory"][n] = f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        tracemalloc.stop()
    write_columns("refine_size", "Subjects", columns)


if __name__ == "__main__":
    run(people, planted, size)
