"""Whether marking poor pairs bad helps, on responses planted in real recordings."""

import time

import numpy as np
import pandas as pd
from _data import real_intensities, to_haemoglobin
from _script import run
from _tables import both, write_table
from mne.preprocessing import nirs
from mne_nirs.preprocessing import peak_power, scalp_coupling_index_windowed

import mne_kfa as kfa

N_DRAWS = 8
WINDOW = 20.0  # s


def score(haemo, quality, seed):
    """Yield a table of errors and tests for each way of treating the poor pairs."""
    long = quality["pair"][quality["separation"] >= 0.015]
    chosen = long.sample(frac=0.5, random_state=seed).tolist()
    planted, truth = kfa.add_responses(haemo, picks=chosen, seed=seed)
    poor = set(quality["pair"][quality["verdict"] == "poor"])
    for marked, bad in (("none", set()), ("poor long", poor & set(long)), ("all poor", poor)):
        planted.info["bads"] = [name for name in planted.ch_names if name.split()[0] in bad]
        fit = kfa.fit_hr(planted, tmax=WINDOW)
        found = fit.to_evokeds()["task"]
        true = truth.evokeds["task"].copy().crop(0, found.times[-1])
        table = fit.to_dataframe()
        pairs = table["ch_name"].str.split().str[0]
        yield table.assign(
            marked=marked,
            pairs=np.where(pairs.isin(poor), "poor", "good"),
            rmse=1e9 * np.sqrt(np.mean((found.data - true.data) ** 2, axis=1)),
            detected=(table["p_value"] < 0.05).where(pairs.isin(chosen)).astype(float),
            false=(table["p_value"] < 0.05).where(~pairs.isin(chosen)).astype(float),
        )


def time_against_mne_nirs(raw):
    density, times = nirs.optical_density(raw), []
    for calls in ([kfa.assess_quality], [scalp_coupling_index_windowed, peak_power]):
        start = time.process_time()
        for call in calls:
            call(density)
        times.append(time.process_time() - start)
    return times[0] / times[1]


def marking():
    tables = []
    for raw in real_intensities():
        quality = kfa.assess_quality(raw.set_annotations(None))
        haemo = to_haemoglobin(raw)
        tables += [table for seed in range(N_DRAWS) for table in score(haemo, quality, seed)]
    rows = []
    for (pairs, marked), table in pd.concat(tables).groupby(["pairs", "marked"]):
        means = table.groupby("Chroma")[["rmse", "detected", "false"]].mean()
        rates = both(100 * means["detected"], 0), both(100 * means["false"])
        rows.append([pairs.capitalize(), marked, both(means["rmse"]), *rates])
    header = ["Pairs", "Marked bad", "RMSE (nM)", "Detected (%)", "False positives (%)"]
    write_table("quality", rows, header)


def cost():
    raws = list(real_intensities())
    poor = pd.concat(map(kfa.assess_quality, raws))["verdict"] == "poor"
    row = f"{poor.sum()} of {poor.size}", f"{time_against_mne_nirs(raws[-1]):.2f}"
    write_table("quality_cost", [row], ["Poor pairs", "CPU time, relative to MNE-NIRS"])


if __name__ == "__main__":
    run(marking, cost)
