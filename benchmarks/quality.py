"""What leaving poor pairs out does to real responses, and to ones planted in real recordings."""

import time

import mne
import numpy as np
import pandas as pd
from _data import data_folder, real_intensities, to_haemoglobin
from _script import run
from _tables import both, write_table
from mne.preprocessing import nirs
from mne_nirs.preprocessing import peak_power, scalp_coupling_index_windowed
from scipy.stats import false_discovery_control

import mne_kfa as kfa

N_DRAWS = 8
WINDOW = 20.0  # s
IMAGERY, PAIR = 4.0, "S1_D1"  # s that a trial lasts; the pair with the clearest response
RULES = {
    "None": lambda quality: quality["sci"] > 1,
    "Scalp coupling index under 0.5": lambda quality: quality["sci"] < 0.5,
    "Poor": lambda quality: quality["verdict"] == "poor",
}


def score(haemo, quality, seed):
    """Yield a table of errors and tests for each way of treating the poor pairs."""
    long = quality["pair"][quality["separation"] >= 0.015]
    chosen = long.sample(frac=0.5, random_state=seed).tolist()
    planted, truth = kfa.add_responses(haemo, picks=chosen, seed=seed)
    poor = set(quality["pair"][quality["verdict"] == "poor"])
    for which, bad in (("none", set()), ("poor long", poor & set(long)), ("all poor", poor)):
        planted.info["bads"] = [name for name in planted.ch_names if name.split()[0] in bad]
        fit = kfa.fit_hr(planted, tmax=WINDOW)
        found = fit.to_evokeds()["task"]
        true = truth.evokeds["task"].copy().crop(0, found.times[-1])
        table = fit.to_dataframe()
        pairs = table["ch_name"].str.split().str[0]
        yield table.assign(
            marked=which,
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
    for (pairs, which), table in pd.concat(tables).groupby(["pairs", "marked"]):
        means = table.groupby("Chroma")[["rmse", "detected", "false"]].mean()
        rates = both(100 * means["detected"], 0), both(100 * means["false"])
        rows.append([pairs.capitalize(), which, both(means["rmse"]), *rates])
    header = ["Pairs", "Marked bad", "RMSE (nM)", "Detected (%)", "False positives (%)"]
    write_table("quality", rows, header)


def marked(haemo, quality, rule):
    pairs, haemo = set(quality["pair"][RULES[rule](quality)]), haemo.copy()
    haemo.info["bads"] = [name for name in haemo.ch_names if name.split()[0] in pairs]
    return haemo


def tapping():
    """Follow each run's strongest response: the largest t of HbO with nothing left out."""
    folder, rows = data_folder(), []
    paths = sorted((folder / "fnirs").glob("*tapping*_raw.fif"))
    for path in paths:
        raw = kfa.read_raw(path).pick("fnirs", exclude="bads")
        raw.pick(np.flatnonzero(nirs.source_detector_distances(raw.info) <= 0.045))
        quality, haemo = kfa.assess_quality(raw), to_haemoglobin(raw)
        tables = {rule: kfa.fit_hr(marked(haemo, quality, rule)).to_dataframe() for rule in RULES}
        hbo = tables["None"].query("Chroma == 'hbo' and ~bad").dropna(subset="t")
        for rule, table in tables.items():
            kept = table.loc[hbo.index].query("~bad").dropna(subset="t")
            rows.append(
                {
                    "rule": rule,
                    "pairs": len(hbo),
                    "out": len(hbo) - len(kept),
                    "strongest": hbo["t"].idxmax() not in kept.index,
                    "largest": hbo["theta"].idxmax() not in kept.index,
                    "still": (
                        (kept["t"] > 0) & (false_discovery_control(kept["p_value"]) < 0.05)
                    ).sum(),
                }
            )
    cells = [
        [
            rule,
            f"{own.out} of {own.pairs}",
            *(f"{own[name]} of {len(paths)}" for name in ("strongest", "largest")),
            own.still,
        ]
        for rule, own in pd.DataFrame(rows).groupby("rule", sort=False).sum().iterrows()
    ]
    header = ["Left out", "Long pairs lost", "Runs that lose their largest t"]
    header += ["Runs that lose their largest amplitude", "Responses found"]
    write_table("quality_tapping", cells, header)


def imagery():
    paths = sorted((data_folder() / "fnirs" / "imagery").glob("sub-*_raw.fif"))
    fits, rows = {rule: {} for rule in RULES}, []
    for path in paths:
        raw = kfa.read_raw(path)
        raw.set_annotations(mne.Annotations(raw.annotations.onset, IMAGERY, "imagery"))
        quality, haemo = kfa.assess_quality(raw), to_haemoglobin(raw)
        for rule, own in fits.items():
            own[path.name] = kfa.fit_hr(marked(haemo, quality, rule), short=[])
    for rule, own in fits.items():
        subjects = [name.split("_")[0] for name in own]
        table = kfa.fit_group(list(own.values()), subjects=subjects).to_dataframe()
        share = np.mean([len(fit.info["bads"]) / fit.info["nchan"] for fit in own.values()])
        clearest = table[table["ch_name"].str.startswith(f"{PAIR} ")].set_index("Chroma")
        p_values = table.dropna(subset="p_value").groupby("Chroma")["p_value"]
        found = p_values.agg(lambda p: np.sum(false_discovery_control(p) < 0.05))
        errors = 1e9 * table.groupby("Chroma")["se"].median()
        rows.append([rule, f"{100 * share:.0f}", both(errors), both(clearest["t"]), both(found, 0)])
    header = ["Left out", "Pairs lost (%)", "Median standard error (nM)", f"t in {PAIR}"]
    write_table("quality_imagery", rows, [*header, "Channels found"])


def cost():
    raws = list(real_intensities())
    poor = pd.concat(map(kfa.assess_quality, raws))["verdict"] == "poor"
    row = f"{poor.sum()} of {poor.size}", f"{time_against_mne_nirs(raws[-1]):.2f}"
    write_table("quality_cost", [row], ["Poor pairs", "CPU time, relative to MNE-NIRS"])


if __name__ == "__main__":
    run(marking, tapping, imagery, cost)
