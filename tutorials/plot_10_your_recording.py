"""
A recording of your own
=======================

From a file to responses, statistics and a check of the method on that very recording. Name any
fNIRS recording that MNE reads, with its events as annotations:

.. code-block:: console

   $ MNE_KFA_RECORDING=tapping.snirf python plot_10_your_recording.py

Without the variable the script stops at once, and this page has no figures.
"""

# %%
# Read and convert
# ----------------
#
# We convert with MNE's own steps, without a filter: the fit models drift and uses the heartbeat.
# We keep the short channels, and the pairs that :func:`~mne_kfa.assess_quality` calls poor.

import os
import sys
import warnings

import mne
from mne.preprocessing import nirs

import mne_kfa as kfa

path = os.environ.get("MNE_KFA_RECORDING")
if not path:
    print("Skipped: set MNE_KFA_RECORDING to the path of an fNIRS recording.")
    sys.exit()

mne.set_log_level("WARNING")
raw = kfa.read_raw(path).pick("fnirs")
print(kfa.assess_quality(raw)["verdict"].value_counts().to_string())

if "fnirs_cw_amplitude" in raw:
    raw = nirs.optical_density(raw)
if "fnirs_od" in raw:
    raw = nirs.beer_lambert_law(raw, ppf=6.0)

print(f"{len(raw.ch_names)} channels, {len(raw.info['bads'])} bad, {raw.times[-1]:.0f} s")
print("Annotations:", raw.annotations.count())

# %%
# Fit
# ---
#
# Every annotation that is not bad is a trial; ``event_id=`` chooses among them. Read the notes:
# they say what was left out, and whether the scalp follows the task. In the plot each panel lies
# where its pair is on the head.

with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # each is a note too
    fit = kfa.fit_hr(raw)
print(fit, *fit.notes, sep="\n")
fit.plot(layout="probe")

# %%
# The clearest responses
# ----------------------
#
# ``theta`` is the peak in molar, and ``scalp_theta`` the task-locked scalp signal that was kept
# out of it. In a cortical response HbO rises while HbR falls.

table = fit.to_dataframe(fdr=True)
best = table.query("Chroma == 'hbo' and not bad").nlargest(4, "t")
print(best[["Condition", "ch_name", "theta", "t", "p_fdr", "scalp_theta"]].to_string(index=False))
fit.plot(picks=[name.split()[0] for name in best["ch_name"]])

# %%
# What the scalp contributed
# --------------------------
#
# This step needs short channels or a pulse. With the pulse alone, the cleaning is partial.

if fit.options["short"] or fit.options["pulse"]:
    kfa.plot_cleaning(raw, kfa.regress_physiology(raw))

# %%
# Does the method suit this recording?
# ------------------------------------
#
# A real recording has no truth, so :func:`~mne_kfa.compare_methods` plants known responses in it,
# at invented onsets. Look for a small error, and about 5 % of false positives.

methods = ["joint", "rca", "ca"] if fit.options["short"] else ["joint", "ca"]
comparison = kfa.compare_methods(raw, methods=methods, n_draws=3, seed=0)
comparison.plot()
