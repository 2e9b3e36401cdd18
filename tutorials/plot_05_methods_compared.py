"""
Which method suits my data?
===========================

Ambrosin (2013) compared the Kalman Filter Approach (KFA) with three older methods. Here all four
meet the default method, first on a simulated subject and then on responses that we plant
ourselves, which you can do with any recording.
"""

# %%
# One subject, five estimates
# ---------------------------
#
# The simulation comes with its truth. The response is several times smaller than the scalp's
# slow waves, which the short channel sees too.

import matplotlib.pyplot as plt
import mne

import mne_kfa as kfa

mne.set_log_level("WARNING")
raw, truth = kfa.simulate_recording(n_trials=60, seed=4)
raw.pick(["S1_D1 hbo", "S1_D1 hbr", "S11_D3 hbo", "S11_D3 hbr"])

fig, ax = plt.subplots(figsize=(9, 3), layout="constrained")
ax.plot(raw.times, 1e6 * raw.get_data("S1_D1 hbo")[0], "C3", lw=0.4, label="Long channel")
ax.plot(raw.times, 1e6 * raw.get_data("S11_D3 hbo")[0] - 7, "C7", lw=0.4, label="Short, shifted")
ax.plot(raw.times, 1e6 * truth.signal.get_data("S1_D1 hbo")[0], "k", label="Response")
ax.set(xlim=(0, 200), xlabel="Time (s)", ylabel="HbO (µM)")
fig.legend(loc="outside upper center", ncols=3)

# %%
# Every method is one call, and returns single trials whose average is its estimate.
# :func:`~mne_kfa.response_errors` gives the thesis's error E: the squared error as a percentage
# of the true response's energy.

names = {"ca": "CA", "rca": "rCA", "remcoba": "ReMCoBA", "kfa": "KFA", "joint": "Default"}
true = truth.evokeds["right"].copy().pick(["S1_D1 hbo", "S1_D1 hbr"]).crop(0, 12)

fig, axes = plt.subplots(1, 5, figsize=(11, 3), sharey=True, layout="constrained")
for ax, (method, name) in zip(axes, names.items(), strict=True):
    found = kfa.estimate_hr(raw, tmax=12, method=method)["right"].average()
    hbo, hbr = kfa.response_errors(found, true)["E"]
    ax.plot(true.times, 1e9 * true.data.T, "k:", lw=1)
    ax.plot(found.times, 1e9 * found.data[0], "C3", label=f"HbO, E = {hbo:.0f} %")
    ax.plot(found.times, 1e9 * found.data[1], "C0", label=f"HbR, E = {hbr:.0f} %")
    ax.set(title=name, xlabel="Time (s)", ylim=(-250, 650))
    ax.legend(loc="upper center", fontsize="small")
axes[0].set_ylabel("Change (nM); truth dotted")

# %%
# The same question for your own recording
# ----------------------------------------
#
# Real data have no truth, but you can add one. :func:`~mne_kfa.compare_methods` invents onsets,
# plants responses in half of the long pairs, and scores each method on both halves. Put your own
# haemoglobin Raw in place of this one. Leave ``methods`` out to add ReMCoBA and MNE-NIRS's GLM.

recording = kfa.simulate_recording(n_trials=30, sfreq=4, noise=0.3, seed=1)[0]
comparison = kfa.compare_methods(
    recording, methods=["joint", "kfa", "rca", "ca"], tmax=14, n_draws=5, seed=0
)
print(comparison)
comparison.plot()

# %%
# KFA's false positives come from testing across its single trials. Each starts from its
# condition's average, so they agree with each other even in a silent channel. Use KFA for the
# mean waveform, and :func:`~mne_kfa.fit_hr` for statistics.
#
# To test a pipeline of your own, plant with :func:`~mne_kfa.add_responses` and score with
# :func:`~mne_kfa.response_errors`.
