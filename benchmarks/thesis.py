"""Regenerate tables 6.b to 6.f of Ambrosin (2013), and the interaction of its section 6.1.1."""

import numpy as np
import pandas as pd
from _script import run
from _tables import write_table
from scipy import signal, stats

import mne_kfa as kfa
from mne_kfa._motion.spline import Detector, estimate_motion
from mne_kfa._published.kfa import ShortChannel, variances_of
from mne_kfa._published.tuning import SLOW_COMPONENTS
from mne_kfa._recording.recording import read_recording
from mne_kfa._simulation.errors import relative_error

TMAX = 12.0  # s, section 6.1.2
CHROMAS = {"hbo": "HbO", "hbr": "HbR"}
METHODS = {
    "KFA": {"method": "kfa"},
    "CA": {"method": "ca"},
    "ReMCoBA": {"method": "remcoba"},
    "rCA": {"method": "rca"},
    "KFA, printed values": {"method": "kfa", "settings": kfa.KFASettings.thesis(unit=1e-9)},
    "Default": {"method": "joint"},
}
# Each table's file, its column of response_errors, and whether it is of responding channels
TABLES = {
    "6.c": ("error", "E", True),
    "6.d": ("amplitude", "amplitude_error", True),
    "6.e": ("latency", "latency_error", True),
    "6.f": ("responding", "rmse", True),
    "6.f, continued": ("silent", "rmse", False),
}
# The thesis's means in HbO and in HbR, in the order of METHODS; for 6.b, KFA and Butterworth
PUBLISHED = {
    "6.b": [(29.81, 31.19), (77.06, 79.77)],
    "6.c": [(21.49, 44.82, 22.75, 20.83), (35.91, 79.54, 55.80, 54.59)],
    "6.d": [(17.55, 28.68, 18.41, 18.74), (20.13, 33.37, 28.45, 29.46)],
    "6.e": [(7.73, 9.28, 7.89, 6.51), (9.11, 8.96, 8.36, 7.91)],
    "6.f": [(52.36, 76.95, 54.42, 50.95), (19.45, 26.79, 21.97, 22.67)],
    "6.f, continued": [(50.56, 78.29, 53.43, 50.84), (15.03, 26.82, 21.87, 21.49)],
}
CELLS = [(hand, side) for hand in ("right", "left") for side in ("D1", "D2")]


def score_physiology(raw, truth):
    """Yield the error of step 1, and of a second-order low-pass at 0.1 Hz (section 6.2)."""
    recording = read_recording(raw)
    timeline, kinds = recording.timeline, raw.get_channel_types(recording.short_picks)
    short = recording.short - estimate_motion(recording.short, timeline, Detector())
    slow = sum(truth.components[name].get_data(recording.short_picks) for name in SLOW_COMPONENTS)
    low_pass = signal.butter(2, 0.1, fs=recording.sfreq, output="sos")
    for values, true, chroma in zip(short, slow, kinds, strict=True):
        variances = variances_of(kfa.KFASettings(), chroma)
        estimates = {
            "KFA": ShortChannel(values, timeline, None).track(variances) + values.mean(),
            "Butterworth": signal.sosfiltfilt(low_pass, values),
        }
        for method, estimate in estimates.items():
            yield {"method": method, "Chroma": chroma, "E": relative_error(estimate, true)}


def score_responses(raw, truth):
    """Yield each method's errors, with the peak of each channel."""
    found = {"Truth": {name: e.copy().crop(0, TMAX) for name, e in truth.evokeds.items()}}
    corrected = kfa.correct_motion(raw)
    for method, options in METHODS.items():
        # KFA and the default deal with motion themselves; the others get KFA's correction.
        given = raw if options["method"] in ("kfa", "joint") else corrected
        trials = kfa.estimate_hr(given, tmax=TMAX, **options)
        found[method] = {name: trials[name].average() for name in truth.evokeds}
    for method, evokeds in found.items():
        table = kfa.response_errors(evokeds, truth, tmax=TMAX)
        data = 1e9 * np.vstack([evoked.data for evoked in evokeds.values()])
        peak = np.where(table["Chroma"] == "hbo", data.max(axis=1), data.min(axis=1))
        yield table.assign(method=method, peak=peak, rmse=1e9 * table["rmse"])


def p_text(p):
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


def write_errors(name, file, scores, column):
    """Write the subjects' means beside the thesis's, with paired t tests against KFA."""
    rows = []
    for chroma, published in zip(CHROMAS, PUBLISHED[name], strict=True):
        own = scores[(scores["Chroma"] == chroma) & (scores["method"] != "Truth")]
        means = own.pivot_table(column, "subject", "method", sort=False)
        for k, (method, values) in enumerate(means.items()):
            test = p_text(stats.ttest_rel(values, means["KFA"]).pvalue) if k else ""
            thesis = f"{published[k]:.1f}" if k < len(published) else ""
            ours = f"{values.mean():.1f} ({values.std():.1f})"
            rows.append([CHROMAS[chroma], method, thesis, ours, test])
    write_table(f"thesis_{file}", rows, ["Chroma", "Method", "Thesis", "Here", "p against KFA"])


def write_interaction(scores):
    """Write the mean peaks. In a 2 by 2 within subjects, the interaction's F is a squared t."""
    scores, rows = scores.assign(side=scores["ch_name"].str.extract(r"_(D\d)")[0]), []
    for chroma, label in CHROMAS.items():
        groups = scores[scores["Chroma"] == chroma].groupby("method", sort=False)
        for k, (method, own) in enumerate(groups):
            peaks = own.pivot_table("peak", "subject", ["Condition", "side"])[CELLS]
            test = stats.ttest_1samp(peaks.to_numpy() @ [1, -1, -1, 1], 0)
            means = [f"{round(peak)}" for peak in peaks.mean()]
            tested = [f"{test.statistic**2:.0f}", p_text(test.pvalue)] if k else ["", ""]
            rows.append([label, method, *means, *tested])
    cells = ["Right hand L", "Right hand R", "Left hand L", "Left hand R"]
    write_table("thesis_interaction", rows, ["Chroma", "Method", *cells, "F", "p"])


def tables(n_subjects=30):
    physiology, responses = [], []
    for subject in range(n_subjects):
        raw, truth = kfa.simulate_recording(motion_steps=4 * (subject % 5 == 4), seed=subject)
        physiology.append(pd.DataFrame(score_physiology(raw, truth)).assign(subject=subject))
        responses.append(pd.concat(score_responses(raw, truth)).assign(subject=subject))
    scores = pd.concat(responses, ignore_index=True)
    write_errors("6.b", "physiology", pd.concat(physiology), "E")
    for name, (file, column, responding) in TABLES.items():
        write_errors(name, file, scores[scores["responding"] == responding], column)
    write_interaction(scores)
    still = scores[scores["responding"] & (scores["subject"] % 5 != 4)]
    means = still.pivot_table("E", "Chroma", "method")[list(METHODS)]
    rows = [[CHROMAS[chroma], *(f"{e:.1f}" for e in row)] for chroma, row in means.iterrows()]
    write_table("thesis_still", rows, ["Chroma", *METHODS])


if __name__ == "__main__":
    run(tables)
