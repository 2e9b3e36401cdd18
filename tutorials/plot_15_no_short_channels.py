"""
Cleaning without short channels
===============================

Every channel carries the heartbeat, far above the response's band. When the heart speeds up or
slows down, the scalp's blood follows a few seconds later. So the pulse predicts part of the slow
scalp signal, even where no short channel measures it.
"""

# %%
# A recording with a heartbeat
# ----------------------------
#
# We simulate six long pairs. The heart rate wanders around 70 beats a minute, and the scalp follows
# it 3 s later. The first three pairs also respond to a task.

# sphinx_gallery_thumbnail_number = 2

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy.ndimage import gaussian_filter1d

import mne_kfa as kfa

mne.set_log_level("WARNING")
rng, sfreq = np.random.default_rng(0), 10
times = np.arange(400 * sfreq) / sfreq


def wander(*shape):
    """Return slow noise with an SD of 1."""
    noise = gaussian_filter1d(rng.normal(size=(*shape, times.size)), 2 * sfreq)
    return noise / noise.std()


rate = 70 + 4 * wander()
beat = 0.5 * np.sin(2 * np.pi * np.cumsum(rate / 60) / sfreq)
scalp = 0.1 * np.interp(times - 3, times, rate - 70)
data = rng.uniform(0.7, 1.3, (12, 1)) * (beat + scalp)
data += 0.05 * wander(12) + 0.05 * rng.normal(size=data.shape)

onsets = 10 + 25 * np.arange(15) + rng.uniform(0, 8, 15)
since = np.maximum(times - onsets[:, None], 0) / 5.3
response = 0.5 * np.sum((since * np.exp(1 - since)) ** 6, axis=0)  # peaks at 0.5 µM after 5.3 s
data[:6] += np.outer([1, -1] * 3, response)

names = [f"S{k}_D{k} {chroma}" for k in range(1, 7) for chroma in ("hbo", "hbr")]
info = mne.create_info(names, sfreq, ["hbo", "hbr"] * 6)
raw = mne.io.RawArray(1e-6 * data * np.tile([1, 0.3], 6)[:, None], info)
raw.set_annotations(mne.Annotations(onsets, 0, "task"))

# %%
# Track the heart rate
# --------------------
#
# ``short=[]`` says that there are no short channels. :func:`~mne_kfa.estimate_physiology` then
# warns that it tracks the long ones. The data must be unfiltered, at about 3 Hz or more.

warnings.filterwarnings("ignore", ".*The long channels are tracked instead")
tracked = 60 * kfa.estimate_physiology(raw, short=[]).frequencies["cardiac"][0]

fig, ax = plt.subplots(figsize=(9, 2.8), layout="constrained")
ax.plot(times, rate, "0.75", lw=3, label="Truth")
ax.plot(times, tracked, "C3", lw=1, label="Tracked")
ax.set(xlabel="Time (s)", ylabel="Beats a minute")
fig.legend(loc="outside upper center", ncols=2)

# %%
# Clean
# -----
#
# :func:`~mne_kfa.regress_physiology` removes the beat, and the slow signal that its rate and
# strength predict. It warns that this cleaning is partial.

warnings.filterwarnings("ignore", ".*the cleaning is partial")
clean = kfa.regress_physiology(raw, short=[])

fig, axes = plt.subplots(2, figsize=(9, 4.2), sharex=True, sharey=True, layout="constrained")
for ax, each, name in zip(axes, (raw, clean), ("Recorded", "Cleaned"), strict=True):
    lines = ax.plot(times, 1e6 * each.get_data("S1_D1 hbo")[0], "C3", lw=0.5)
    lines += ax.plot(times, response, "k", lw=1)
    ax.set(xlim=(0, 200), ylabel=f"{name}\nHbO (µM)")
axes[1].set_xlabel("Time (s)")
fig.legend(lines, ["S1_D1", "True response"], loc="outside upper center", ncols=2)

# %%
# Smaller errors
# --------------
#
# :func:`~mne_kfa.fit_hr` uses the pulse by itself, so give it the recording and not the cleaned
# copy. ``pulse=False`` shows what that gains.

fig, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
for pulse, shift, colour in ((False, -0.1, "0.5"), (True, 0.1, "C3")):
    table = kfa.fit_hr(raw, short=[], pulse=pulse).to_dataframe(chroma="hbo")
    theta, se = 1e6 * table["theta"], 1e6 * table["se"]
    label = f"pulse={pulse}: se {se.mean():.2f} µM"
    ax.errorbar(np.arange(1, 7) + shift, theta, 1.96 * se, fmt="o", color=colour, label=label)
ax.hlines([0.5, 0], [0.5, 3.5], [3.5, 6.5], "k", ":", label="Truth")
ax.set(xlabel="Pair", ylabel="theta (µM), 95 % interval")
fig.legend(loc="outside upper center", ncols=3)

# %%
# Here the heart rate explains all of the scalp's signal. In real recordings it explains only a
# part, so :ref:`the gain is smaller <figures-joint>`, and a scalp signal that follows the task can
# still pass for a response. Record short channels if you can.
