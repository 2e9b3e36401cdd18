"""
Real data: a study of fifty people
==================================

Fifty people tapped their fingers and clenched their hand, ten times each for 10 s, under 13 pairs
over the left motor cortex. The data are OpenFNIRS-sensorimotor, by Klinkhammer, Näher, Raible,
Lührs, Klein and Sorger (2026), under CC BY 4.0; we use every second sample.

The script reads them from the folder named in ``MNE_KFA_TEST_DATA``, which ``CONTRIBUTING.md``
describes. Without that variable it stops at once, and this page has no figures.
"""

# %%
# Epochs from arrays
# ------------------
#
# The authors had already corrected motion, band-passed, standardised and cut the data. So
# amplitudes are z scores, not concentrations. There are no short channels, so a scalp signal that
# follows the task stays in the responses. The trials' times are not known, so we place them far
# apart.

import os
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_kfa as kfa

if not os.environ.get("MNE_KFA_TEST_DATA"):
    print("Skipped: set MNE_KFA_TEST_DATA to the folder of recordings.")
    sys.exit()

mne.set_log_level("WARNING")
with np.load(Path(os.environ["MNE_KFA_TEST_DATA"]) / "fnirs" / "sensorimotor_epochs.npz") as file:
    trials, conditions = file["trials"], file["condition"]

sfreq, event_id = 10.173 / 2, {"tapping": 1, "clenching": 2}
names = [f"S{k}_D{k} {chroma}" for k in range(1, 14) for chroma in ("hbo", "hbr")]
info = mne.create_info(names, sfreq, ["hbo", "hbr"] * 13)


def make_epochs(data, condition):
    samples = 1000 * np.arange(1, len(data) + 1)
    events = np.column_stack([samples, 0 * samples, condition + 1])
    epochs = mne.EpochsArray(data, info, events, -25 / sfreq, event_id, baseline=(None, 0))
    labels = np.array(list(event_id))[condition]
    return epochs.set_annotations(mne.Annotations(samples / sfreq, 10, labels))


people = [make_epochs(*person) for person in zip(trials, conditions, strict=True)]

# %%
# Fit each person, then the group
# -------------------------------
#
# ``short=[]`` confirms that there are no short channels. Each note is also a warning, so we silence
# the warnings and read the notes. The fit notices the authors' low-pass filter, and that this
# person's response is not canonical. That is no problem for the group, which learns its shapes.

with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
    fits = [kfa.fit_hr(epochs, short=[]) for epochs in people]
    group = kfa.fit_group(fits)
print(*fits[0].notes, *group.notes, sep="\n")

# %%
# Where is there a response?
# --------------------------
#
# The permutation test corrects over all channels and both conditions. Each movement evokes a
# response under most of the 13 pairs.

table = group.to_dataframe(correction="permutation", n_permutations=1000)
found = table.assign(found=table["p_corrected"] < 0.05).groupby(["Condition", "Chroma"])["found"]
print(found.agg(significant="sum", channels="size"))

# %%
# Do the two movements differ? These data do not show it: even the channels with the least
# p-values do not survive the correction.

difference = group.contrast("tapping - clenching", correction="permutation", n_permutations=1000)
columns = ["ch_name", "theta", "se", "p_value", "p_corrected"]
print(difference.nsmallest(3, "p_value")[columns].to_string(index=False))

# %%
# The curves, beside block averages
# ---------------------------------
#
# These are the three pairs with the largest t for tapping. The group's curves are not shrunk, so
# they should agree with the grand average of the epochs.

best = table.query("Condition == 'tapping' and Chroma == 'hbo'").nlargest(3, "t")["ch_name"]
mean, sd = (group.to_evokeds(kind=kind)["tapping"] for kind in ("mean", "sd"))
average = mne.grand_average([epochs["tapping"].average() for epochs in people])

fig, axes = plt.subplots(1, 3, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, pair in zip(axes, best.str.split().str[0], strict=True):
    for chroma, colour in (("hbo", "C3"), ("hbr", "C0")):
        curve, spread, plain = (e.get_data(f"{pair} {chroma}")[0] for e in (mean, sd, average))
        band = curve - 1.96 * spread, curve + 1.96 * spread
        ax.fill_between(mean.times, *band, color=colour, alpha=0.2, lw=0)
        ax.plot(mean.times, curve, colour, label=f"Hb{chroma[-1].upper()}, with its 95 % band")
        (dotted,) = ax.plot(average.times, plain, "k:")
    ax.set(title=pair, xlabel="Time (s)")
dotted.set_label("Block average")
axes[0].set_ylabel("Amplitude (z score)")
fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)

# %%
# :ref:`The measured figures <figures-joint>` say how well each person's curves predict their other
# trials.
