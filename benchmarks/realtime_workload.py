"""The comparison of Durantin et al. (2016), on graded responses planted in real noise.

Their recordings are not public. Each "subject" here is 16 long pairs of a real recording, with
its short pairs, at the paper's 2 Hz. The recordings are shorter than the tasks, so they are
played forward, backward, forward and so on, and the noise repeats.
"""

import warnings

import mne
import numpy as np
import pandas as pd
from _data import real_recordings
from mne.preprocessing import nirs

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
WINDOWS = {"digits": (30.0, 18.0), "flight": (30.0,)}
METHODS = ["butterworth", "macd", "nominal", "augmented"]


def subject(recording, task, rng, effect):
    levels = task["levels"]
    order = rng.permutation(np.repeat(list(levels), task["n"]))
    lengths = np.array([levels[name][0] for name in order]) + rng.uniform(*task["gap"], order.size)
    onsets = 60 + np.r_[0, np.cumsum(lengths[:-1])]

    short = nirs.short_channels(recording.info, 0.015)
    pairs = np.array([name.split()[0] for name in recording.ch_names])
    chosen = rng.permutation(np.unique(pairs[~short]))[:N_PAIRS]
    raw = recording.copy().pick(np.flatnonzero(short | np.isin(pairs, chosen)))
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


def compare(subjects, cleaned, task, tmax):
    levels, rows, accuracies = list(task["levels"]), [], {}
    protocol = {"event_id": levels, "tmax": tmax, "n_folds": min(10, task["n"])}
    settings = [(method, None) for method in METHODS]
    tuned = [("augmented", "esi"), ("augmented", "likelihood")]
    for label, group, tried in [
        ("", subjects, settings),
        ("regression + ", cleaned, settings + tuned),
    ]:
        for method, ratio in tried:
            options = {"method": method, "q_over_r": ratio}
            results = [kfa.decode_workload(raw, **protocol, **options) for raw, _ in group]
            row = {"filter": label + method + (f", {ratio}" if ratio else "")}
            if ratio is None:
                peaks = [mean_peaks(*one, levels, tmax, method=method) for one in group]
                row["eta2"] = kfa.partial_eta_squared(peaks).mean()
            scores = pd.DataFrame(results).drop(columns="trials")
            accuracies[row["filter"]] = scores.accuracy
            rows.append(row | scores.mean().to_dict() | {"sem": scores.accuracy.sem()})
    for row in rows:
        lead = accuracies["regression + augmented"] - accuracies[row["filter"]]
        row |= {"behind": lead.mean(), "sem of that": lead.sem()}
    print(pd.DataFrame(rows).round(3).to_string(index=False))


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
    return f"{np.mean(found):.0%} found, {np.mean(extra):.1f} false a minute"


def main():
    mne.set_log_level("error")
    warnings.filterwarnings("ignore", "The conditions differ in duration")
    recordings, rng = [raw.resample(SFREQ) for raw in real_recordings()], np.random.default_rng(0)
    for name, task in TASKS.items():
        levels, n_folds = list(task["levels"]), min(10, task["n"])
        sources = [recordings[k % len(recordings)] for k in range(N_SUBJECTS[name])]
        print(f"\n{name}: {len(sources)} subjects, chance {1 / len(levels):.3f}")
        subjects = [subject(source, task, rng, True) for source in sources]
        cleaned = [(regress(raw), picks) for raw, picks in subjects]
        for tmax in WINDOWS[name]:
            print(f"Peaks within {tmax:g} s")
            compare(subjects, cleaned, task, tmax)

        silent = [subject(source, task, rng, False) for source in sources]
        controls = {
            "shuffled labels": [shuffled(raw, rng) for raw, _ in cleaned],
            "no response": [regress(raw) for raw, _ in silent],
        }
        for label, raws in controls.items():
            for ratio in (None, "esi"):
                options = {"event_id": levels, "q_over_r": ratio, "n_folds": n_folds}
                scores = pd.Series([kfa.decode_workload(raw, **options).accuracy for raw in raws])
                print(f"{label}, Q/R {ratio or 0.5}: {scores.mean():.3f} ± {scores.sem():.3f}")

        print(f"MACD onsets: {detection(subjects)}; after regression: {detection(cleaned)}")
        print(f"MACD onsets with no response: {detection(silent)}")

        print("With no response: the trials' mean rise in µM, and η² of their peak changes")
        for label, options in {
            "butterworth": {"method": "butterworth"},
            "learnt gain": {},
            "learnt gain, Q/R 1e-4": {"q_over_r": 1e-4},
            "fixed 1 µM": {"amplitude": 1e-6},
            "fixed 1 µM, Q/R 1e-4": {"amplitude": 1e-6, "q_over_r": 1e-4},
            "fixed 1 µM, Q/R 1e-4, own durations": {
                "amplitude": 1e-6, "q_over_r": 1e-4, "duration": None,
            },
        }.items():  # fmt: skip
            peaks, curves = [], []
            for raw, (_, picks) in zip(controls["no response"], silent, strict=True):
                peaks.append(mean_peaks(raw, picks, levels, **options))
                common = {"duration": np.median(raw.annotations.duration)}
                filtered = kfa.filter_hr(raw.copy().pick(picks), **common | options)
                epochs = mne.Epochs(filtered, tmin=0, tmax=20, baseline=(0, 0))
                curves.append(epochs.get_data().mean(axis=(0, 1)))
            rise, eta = 1e6 * np.mean(curves, axis=0).max(), kfa.partial_eta_squared(peaks).mean()
            print(f"  {label}: {rise:.3f} µM, η² {eta:.2f}")


if __name__ == "__main__":
    main()
