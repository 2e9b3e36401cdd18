"""Score fit_group in studies made of real noise and invented events, beside MNE-NIRS's recipe."""

import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from _data import PAIRS, double_gamma, fit_unplaced, in_common_montage
from _glm import fit_long_channels, glm_design
from _script import run
from _tables import in_per_cent, write_columns
from scipy.stats import t, ttest_1samp
from statsmodels.formula.api import mixedlm

import mne_kfa as kfa

N_SUBJECTS, ALPHA = 9, 0.05
REGIONS = {f"region {i}": PAIRS[i::6] for i in range(6)}
AMPLITUDE, BETWEEN_SUBJECTS = 0.04e-6, 0.4  # M of HbO, and its SD as a share of that
LATENCIES = (4.5, 7.0)  # s; each subject's peak lies between them
DURATION = 5.0  # s
PEER_RATE = 2.0  # Hz for both methods where power is compared; MNE-NIRS's recipe also resamples


def draw_subjects(recordings, rng):
    """Use each recording about equally often. Every subject then gets its own events."""
    return [recordings[i] for i in np.resize(rng.permutation(len(recordings)), N_SUBJECTS)]


def null(n_studies=24):
    rng, rates = np.random.default_rng(1), defaultdict(list)
    for _ in range(n_studies):
        raws = draw_subjects(in_common_montage(), rng)
        fits, pairs_of_conditions = (
            [
                fit_unplaced(kfa.add_responses(raw, amplitude=zero, duration=DURATION, seed=rng)[0])
                for raw in raws
            ]
            for zero in (0.0, {"a": 0.0, "b": 0.0})
        )
        group = kfa.fit_group(fits)
        table = group.to_dataframe(fdr=True)
        covariates = {"group": list("xxxxyyyyy"), "age": rng.normal(30, 8, N_SUBJECTS)}
        tables = {
            "Channels, nine subjects": table,
            "The same, HbO": table.query("Chroma == 'hbo'"),
            "The same, HbR": table.query("Chroma == 'hbr'"),
            "Channels, five subjects": kfa.fit_group(fits[:5]).to_dataframe(),
            "Channels, three subjects": kfa.fit_group(fits[:3]).to_dataframe(),
            "Regions of six pairs": group.to_dataframe(regions=REGIONS),
            "A contrast of two conditions": kfa.fit_group(pairs_of_conditions).contrast("a - b"),
            "One recording, regions": pd.concat(f.to_dataframe(regions=REGIONS) for f in fits),
            "One recording, a contrast": pd.concat(
                f.contrast("a - b") for f in pairs_of_conditions
            ),
        }
        for formula, name in (("group", "Four subjects against five"), ("age", "A covariate")):
            terms = kfa.fit_group(fits, covariates=covariates, formula=formula).to_dataframe()
            tables[name] = terms.query("term != 'Intercept'")
        for name, each in tables.items():
            rates[name].append(np.mean(each["p_value"].dropna() < ALPHA))
        rates["Studies with any p_fdr < 0.05"].append((table["p_fdr"] < ALPHA).any())
    write_columns("group_null", "Test", in_per_cent({"False positives": rates}))


def plant(raw, active, rng):
    shape = double_gamma(rng.uniform(*LATENCIES))
    amplitude = AMPLITUDE * rng.normal(1, BETWEEN_SUBJECTS)
    options = {"duration": DURATION, "picks": active, "shape": shape, "spread": 0.3}
    return kfa.add_responses(raw, amplitude=amplitude, amplitude_jitter=0.2, seed=rng, **options)[0]


def glm_table(raw):
    design = glm_design(raw, DURATION)
    glm = fit_long_channels(raw, design)
    column = design.columns.get_loc("task")
    theta = [1e6 * each[column, 0] for each in glm.theta()]
    return pd.DataFrame({"ch_name": glm.ch_names, "theta": theta})


def mixed_model(table):
    """Return each channel's p-value by MNE-NIRS's group recipe."""
    with warnings.catch_warnings(action="ignore"):
        p = mixedlm("theta ~ -1 + ch_name", table, groups=table["ID"]).fit(method="nm").pvalues
    return pd.Series({name: p[f"ch_name[{name}]"] for name in table["ch_name"].unique()})


def power(n_studies=16):
    rng, studies = np.random.default_rng(2), []
    recordings = [raw.copy().resample(PEER_RATE) for raw in in_common_montage()]
    for _ in range(n_studies):
        active = list(rng.permutation(PAIRS)[: len(PAIRS) // 2])
        raws = [plant(raw, active, rng) for raw in draw_subjects(recordings, rng)]
        ours = kfa.fit_group(map(fit_unplaced, raws)).to_dataframe().set_index("ch_name")
        glm = pd.concat(glm_table(raw).assign(ID=i) for i, raw in enumerate(raws))
        by_chroma = glm.groupby(glm["ch_name"].str[-3:].to_numpy())
        p_values = {
            "fit_hr, fit_group": ours["p_value"],
            "run_glm, mixedlm": mixed_model(glm),
            "run_glm, mixedlm for each chromophore": pd.concat(
                mixed_model(g) for _, g in by_chroma
            ),
            "run_glm, t test": glm.groupby("ch_name")["theta"].agg(lambda x: ttest_1samp(x, 0)[1]),
        }
        study = pd.DataFrame(p_values).assign(study=len(studies), chroma=ours["Chroma"])
        studies.append(study.assign(active=study.index.str[:-4].isin(active)))
    figures = defaultdict(dict)
    for chroma, table in pd.concat(studies).groupby("chroma"):
        silent, responding = table[~table["active"]], table[table["active"]]
        for method in p_values:
            for name, rows, limit in (
                ("Power", responding, silent[method].quantile(ALPHA)),
                ("Silent with p < 0.05", silent, ALPHA),
            ):
                column = f"{name}, Hb{chroma[-1].upper()}"
                figures[column][method] = (rows[method] < limit).groupby(rows["study"]).mean()
    write_columns("group_power", "Method", in_per_cent(figures))


def bands(n_studies=4):
    rng, covered = np.random.default_rng(3), defaultdict(lambda: defaultdict(list))
    for _ in range(n_studies):
        options = {"amplitude": 0.2e-6, "duration": DURATION, "picks": PAIRS[::2], "seed": rng}
        subjects = draw_subjects(in_common_montage(), rng)
        real = [kfa.add_responses(raw, **options) for raw in subjects]
        simulated = [kfa.simulate_recording(n_trials=30, sfreq=4, seed=rng) for _ in range(30)]
        for name, study in (
            ("real noise, 9 subjects", real),
            ("overlapping trials, 9 subjects", simulated[:N_SUBJECTS]),
            ("overlapping trials, 30 subjects", simulated),
        ):
            for way, share in coverage(study).items():
                covered[way][name.capitalize()].append(share)
    write_columns("group_bands", "Study", in_per_cent(covered))


def coverage(study):
    """Score the group's band, and a t interval around the mean of the fits' own shrunk curves."""
    fits = [fit_unplaced(raw) for raw, _ in study]
    group, shrunk, hits = kfa.fit_group(fits), [f.to_evokeds() for f in fits], defaultdict(list)
    means, sds, times = group.to_evokeds(), group.to_evokeds(kind="sd"), np.arange(1, 18, 0.25)

    def sample(evoked, picks):
        return np.array([np.interp(times, evoked.times, row) for row in evoked.get_data(picks)])

    for name, picks in study[0][1].responding.items():
        if picks:
            truth = np.mean([sample(known.evokeds[name], picks) for _, known in study], axis=0)
            error = np.abs(sample(means[name], picks) - truth)
            hits["fit_group"].append(error < 1.96 * sample(sds[name], picks))
            own = np.array([sample(evokeds[name], picks) for evokeds in shrunk])
            reach = t.ppf(0.975, len(own) - 1) * own.std(axis=0, ddof=1) / np.sqrt(len(own))
            hits["Mean of shrunk curves"].append(np.abs(own.mean(axis=0) - truth) < reach)
    return {way: np.mean(np.concatenate(each)) for way, each in hits.items()}


if __name__ == "__main__":
    run(null, power, bands)
