"""The default model on simulated subjects: its bands and its tracker."""

import time
from collections import defaultdict

import numpy as np
from _script import run
from _tables import write_table

import mne_kfa as kfa

SEEDS = range(20)
RHYTHMS = ("mayer", "respiratory", "cardiac")


def coverage(seed):
    raw, truth = kfa.simulate_recording(seed=seed)
    fit = kfa.fit_hr(raw, tmax=14)
    means, sds = fit.to_evokeds(), fit.to_evokeds(kind="sd")
    inside = []
    for name in ("left", "right"):
        true, mean, sd = (
            evokeds[name].get_data(truth.responding[name])[:, 1 : fit.times.size]
            for evokeds in (truth.evokeds, means, sds)
        )
        inside.append(np.abs(mean - true) < 1.96 * sd)
    return np.mean(inside)


def tracking(seed, figures):
    raw, truth = kfa.simulate_recording(seed=seed)
    for method in ("ekf", "ukf"):
        start = time.process_time()
        physiology = kfa.estimate_physiology(raw, method=method)
        figures[method, "CPU time (s)"].append(time.process_time() - start)
        for name in RHYTHMS:
            found = physiology[name]
            true = truth.components[name].get_data(found.ch_names)
            error = np.sum((found.get_data() - true) ** 2) / np.sum(true**2)
            figures[method, f"{name.capitalize()}: E (%)"].append(100 * error)
            missed = np.abs(physiology.frequencies[name] / truth.frequencies[name] - 1)
            label = f"{name.capitalize()}: frequency error (%)"
            figures[method, label].append(100 * np.median(missed))


def bands():
    covered = f"{100 * np.mean([coverage(seed) for seed in SEEDS]):.1f}"
    write_table("simulated_bands", [["95 % band", covered]], ["Interval", "Coverage (%)"])


def tracker():
    figures = defaultdict(list)
    for seed in SEEDS:
        tracking(seed, figures)
    rows = [
        [name, *(f"{np.median(figures[method, name]):.2f}" for method in ("ekf", "ukf"))]
        for name in dict.fromkeys(name for _, name in figures)
    ]
    write_table("simulated_tracker", rows, ["Median", "Extended", "Unscented"])


if __name__ == "__main__":
    run(bands, tracker)
