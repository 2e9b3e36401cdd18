"""Score correct_motion beside MNE's TDDR, on real recordings, and fit_hr after each."""

import time
from itertools import product

import mne
import numpy as np
import pandas as pd
from _data import long_pairs, real_intensities, real_recordings
from _script import run
from _tables import write_table
from mne.preprocessing.nirs import (
    beer_lambert_law,
    optical_density,
    temporal_derivative_distribution_repair,
)
from scipy.stats import kurtosis

import mne_kfa as kfa

N_ARTEFACTS, N_DRAWS = 8, 3
SIZES = (2e-6, 10e-6)  # M, in HbO; HbR gets half
PLANTED = 0.3e-6  # M
BAND = (0.01, 0.5)  # Hz, where responses lie
QUIET = 1.0  # excess kurtosis of a channel's changes over 1 s; motion gives them heavy tails
METHODS = {
    "Uncorrected": lambda raw: raw,
    "correct_motion": kfa.correct_motion,
    "TDDR": temporal_derivative_distribution_repair,
}


def add_artefacts(raw, kind, rng):
    """Add artefacts at the same times in every channel, with a size and sign for each pair."""
    data = raw.get_data()
    _, pair = np.unique([name.split()[0] for name in raw.ch_names], return_inverse=True)
    share = np.where(np.array(raw.get_channel_types()) == "hbo", 1, 0.5)
    for onset in rng.uniform(10, raw.times[-1] - 10, N_ARTEFACTS * (kind != "nothing")):
        lag = (raw.times - onset) / rng.uniform(0.15, 0.5)
        shapes = {"spikes": np.exp(-0.5 * lag**2), "steps": np.clip(lag, 0, 1)}
        for shape in shapes.values() if kind == "both" else [shapes[kind]]:
            size = rng.uniform(*SIZES, pair.max() + 1) * rng.choice([-1, 1], pair.max() + 1)
            data += np.outer(size[pair] * share, shape)
    return mne.io.RawArray(data, raw.info)


def in_band(raw):
    return mne.filter.filter_data(raw.get_data(), raw.info["sfreq"], *BAND, method="iir")


def score(recording, rng):
    """Yield each method's RMS distance from the recording, as a share of the recording's own."""
    original, data, lag = in_band(recording), recording.get_data(), round(recording.info["sfreq"])
    quiet = kurtosis(data[:, lag:] - data[:, :-lag], axis=1) < QUIET
    for kind in ("nothing", "spikes", "steps", "both"):
        for _ in range(1 if kind == "nothing" else N_DRAWS):
            raw = add_artefacts(recording, kind, rng)
            for name, method in METHODS.items():
                start = time.process_time()
                corrected = method(raw)
                seconds = time.process_time() - start
                error = np.std(in_band(corrected) - original, axis=1) / np.std(original, axis=1)
                labels = {"added": kind, "method": name, "quiet": quiet}
                yield pd.DataFrame({**labels, "error": 100 * error, "seconds": seconds})


def response_kept(recording, method, seed):
    """Return the share of a planted 1 µM response that is left after the correction."""
    raw, truth = kfa.add_responses(recording, amplitude={"planted": 1e-6}, seed=seed)
    left = method(raw).get_data() - method(recording).get_data()
    planted = truth.signal.get_data()
    left, planted = (in_band(mne.io.RawArray(data, raw.info)) for data in (left, planted))
    rows = planted.any(axis=1)
    return np.sum(left * planted, axis=1)[rows] / np.sum(planted**2, axis=1)[rows]


def error_rows(table):
    for title, rows in {"Quiet": table[table["quiet"]], "All": table}.items():
        for added, own in rows.groupby("added", sort=False):
            errors = own.groupby("method", sort=False)["error"]
            cells = {name: f"{e.median():.0f} ({e.quantile(0.9):.0f})" for name, e in errors}
            share = f"{title}, {100 * len(rows) / len(table):.0f} %"
            yield {"Channels": share, "Added": added, **cells}


def cost_rows(recordings, table):
    spans = [kfa.annotate_motion(raw) for raw in recordings]
    flagged = sum(span["duration"] * len(span["ch_names"]) for found in spans for span in found)
    total = sum(raw.times[-1] * len(raw.ch_names) for raw in recordings)
    for name, share in (("correct_motion", f"{100 * flagged / total:.1f}"), ("TDDR", None)):
        kept = [response_kept(raw, METHODS[name], seed) for seed, raw in enumerate(recordings)]
        median, low = np.percentile(100 * np.concatenate(kept), [50, 10])
        yield {
            "Method": name,
            "Response kept (%)": f"{median:.0f} ({low:.0f})",
            "Samples flagged (%)": share,
            "CPU time (s)": f"{table['seconds'][table['method'] == name].mean():.2f}",
        }


def artefacts():
    recordings, rng = real_recordings(), np.random.default_rng(0)
    table = pd.concat([rows for recording in recordings for rows in score(recording, rng)])
    write_table("motion_errors", error_rows(table))
    write_table("motion_costs", cost_rows(recordings, table))


def hbo_table(raw, **options):
    return kfa.fit_hr(raw, **options).to_dataframe().query("Chroma == 'hbo'").set_index("ch_name")


def corrected(density, name):
    """Correct the optical density, as is usual for TDDR, and return haemoglobin."""
    return beer_lambert_law(METHODS[name](density), ppf=6.0)


def tapping_rows(densities):
    """Yield theta in µM and t, as means over the five channels with the highest t.

    The choice of channels is by t summed over the methods, so that it favours none.
    """
    for k, density in enumerate(densities, 1):
        tables = {name: hbo_table(corrected(density, name)) for name in METHODS}
        best = sum(table["t"] for table in tables.values()).nlargest(5).index
        means = {name: table.loc[best, ["theta", "t"]].mean() for name, table in tables.items()}
        cells = {name: f"{1e6 * theta:.2f} ({t:.1f})" for name, (theta, t) in means.items()}
        yield {"Measure": f"Tapping run {k}: theta in µM (t)", **cells}


def planted_rows(densities, rng):
    """Yield what fit_hr makes of 0.3 µM in half of the long pairs, with and without artefacts."""
    tables = []
    for density in densities * 2:
        pairs = rng.permutation(long_pairs(density))[::2]
        planted = kfa.add_responses(density, amplitude=PLANTED, picks=pairs, duration=5, seed=rng)[
            0
        ]
        moved = planted.copy()
        artefacts = add_artefacts(corrected(planted, "Uncorrected"), "both", rng)
        moved[:, :] = as_density(artefacts, planted)
        for (added, raw), name in product(
            {"": planted, ", artefacts added": moved}.items(), METHODS
        ):
            table = hbo_table(corrected(raw, name))
            table["planted"] = [channel.split()[0] in pairs for channel in table.index]
            tables.append(table.assign(added=added, method=name))
    for added, table in pd.concat(tables).groupby("added", sort=False):
        planted, silent = (table[table["planted"] == is_so] for is_so in (True, False))
        error = (planted["theta"] - PLANTED).abs().groupby(planted["method"]).median()
        found, false = (
            (x["p_value"] < 0.05).groupby(x["method"]).mean() for x in (planted, silent)
        )
        size = planted.groupby("method")["theta"].median() / PLANTED
        for label, values, digits in (
            ("theta over the truth", size, 2),
            ("Error of theta (nM)", 1e9 * error, 0),
            ("Responses found (%)", 100 * found, 0),
            ("False positives (%)", 100 * false, 1),
        ):
            yield {"Measure": label + added, **{n: f"{values[n]:.{digits}f}" for n in METHODS}}


def as_density(haemo, density):
    """Undo the Beer-Lambert law, whose matrix is what it makes of an identity."""
    identity = mne.io.RawArray(np.eye(len(density.ch_names)), density.info)
    return np.linalg.solve(beer_lambert_law(identity, ppf=6.0).get_data(), haemo.get_data())


def fits():
    densities = [optical_density(raw.pick("fnirs", exclude="bads")) for raw in real_intensities()]
    rows = list(tapping_rows(densities[:4]))
    rows += planted_rows([raw.set_annotations(None) for raw in densities], np.random.default_rng(0))
    write_table("motion_fits", rows)


if __name__ == "__main__":
    run(artefacts, fits)
