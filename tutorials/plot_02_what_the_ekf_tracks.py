"""
What the extended Kalman filter tracks
======================================

A short channel sees the scalp alone: heartbeat, breathing, Mayer waves and slower changes. None
of them keeps a steady pace, so the filter carries each rhythm's frequency as a state.
"""

# %%
# One channel, taken apart
# ------------------------
#
# :func:`~mne_kfa.estimate_physiology` returns a Raw of the short channels for each component.
# The simulation knows what it put in, so we can draw that underneath.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_kfa as kfa

mne.set_log_level("WARNING")
raw, truth = kfa.simulate_recording(n_trials=40, noise=0.3, seed=0)
physiology = kfa.estimate_physiology(raw)
print(physiology)

channel, rhythms = "S11_D3 hbo", ["mayer", "respiratory", "cardiac"]


def micromolar(*parts):
    return 1e6 * sum(part.get_data(channel)[0] for part in parts)


slow = [truth.components[name] for name in ("low", "very_low")]
rows = {"drift + low": (micromolar(*slow), micromolar(physiology["drift"], physiology["low"]))}
rows |= {n: (micromolar(truth.components[n]), micromolar(physiology[n])) for n in rhythms}

shown = (raw.times > 200) & (raw.times < 260)
fig, axes = plt.subplots(5, figsize=(9, 6.5), sharex=True, layout="constrained")
axes[0].plot(raw.times[shown], micromolar(raw)[shown], "k", lw=0.7)
axes[0].set_ylabel("recorded")
for ax, (name, (true, tracked)) in zip(axes[1:], rows.items(), strict=True):
    lines = ax.plot(raw.times[shown], true[shown], "0.75", lw=3)
    lines += ax.plot(raw.times[shown], tracked[shown], "C3", lw=1)
    ax.set_ylabel(name)
axes[-1].set_xlabel("Time (s)")
fig.supylabel("HbO (µM)")
fig.legend(lines, ["Truth", "Tracked"], loc="outside upper center", ncols=2)

# %%
# Rates that wander
# -----------------
#
# The frequencies come with the components. A fast rhythm shows many cycles a minute, so its rate
# is followed closely. Mayer waves show about four, and theirs is rougher. The heart's rate comes
# from the pulse that all the short channels share.

row = physiology["cardiac"].ch_names.index(channel)
fig, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
for ax, name in zip(axes, rhythms, strict=True):
    lines = ax.plot(raw.times, 60 * truth.frequencies[name], "0.75", lw=3)
    lines += ax.plot(raw.times, 60 * physiology.frequencies[name][row], "C3", lw=1)
    ax.set(title=name, xlabel="Time (s)")
axes[0].set_ylabel("Cycles a minute")
fig.legend(lines, ["Truth", "Tracked"], loc="outside upper center", ncols=2)

# %%
# What is left
# ------------
#
# If the model holds, subtracting the components leaves no peak in the spectrum. The components also
# take the white noise near their own frequencies, so little but the fastest noise remains.

signals = {"recorded": micromolar(raw), **{name: rows[name][1] for name in rhythms}}
signals["left over"] = micromolar(raw) - micromolar(*physiology.values())
power, frequencies = mne.time_frequency.psd_array_welch(
    np.array(list(signals.values())), raw.info["sfreq"], fmin=0.01, n_fft=1024, n_overlap=512
)

fig, ax = plt.subplots(figsize=(9, 3.4), layout="constrained")
ax.set_prop_cycle(color=["k", "tab:blue", "tab:green", "tab:red", "0.6"])
ax.loglog(frequencies, power.T, lw=1, label=list(signals))
ax.set(xlabel="Frequency (Hz)", ylabel="Power (µM²/Hz)", ylim=(1e-6, 1e2))
fig.legend(loc="outside upper center", ncols=5)

# %%
# :func:`~mne_kfa.fit_hr` and :func:`~mne_kfa.regress_physiology` run the same tracker themselves,
# so you need this function only to look at the physiology. :doc:`/methods/joint` has the model.
