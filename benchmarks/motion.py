"""Score correct_motion beside MNE's TDDR, on spikes and steps added to real recordings."""

import time

import mne
import numpy as np
import pandas as pd
from _data import real_recordings
from _script import run
from _tables import write_table
from mne.preprocessing.nirs import temporal_derivative_distribution_repair
from scipy.stats import kurtosis

import mne_kfa as kfa

N_ARTEFACTS, N_DRAWS = 8, 3
SIZES = (2e-6, 10e-6)  # M, in HbO; HbR gets half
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


if __name__ == "__main__":
    run(artefacts)
