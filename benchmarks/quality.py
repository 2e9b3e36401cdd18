"""Whether marking poor pairs bad helps, on responses planted in real recordings.

python benchmarks/quality.py
"""

import time
import warnings

import mne
import numpy as np
import pandas as pd
from _data import data_folder
from _tables import both, write_table
from mne.preprocessing import nirs

import mne_kfa as kfa

N_DRAWS = 8
WINDOW = 20.0  # s


def recordings():
    """Yield intensity, for the pairs of up to 45 mm and without the recordings' own events."""
    folder = data_folder() / "fnirs"
    starts = dict.fromkeys(sorted(folder.glob("tapping*_raw.fif")), 0)
    for path, start in (starts | {folder / "nirsport2_no_events.snirf": 90}).items():
        raw = kfa.read_raw(path).crop(start).pick("fnirs").set_annotations(None)
        yield raw.pick(np.flatnonzero(nirs.source_detector_distances(raw.info) <= 0.045))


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
    from mne_nirs.preprocessing import peak_power, scalp_coupling_index_windowed

    density, times = nirs.optical_density(raw), []
    for calls in ([kfa.assess_quality], [scalp_coupling_index_windowed, peak_power]):
        start = time.process_time()
        for call in calls:
            call(density)
        times.append(time.process_time() - start)
    return times[0] / times[1]


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")
    tables, verdicts = [], []
    for raw in recordings():
        quality = kfa.assess_quality(raw)
        verdicts += list(quality["verdict"])
        haemo = nirs.beer_lambert_law(nirs.optical_density(raw), ppf=6.0)
        tables += [table for seed in range(N_DRAWS) for table in score(haemo, quality, seed)]
    rows = []
    for (pairs, marked), table in pd.concat(tables).groupby(["pairs", "marked"]):
        means = table.groupby("Chroma")[["rmse", "detected", "false"]].mean()
        rates = both(100 * means["detected"], 0), both(100 * means["false"])
        rows.append([pairs.capitalize(), marked, both(means["rmse"]), *rates])
    header = ["Pairs", "Marked bad", "RMSE (nM)", "Detected (%)", "False positives (%)"]
    write_table("quality", rows, header)
    row = f"{verdicts.count('poor')} of {len(verdicts)}", f"{time_against_mne_nirs(raw):.2f}"
    write_table("quality_cost", [row], ["Poor pairs", "CPU time, relative to MNE-NIRS"])
