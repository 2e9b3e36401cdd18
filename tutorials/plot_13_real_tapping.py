"""
Real data: one person tapping
=============================

From a SNIRF file to responses, on a real recording of finger tapping with short channels. It is an
example of Homer3 (Boas, Dubb and Huppert), as distributed with BUNPC/pysnirf2 under GPL-3.0.

The script reads it from the folder named in ``MNE_KFA_TEST_DATA``, which ``CONTRIBUTING.md``
describes. Without that variable it stops at once, and this page has no figures.
"""

# %%
# Read it
# -------
#
# The file's one marker is named ``1``, and we call it ``tap``.

# sphinx_gallery_thumbnail_number = 3

import os
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import mne
from mne.preprocessing.nirs import beer_lambert_law, optical_density

import mne_kfa as kfa

if not os.environ.get("MNE_KFA_TEST_DATA"):
    print("Skipped: set MNE_KFA_TEST_DATA to the folder of recordings.")
    sys.exit()

mne.set_log_level("WARNING")
path = Path(os.environ["MNE_KFA_TEST_DATA"]) / "vendors" / "tapping_sub1_run2.snirf"
raw = kfa.read_raw(path, rename={"1": "tap"})
print(raw.annotations.count(), "lasting", set(raw.annotations.duration.tolist()), "s")

# %%
# Check the contact
# -----------------
#
# :func:`~mne_kfa.assess_quality` looks for the pulse in each pair, and for saturation, gaps and
# motion. We report the poor pairs and :doc:`keep them in </quality>`: the fit gives a noisy pair a
# larger standard error.

quality = kfa.assess_quality(raw)
poor = quality.query("verdict == 'poor'")
print(f"{len(poor)} of {len(quality)} pairs are poor")
print(poor[["pair", "reason"]].head(3).to_string(index=False))

fig, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
for verdict, pairs in quality.groupby("verdict"):
    ax.plot(pairs["sci"], pairs["peak_power"], "o", ms=4, label=verdict)
ax.set(xlabel="Scalp coupling index", ylabel="Peak power")
ax.legend()

# %%
# Fit
# ---
#
# The data go in unfiltered, with their short channels. Always read the notes. The first says that
# these responses are briefer than the file's 10 s markers predict, so ``theta`` is too low. With a
# recording of your own, check how long the task took, and give that to ``read_raw`` as
# ``duration=``. We leave the markers as they are.

warnings.filterwarnings("ignore", "The responses to tap last")  # printed with the notes
haemo = beer_lambert_law(optical_density(raw), ppf=6.0)
fit = kfa.fit_hr(haemo)
print(*fit.notes, sep="\n")
fit.plot(layout="probe")

# %%
# The clearest responses
# ----------------------
#
# ``theta`` is the peak in molar, and ``scalp_theta`` the task-locked scalp signal that was kept out
# of it. In a cortical response HbO rises while HbR falls. Twelve trials leave wide errors, and we
# picked the best of many pairs, so judge them by ``p_fdr``. Here HbR passes in the best
# pair. HbO, which holds more of the scalp's signal, does not.

table = fit.to_dataframe(fdr=True)
table["pair"] = table["ch_name"].str.split().str[0]
best = table.sort_values("p_value")["pair"].unique()[:4].tolist()
columns = ["ch_name", "theta", "se", "p_fdr", "scalp_theta"]
print(table.query("pair in @best").sort_values("ch_name")[columns].to_string(index=False))
fit.plot(picks=best)

# %%
# Look into the fit
# -----------------
#
# :meth:`~mne_kfa.HRResults.get_signals` splits a channel into what the scalp explains, the mean
# responses, and the residuals, which keep the drift and the variation between trials.

channel = f"{best[0]} hbo"
fig, axes = plt.subplots(4, figsize=(9, 5.5), sharex=True, sharey=True, layout="constrained")
for ax, kind in zip(axes, ("data", "physiology", "responses", "residuals"), strict=True):
    signal = 1e6 * fit.get_signals(kind=kind)[channel]
    ax.plot(signal - signal.mean(), "C3", lw=0.8)
    ax.set_ylabel(kind.capitalize())
axes[0].set_title(f"{channel}, in µM")
axes[-1].set_xlabel("Time (s)")
