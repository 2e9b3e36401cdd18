"""A raw study without short channels, in which nine people imagine moving their right arm."""

from collections import defaultdict
from functools import cache
from itertools import combinations

import mne
import numpy as np
from _data import data_folder, to_haemoglobin
from _glm import fit_long_channels, glm_design
from _script import run
from _tables import both, in_per_cent, write_columns, write_table
from scipy.stats import ttest_1samp
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score

import mne_kfa as kfa

DURATION = 4.0  # s of imagery
WINDOW = (4, 10)  # s
PAIR = "S1_D1"  # has the clearest response
TMAX = 14.0  # s of a trial that are decoded
# Each set of features is the channels' means between these edges, in s.
FEATURES = {
    "Mean from 4 to 10 s": WINDOW,
    "Three means, 2 to 14 s": (2, 6, 10, TMAX),
    "Seven means, 0 to 14 s": np.arange(0, TMAX + 1, 2),
}


@cache
def people():
    """Return each person's runs, as haemoglobin."""
    runs = defaultdict(list)
    for path in sorted((data_folder() / "fnirs" / "imagery").glob("sub-*_raw.fif")):
        runs[path.name.split("_")[0]].append(to_haemoglobin(kfa.read_raw(path)))
    return list(runs.values())


def band_passed_epochs(raw):
    filtered = raw.copy().filter(0.01, 0.3, h_trans_bandwidth=0.1)
    return mne.Epochs(filtered, tmin=-2, tmax=TMAX, preload=True)


def amplitudes(raw):
    """Return each method's amplitude in every channel, with all movements as one condition."""
    raw = raw.copy().set_annotations(mne.Annotations(raw.annotations.onset, DURATION, "imagery"))
    fit, average = kfa.fit_hr(raw, short=[]), band_passed_epochs(raw).average()
    glm = fit_long_channels(raw, glm_design(raw, DURATION)).data
    return {
        "fit_hr": fit.to_dataframe()["theta"],
        "fit_hr, pulse=False": kfa.fit_hr(raw, short=[], pulse=False).to_dataframe()["theta"],
        f"fit_hr, window={WINDOW}": fit.to_dataframe(window=WINDOW)["theta"],
        "Block average": average.crop(*WINDOW).data.mean(axis=1),
        "GLM, canonical shape": [glm[name].theta[0, 0] for name in raw.ch_names],
    }


def agreement():
    found = [list(map(amplitudes, runs)) for runs in people()]
    first, rows = people()[0][0], []
    kinds = np.array(first.get_channel_types())
    for method in found[0][0]:
        values = [np.array([each[method] for each in runs]) for runs in found]
        a, b = np.stack([pair for runs in values for pair in combinations(runs, 2)], axis=1)
        agree = 2 * np.sum(a * b, axis=0) / np.sum(a**2 + b**2, axis=0)
        t = ttest_1samp([runs.mean(axis=0) for runs in values], 0).statistic
        medians = {kind: np.median(agree[kinds == kind]) for kind in set(kinds)}
        in_pair = {kind: t[first.ch_names.index(f"{PAIR} {kind}")] for kind in set(kinds)}
        rows.append([method, both(medians, 2), both(in_pair)])
    write_table("imagery_agreement", rows, ["Method", "Agreement of runs", f"t in {PAIR}"])


TRIALS = {
    "estimate_hr, blind=True": lambda raw: kfa.estimate_hr(raw, tmax=TMAX, short=[], blind=True),
    "Band-passed epochs": band_passed_epochs,
    "regress_physiology, then band-passed epochs": lambda raw: band_passed_epochs(
        kfa.regress_physiology(raw, short=[])
    ),
}


def balanced_accuracy(runs, edges):
    """Tell hand from shoulder in each run, having learnt from the person's others."""
    features, labels, groups = [], [], []
    for k, epochs in enumerate(runs):
        joint_of = {code: name.split("_")[0] for name, code in epochs.event_id.items()}
        joints = np.array([joint_of[code] for code in epochs.events[:, 2]])
        chosen = np.isin(joints, ["hand", "shoulder"])
        bins = np.digitize(epochs.times, edges)
        means = [epochs.get_data()[..., bins == i].mean(axis=-1) for i in range(1, len(edges))]
        means = 1e6 * np.hstack(means)
        features.append((means - means.mean(axis=0))[chosen])  # centred without the labels
        labels.append(joints[chosen])
        groups.append(np.full(chosen.sum(), k))
    lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto", priors=[0.5, 0.5])
    x, y, groups = map(np.concatenate, (features, labels, groups))
    folds = LeaveOneGroupOut()
    return cross_val_score(lda, x, y, groups=groups, cv=folds, scoring="balanced_accuracy").mean()


def decoding():
    scores = defaultdict(lambda: defaultdict(list))
    for runs in people():
        for method, estimate in TRIALS.items():
            trials = list(map(estimate, runs))
            for name, edges in FEATURES.items():
                scores[name][method].append(balanced_accuracy(trials, edges))
    write_columns("imagery_decoding", "Trials", in_per_cent(scores))


if __name__ == "__main__":
    run(agreement, decoding)
