"""
Working in real time
====================

Neurofeedback and brain-computer interfaces need each sample cleaned before the next arrives.
Here a simulated recording is fed through in half-second chunks, and then the workload of single
trials is decoded. :doc:`/methods/realtime` shows how to take the chunks from a live stream.
"""

# %%
# A task at two levels
# --------------------
# We take a simulated subject at rest, and plant 40 trials in random order. The hard ones evoke
# twice the response of the easy ones.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_kfa as kfa

mne.set_log_level("warning")
rest, tapping = kfa.simulate_recording(n_trials=125, sfreq=4.0, noise=0.2, seed=0)
rest[:, :] = rest.get_data() - tapping.signal.get_data()
rng = np.random.default_rng(0)
onsets = rng.permutation(np.cumsum(rng.integers(36, 47, 40)))
raw, truth = kfa.add_responses(
    rest.set_annotations(None),
    onsets={"easy": onsets[:20], "hard": onsets[20:]},
    amplitude={"easy": 0.4e-6, "hard": 0.8e-6},
    duration=10,
    amplitude_jitter=0.15,
    seed=0,
)

# %%
# Chunk by chunk
# --------------
# :class:`~mne_kfa.OnlineRegressor` removes the scalp's signal, and its output goes on to
# :class:`~mne_kfa.OnlineFilter`. Both are told when a trial begins, but not how hard it is.

regressor = kfa.OnlineRegressor(raw.info)
smoother = kfa.OnlineFilter(regressor.info)
data, name = raw.get_data(), "S1_D1 hbo"
cleaned, filtered = np.empty_like(data), np.empty_like(data)
starts, running = set(raw.time_as_index(onsets)), []
for start in range(0, raw.n_times, 2):
    chunk = np.s_[:, start : start + 2]
    if start in starts:
        regressor.mark(duration=10)
        smoother.mark(duration=10)
        running.append(regressor.to_dataframe().set_index("ch_name").loc[name])
    cleaned[chunk] = regressor.process(data[chunk])
    filtered[chunk] = smoother.process(cleaned[chunk])

row, shown = raw.ch_names.index(name), (raw.times > 600) & (raw.times < 860)
stages = {"Measured": data, "Scalp removed": cleaned, "Then filtered": filtered}
planted = 1e6 * truth.signal.get_data(name)[0, shown]
fig, axes = plt.subplots(3, sharex=True, sharey=True, figsize=(8, 6), layout="constrained")
for ax, (title, values) in zip(axes, stages.items(), strict=True):
    trace = 1e6 * values[row, shown]
    ax.plot(raw.times[shown], trace - np.mean(trace - planted), linewidth=0.8)
    ax.plot(raw.times[shown], planted, "k", label="planted response")
    ax.set(title=title, ylabel="HbO (µM)")
axes[-1].set_xlabel("Time (s)")
axes[-1].legend()

# %%
# The regressor also keeps the mean response's amplitude, which narrows as trials come in.

theta, se = (1e6 * np.array([one[column] for one in running]) for column in ("theta", "se"))
fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.plot(theta, label="estimate, with 95 % interval")
ax.fill_between(range(len(theta)), theta - 1.96 * se, theta + 1.96 * se, alpha=0.3)
peaks = 1e6 * truth.epochs.get_data(name).max(axis=(1, 2))
ax.plot(range(1, 41), np.cumsum(peaks) / np.arange(1, 41), "k", label="planted mean so far")
ax.set(xlabel="Trials so far", ylabel="HbO peak (µM)")
ax.legend()

# %%
# What the filters pass
# ---------------------
# The Kalman filters keep slow changes, which the two baselines remove. Between 0.01 and 0.1 Hz,
# where a response lies, they also shift the phase far less.

fig, axes = plt.subplots(2, sharex=True, figsize=(6, 5), layout="constrained")
for method in ("augmented", "nominal", "macd", "butterworth"):
    bode = kfa.frequency_response(2.0, method=method)[:-1]
    axes[0].semilogx(bode.frequency, 20 * np.log10(bode.gain), label=method)
    axes[1].semilogx(bode.frequency, bode.phase)
axes[0].set(ylabel="Gain (dB)", ylim=(-40, 5))
axes[1].set(xlabel="Frequency (Hz)", ylabel="Phase (degrees)")
axes[0].legend()

# %%
# A filter can draw what it expects
# ---------------------------------
# Here the markers are kept and the responses left out. With a fixed ``amplitude`` the filter
# draws a response all the same, and the more so the lower Q/R is. By default it learns the
# amplitude, and only follows the noise.

silent = rest.copy().set_annotations(raw.annotations)
settings = {
    "fixed amplitude, Q/R = 0.001": {"amplitude": 1e-6, "q_over_r": 1e-3},
    "fixed amplitude": {"amplitude": 1e-6},
    "default": {},
}
fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
for label, options in settings.items():
    epochs = mne.Epochs(kfa.filter_hr(silent, **options), tmin=-2, tmax=30)
    ax.plot(epochs.times, 1e6 * epochs.get_data(name).mean(axis=(0, 1)), label=label)
epochs = mne.Epochs(silent, tmin=-2, tmax=30)
ax.plot(epochs.times, 1e6 * epochs.get_data(name).mean(axis=(0, 1)), "k", lw=0.4, label="data")
ax.set(xlabel="Time from the marker (s)", ylabel="HbO (µM)", title="No response in the data")
ax.legend()

# %%
# Decoding the workload
# ---------------------
# :func:`~mne_kfa.decode_workload` filters, takes each trial's peak change in HbO, and
# cross-validates a linear SVM. Chance is 50 %, and with 40 trials a score is uncertain by about
# 7 points.

clean = raw.copy()
clean[:, :] = cleaned
for label, recording in {"as measured": raw, "scalp removed": clean}.items():
    for method in ("butterworth", "macd", "augmented"):
        result = kfa.decode_workload(recording, event_id=["easy", "hard"], method=method)
        print(f"{label:>14}, {method:<12} {result.accuracy:.0%}")
