"""
Single trials
=============

A response differs from one trial to the next. :func:`~mne_kfa.estimate_hr` estimates each one,
and borrows from the other trials where the data say little. That borrowing has a price, which
``blind=True`` avoids.
"""

# %%
# Trials that vary
# ----------------
#
# Here the amplitude varies by 40 % between trials. The result is ordinary Epochs, so
# ``trials["right"]`` selects a condition. The images show the mean of the three pairs that respond
# most, with the trials sorted by their true size.

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mne_kfa as kfa

mne.set_log_level("WARNING")
raw, truth = kfa.simulate_recording(amplitude_jitter=0.4, noise=0.5, seed=0)
trials = kfa.estimate_hr(raw, tmax=12)

sources = {
    "Truth": truth.epochs.copy().crop(0, 12),
    "Filtered epochs": kfa.estimate_hr(raw, tmax=12, method="ca"),
    "estimate_hr": trials,
}
region = ["S1_D1 hbo", "S2_D1 hbo", "S3_D1 hbo"]
data = {name: 1e6 * each["right"].get_data(region).mean(axis=1) for name, each in sources.items()}
order = np.argsort(data["Truth"].max(axis=1))

fig, axes = plt.subplots(1, 3, figsize=(9, 3.4), sharey=True, layout="constrained")
style = {"cmap": "RdBu_r", "vmin": -0.8, "vmax": 0.8, "aspect": "auto", "origin": "lower"}
for ax, (name, values) in zip(axes, data.items(), strict=True):
    image = ax.imshow(values[order], extent=(0, 12, 0, len(order)), interpolation="none", **style)
    ax.set(title=name, xlabel="Time (s)")
axes[0].set_ylabel("Trial")
fig.colorbar(image, label="HbO (µM)")

# %%
# How well is each one's size known?
# ----------------------------------
#
# We compare the value at the peak, 5 s after the onset. The estimates follow the truth much better
# than filtered epochs do; the dotted line is perfect. It helps that a simulated trial is large in
# all channels at once, which the fit uses. The noisier the data, the more the trials are pulled
# toward their condition's mean.

peak = trials.time_as_index(5.0)[0]
fig, axes = plt.subplots(1, 2, figsize=(7, 3.4), sharey=True, layout="constrained")
for ax, name in zip(axes, ["Filtered epochs", "estimate_hr"], strict=True):
    true, found = data["Truth"][:, peak], data[name][:, peak]
    ax.plot(true, found, "C3o", ms=4)
    ax.axline((0, 0), slope=1, color="k", ls=":")
    ax.set(title=f"{name}: r = {np.corrcoef(true, found)[0, 1]:.2f}", xlabel="True peak (µM)")
axes[0].set_ylabel("Estimated peak (µM)")

# %%
# To decode, estimate blind
# -------------------------
#
# Since each trial leans toward its own condition's mean, it carries its label. A classifier can
# read that label back even when it is meaningless. To show this, we keep the tapping trials and
# name them "a" and "b" at random. With ``blind=True`` all trials are estimated as one condition and
# labelled afterwards.

tapping = raw.copy().set_annotations(raw.annotations[raw.annotations.description != "control"])
onsets = tapping.annotations.onset
labels = np.random.default_rng(0).permutation(np.resize(["a", "b"], onsets.size))
meaningless = tapping.copy().set_annotations(mne.Annotations(onsets, 0.0, labels))


def accuracy(recording, blind):
    epochs = kfa.estimate_hr(recording, tmax=12, blind=blind)
    features = epochs.get_data(tmin=4, tmax=7).mean(axis=-1)
    classifier = make_pipeline(StandardScaler(), LogisticRegression())
    return 100 * cross_val_score(classifier, features, epochs.events[:, 2]).mean()


fig, axes = plt.subplots(1, 2, figsize=(7, 3.2), sharey=True, layout="constrained")
cases = {"Left hand or right": tapping, "Random labels": meaningless}
for ax, (name, recording) in zip(axes, cases.items(), strict=True):
    scores = [accuracy(recording, blind) for blind in (False, True)]
    ax.bar_label(ax.bar(["blind=False", "blind=True"], scores, color=["0.6", "C3"]), fmt="%.0f")
    ax.axhline(50, color="k", ls=":")
    ax.set(title=name, ylim=(0, 110))
axes[0].set_ylabel("Accuracy (%), chance dotted")

# %%
# Only the blind estimate is near chance on random labels, so only its accuracy means anything.
# Use ``blind=True`` for decoding and for tests between conditions. Blind trials still lean
# toward their common mean, so they cannot be tested against zero: the fit's table does that, and
# :meth:`HRResults.contrast <mne_kfa.HRResults.contrast>` compares the conditions' means.
#
# Do not expect blind trials to decode better than your usual ones:
# :ref:`on a real study <figures-joint>` they did no better than band-passed epochs.
