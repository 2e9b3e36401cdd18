"""
Which method suits my data?
===========================

The thesis of Ambrosin (2013) compared the Kalman Filter Approach (KFA) with Conventional Averaging
(CA), its reference-channel corrected form (rCA), and the Reference-channel Modeling Corrected
Bayesian Approach (ReMCoBA). Here all four meet the default method, first on a simulated subject and
then on responses that we plant ourselves, which you can do with any recording.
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
raw, truth = kfa.simulate_recording(seed=0)

fig, ax = plt.subplots(figsize=(9, 3), layout="constrained")
ax.plot(raw.times, 1e6 * raw.get_data("S1_D1 hbo")[0], "C3", lw=0.4, label="Long channel")
ax.plot(raw.times, 1e6 * raw.get_data("S11_D3 hbo")[0] - 7, "C7", lw=0.4, label="Short, shifted")
ax.plot(raw.times, 1e6 * truth.signal.get_data("S1_D1 hbo")[0], "k", label="Response")
ax.set(xlim=(0, 200), xlabel="Time (s)", ylabel="HbO (µM)")
fig.legend(loc="outside upper center", ncols=3)

# %%
# Every method is one call, and returns single trials whose average is its estimate.
# :func:`~mne_kfa.response_errors` gives the thesis's error E: the squared error as a percentage
# of the true response's energy. The plot shows the three pairs that respond most to the right
# hand, and E is the mean over every responding channel.

names = {"ca": "CA", "rca": "rCA", "remcoba": "ReMCoBA", "kfa": "KFA", "joint": "Default"}
true = truth.evokeds["right"].copy().crop(0, 12)

fig, axes = plt.subplots(1, 5, figsize=(11, 3.2), sharey=True, layout="constrained")
for ax, (method, name) in zip(axes, names.items(), strict=True):
    trials = kfa.estimate_hr(raw, tmax=12, method=method)
    found = {condition: trials[condition].average() for condition in trials.event_id}
    errors = kfa.response_errors(found, truth).groupby("Chroma")["E"].mean()
    for chroma, colour in (("hbo", "C3"), ("hbr", "C0")):
        ax.plot(trials.times, 1e9 * found["right"].get_data(chroma)[:3].T, colour, lw=1)
        ax.plot(true.times, 1e9 * true.get_data(chroma)[0], "k:")
    ax.set(title=f"{name}\nE: {errors['hbo']:.0f} % and {errors['hbr']:.0f} %", xlabel="Time (s)")
axes[0].set_ylabel("HbO (red) and HbR (blue), nM\nTruth dotted")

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
# A good method has a short bar on the left, a curve near the top left corner in the middle, and
# about 5 % on the right. With only 25 silent channels these rates are rough: raise ``n_draws``.
#
# To test a pipeline of your own, plant with :func:`~mne_kfa.add_responses` and score with
# :func:`~mne_kfa.response_errors`.
