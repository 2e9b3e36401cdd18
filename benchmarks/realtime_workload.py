"""The comparison of Durantin et al. (2016), on graded responses planted in real noise.

Their recordings are not public. Each "subject" here is 16 long pairs of a real recording, with
its short pairs, at the paper's 2 Hz. The recordings are shorter than the tasks, so they are
played forward, backward, forward and so on, and the noise repeats.
"""

from collections import defaultdict

import mne
import numpy as np
import pandas as pd
from _data import keep_pairs, long_pairs, real_recordings
from _script import run
from _tables import write_table

import mne_kfa as kfa

SFREQ, N_PAIRS = 2.0, 16
# By level: the stimulus in s and the HbO peak in µM. Then the seconds from its end to the next.
# The paper does not say how long an air traffic message lasts; 11 s is a guess.
TASKS = {
    "digits": {"levels": {"5": (5, 0.2), "7": (7, 0.3), "9": (9, 0.4)}, "gap": (14, 17), "n": 9},
    "flight": {"levels": {"low": (11, 0.2), "high": (11, 0.4)}, "gap": (29, 31), "n": 20},
}
N_SUBJECTS = {"digits": 9, "flight": 18}
# The paper seeks peaks for 30 s, which in the digit task takes in the next trial's. 18 s does not.
WINDOWS = {"digits": 18.0, "flight": 30.0}
METHODS = {
    "butterworth": "Butterworth",
    "macd": "MACD",
    "nominal": "Nominal Kalman",
    "augmented": "Augmented Kalman",
}
TUNINGS = {None: "", "esi": ", Q/R by effect size index", "likelihood": ", Q/R by likelihood"}
FIXED, STIFF = {"amplitude": 1e-6}, {"q_over_r": 1e-4}
NO_EFFECT = {
    "Butterworth": {"method": "butterworth"},
    "Augmented Kalman, the default": {},
    "With Q/R = 1e-4": STIFF,
    "With amplitude=1e-6": FIXED,
    "With both": FIXED | STIFF,
    "With both, and each trial's own duration": FIXED | STIFF | {"duration": None},
}


def subject(recording, task, rng, effect):
    levels = task["levels"]
    order = rng.permutation(np.repeat(list(levels), task["n"]))
    lengths = np.array([levels[name][0] for name in order]) + rng.uniform(*task["gap"], order.size)
    onsets = 60 + np.r_[0, np.cumsum(lengths[:-1])]

    chosen = rng.permutation(sorted(long_pairs(recording)))[:N_PAIRS]
    raw = keep_pairs(recording, chosen)
    there_and_back = np.hstack([raw.get_data(), raw.get_data()[:, ::-1]])
    samples = rng.integers(2 * raw.n_times) + np.arange((onsets[-1] + 40) * SFREQ, dtype=int)
    noise = mne.io.RawArray(there_and_back.take(samples, axis=1, mode="wrap"), raw.info)
    planted = kfa.add_responses(
        noise,
        onsets={name: onsets[order == name] for name in levels},
        duration={name: levels[name][0] for name in levels},
        amplitude={name: 1e-6 * levels[name][1] for name in levels},
        picks=list(chosen[: N_PAIRS // 2]),
        amplitude_jitter=0.2,
        latency_jitter=0.5,
        spread=0.3,
        seed=rng,
    )[0]
    raw = planted if effect else noise.set_annotations(planted.annotations)
    return raw, [f"{pair} hbo" for pair in chosen[: N_PAIRS // 2]]


def regress(raw):
    """Clean as a live system would, knowing the onsets and not the levels."""
    regressor = kfa.OnlineRegressor(raw.info)
    for onset in raw.annotations.onset:
        regressor.mark(onset, duration=np.median(raw.annotations.duration))
    return raw.copy().apply_function(regressor.process, "all", channel_wise=False)


def mean_peaks(raw, picks, levels, tmax=30.0, **options):
    """Return the mean ΔHbO in µM, (n_levels, n_channels)."""
    options.setdefault("duration", np.median(raw.annotations.duration))
    filtered = kfa.filter_hr(raw.copy().pick(picks), **options)
    epochs = mne.Epochs(filtered, tmin=0, tmax=tmax, baseline=None, preload=True)
    features = kfa.PeakFeatures(epochs.info)
    return [1e6 * features.transform(epochs[name]).mean(axis=0) for name in levels]


def decode(raws, task, **options):
    """Return the cells of the subjects' mean scores, in per cent."""
    protocol = {"event_id": list(task["levels"]), "n_folds": min(10, task["n"])}
    scores = pd.DataFrame([kfa.decode_workload(raw, **protocol, **options) for raw in raws])
    accuracy = 100 * scores["accuracy"]
    cells = {"Accuracy (%)": f"{accuracy.mean():.0f} ± {accuracy.sem():.0f}"}
    for name in ("sensitivity", "specificity") if len(task["levels"]) == 2 else ():
        cells[f"{name.capitalize()} (%)"] = f"{100 * scores[name].mean():.0f}"
    return cells


def compare(subjects, cleaned, task, tmax):
    """Yield a row for each filter, alone and after regression."""
    settings = [(method, None) for method in METHODS]
    tuned = [("augmented", "esi"), ("augmented", "likelihood")]
    for label, group, tried in [
        ("", subjects, settings),
        ("Regression, then ", cleaned, settings + tuned),
    ]:
        for method, ratio in tried:
            row = {"Filter": label + METHODS[method] + TUNINGS[ratio]}
            if ratio is None:
                peaks = [
                    mean_peaks(*one, list(task["levels"]), tmax, method=method) for one in group
                ]
                row["η²"] = f"{kfa.partial_eta_squared(peaks).mean():.2f}"
            raws = [raw for raw, _ in group]
            yield row | decode(raws, task, tmax=tmax, method=method, q_over_r=ratio)


def shuffled(raw, rng):
    notes = raw.annotations
    labels = rng.permutation(notes.description)
    return raw.copy().set_annotations(mne.Annotations(notes.onset, notes.duration, labels))


def detection(subjects):
    """Count a trial as found if an onset is detected from 1 s before it to 5 s after."""
    found, extra = [], []
    for raw, _ in subjects:
        notes = kfa.filter_hr(raw, detect_onsets=True).annotations
        lags = notes.onset[notes.description == "detected", None] - raw.annotations.onset
        hits = (lags >= -1) & (lags <= 5)
        found.append(hits.any(axis=0).mean())
        extra.append(np.sum(~hits.any(axis=1)) / raw.times[-1] * 60)
    return f"{100 * np.mean(found):.0f} % ({np.mean(extra):.1f})"


def without_effect(subjects, levels):
    """Yield each filter's rise of the mean trial in µM, and η² of the trials' peak changes."""
    for label, options in NO_EFFECT.items():
        peaks, curves = [], []
        for raw, picks in subjects:
            peaks.append(mean_peaks(raw, picks, levels, **options))
            common = {"duration": np.median(raw.annotations.duration)}
            filtered = kfa.filter_hr(raw.copy().pick(picks), **common | options)
            epochs = mne.Epochs(filtered, tmin=0, tmax=20, baseline=(0, 0))
            curves.append(epochs.get_data().mean(axis=(0, 1)))
        rise, eta = 1e6 * np.mean(curves, axis=0).max(), kfa.partial_eta_squared(peaks).mean()
        yield {"Filter": label, "Rise (µM)": f"{rise:.2f}", "η²": f"{eta:.2f}"}


def workload():
    recordings, rng = [raw.resample(SFREQ) for raw in real_recordings()], np.random.default_rng(0)
    tables = defaultdict(list)
    for name, task in TASKS.items():
        sources = [recordings[k % len(recordings)] for k in range(N_SUBJECTS[name])]
        subjects = [subject(source, task, rng, True) for source in sources]
        cleaned = [(regress(raw), picks) for raw, picks in subjects]
        tables[name] += compare(subjects, cleaned, task, WINDOWS[name])

        silent = [subject(source, task, rng, False) for source in sources]
        silent_cleaned = [(regress(raw), picks) for raw, picks in silent]
        controls = {
            "Labels shuffled": [shuffled(raw, rng) for raw, _ in cleaned],
            "No response planted": [raw for raw, _ in silent_cleaned],
        }
        for label, raws in controls.items():
            for ratio in (None, "esi"):
                cells = decode(raws, task, q_over_r=ratio)
                tables[name].append({"Filter": label + TUNINGS[ratio], **cells})

        inputs = {"As measured": subjects, "After regression": cleaned, "No response": silent}
        found = {heading: detection(own) for heading, own in inputs.items()}
        tables["onsets"].append({"Task": name.capitalize(), **found})
        if name == "digits":
            tables["no_effect"] += without_effect(silent_cleaned, list(task["levels"]))
    for name, rows in tables.items():
        write_table(f"workload_{name}", rows)


if __name__ == "__main__":
    run(workload)
