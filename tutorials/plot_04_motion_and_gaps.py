"""
Motion and gaps
===============

Optodes slip, cables come loose and people talk. We spoil a recording in these ways, and see what
becomes of its responses.
"""

# %%
# A spoilt recording
# ------------------
#
# One seed gives the same subject with and without motion. Every pair jumps four times. We also
# lose 40 s of one channel, and mark a minute as bad in all of them.

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_kfa as kfa

mne.set_log_level("WARNING")
intact, truth = kfa.simulate_recording(n_trials=60, noise=0.4, seed=0)
spoilt = kfa.simulate_recording(n_trials=60, noise=0.4, motion_steps=4, seed=0)[0]

channel = "S1_D1 hbo"
spoilt[channel, slice(*spoilt.time_as_index([150, 190]))] = np.nan
spoilt.annotations.append(500, 60, "BAD_talking")

# %%
# :func:`~mne_kfa.annotate_motion` finds the jumps, and :func:`~mne_kfa.correct_motion` levels
# them. Neither touches the gap or the bad span.

spans = kfa.annotate_motion(spoilt)
corrected = kfa.correct_motion(spoilt)

fig, axes = plt.subplots(2, figsize=(9, 4.2), sharex=True, sharey=True, layout="constrained")
for ax, raw, name in zip(axes, (spoilt, corrected), ("Spoilt", "Corrected"), strict=True):
    ax.plot(raw.times, 1e6 * raw.get_data(channel)[0], "C3", lw=0.4)
    bad = ax.axvspan(500, 560, color="0.85")
    ax.set_ylabel(f"{name}\nHbO (µM)")
for span in spans:
    if channel in span["ch_names"]:
        found = axes[0].axvspan(span["onset"], span["onset"] + span["duration"], color="C0")
axes[1].set_xlabel("Time (s)")
fig.legend([found, bad], ["Motion found", "Marked bad"], loc="outside upper center", ncols=2)

# %%
# The fit needs no repair
# -----------------------
#
# :func:`~mne_kfa.fit_hr` treats gaps, bad spans and sudden jumps as missing data, so we give it the
# spoilt recording as it is. The estimate barely moves. The fit rejects the trials under a bad span,
# and says so in its notes.

warnings.filterwarnings("ignore", "Rejected trials|Not every trial had usable data")
true = truth.evokeds["right"].copy().crop(0, 12)
fig, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, raw, name in zip(axes, (intact, spoilt), ("Intact", "Spoilt"), strict=True):
    fit = kfa.fit_hr(raw, tmax=12)
    mean, sd = (
        1e6 * fit.to_evokeds(kind=kind)["right"].get_data(channel)[0] for kind in ("mean", "sd")
    )
    events, event_id = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, event_id, tmin=-1, tmax=12, picks=channel)["right"]
    average = np.nanmean(epochs.get_data()[:, 0], axis=0)
    ax.plot(epochs.times, 1e6 * average, "0.6", lw=1, label="Average of unfiltered epochs")
    ax.fill_between(fit.times, mean - 1.96 * sd, mean + 1.96 * sd, color="C3", alpha=0.2, lw=0)
    ax.plot(fit.times, mean, "C3", label="fit_hr, with its 95 % band")
    ax.plot(true.times, 1e6 * true.get_data(channel)[0], "k:", label="Truth")
    error = kfa.response_errors(fit.to_evokeds(), truth).query("Chroma == 'hbo'")["E"].mean()
    ax.set(title=f"{name}: fit_hr's HbO error is {error:.1f} %", xlabel="Time (s)")
axes[0].set_ylabel("HbO (µM)")
fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)

# %%
# Which trials were seen?
# -----------------------
#
# Every trial gets an estimate, even one under the bad span, where it is little more than its
# condition's mean. ``coverage`` in the metadata is the share of a trial that had usable data.
# Select on it before you analyse single trials.

trials = fit.to_epochs()
print(*fit.notes, sep="\n")
print(trials.metadata.query("coverage < 0.8"))
print(trials["coverage >= 0.8"])
