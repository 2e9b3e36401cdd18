"""
Blood flow and volume with the Balloon model
============================================

BOLD and fNIRS show blood flow only indirectly. The Balloon model describes the steps in between,
and :func:`mne_kfa.fit_balloon` runs it backward: from the signal to flow, volume and
deoxyhaemoglobin, and to the time constants that govern them. Here the data are simulated, so every
estimate can be set against the truth.
"""

# %%
# A BOLD signal with known physiology
# -----------------------------------
# Two conditions alternate, one twice as effective as the other. The time constants are about a
# quarter away from the typical values at which the fit starts.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_kfa as kfa

mne.set_log_level("WARNING")
stimulus = mne.Annotations(np.arange(10, 280, 35), [4, 4, 12, 12] * 2, ["strong", "weak"] * 4)
physiology = {"tau_s": 1.2, "tau_f": 3.0, "tau_0": 1.2, "E0": 0.4}
raw, truth = kfa.simulate_balloon(
    stimulus,
    length=300,
    sfreq=1,
    parameters=physiology | {"epsilon": {"strong": 0.4, "weak": 0.2}},
    noise=0.15,
    seed=0,
)

# %%
# The hidden states
# -----------------
# The fit sees the noisy signal and the annotations, and learns the noise levels itself. On the
# right, each state's error is drawn within the band that the fit claims for it.

fit = kfa.fit_balloon(raw, method="ekf")
fit.plot(truth=truth)

# %%
# The parameters
# --------------
# ``contraction`` is the share of the prior's variance that the data removed. Near 0, an estimate
# would only repeat the prior.

print(fit.to_dataframe().drop(columns="ch_name").round(2).to_string(index=False))

# %%
# The blue curves show one pass of the filter with the parameters among its states: it learns at
# each trial, and knows nothing of a condition before that condition's first. The orange estimates
# come from repeated passes over all the data, and are those of the table.

fit.plot_parameters()

# %%
# fNIRS needs a scale
# -------------------
# fNIRS measures changes in concentration, without the resting concentration that would turn them
# into ratios. With a small response, the data give the flow's shape but hardly its size, and the
# band says so. Knowing the scale narrows it.

haemo, truth = kfa.simulate_balloon(
    stimulus,
    length=300,
    sfreq=2,
    signal="haemo",
    parameters=physiology | {"epsilon": 0.1, "scale_hbt": 3e-6},
    noise=1.0,
    seed=0,
)
fits = {
    "Scale learnt": kfa.fit_balloon(haemo),
    "Scale known to 10 %": kfa.fit_balloon(haemo, priors={"scale_hbt": (3e-6, 3e-7)}),
}

fig, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(8, 4.5), layout="constrained")
for ax, (title, result) in zip(axes, fits.items(), strict=True):
    flow, sd = result.states["f"].get_data()[0], result.states_sd["f"].get_data()[0]
    ax.fill_between(haemo.times, flow - 1.96 * sd, flow + 1.96 * sd, color="C2", alpha=0.25, lw=0)
    ax.plot(haemo.times, flow, color="C2", label="Estimate")
    ax.plot(haemo.times, truth["f"].get_data()[0], "k--", lw=0.8, label="Truth")
    ax.set(title=title, ylabel="Flow f")
axes[1].set(xlabel="Time (s)")
axes[1].legend(loc="upper right", ncols=2)
plt.show()
