"""
One line in an MNE-NIRS pipeline
================================

The usual way to a waveform is to filter, cut into epochs and average. Scalp blood flow survives
all three, because part of it lies in the response's own band. One added line removes it.
"""

# %%
# A recording
# -----------
#
# We simulate twelve minutes of finger tapping. With your own data, ``haemo`` is the output of
# ``beer_lambert_law``, with its short channels still in it.

# sphinx_gallery_thumbnail_number = 2

import matplotlib.pyplot as plt
import mne
from mne_nirs.channels import get_long_channels

import mne_kfa as kfa

mne.set_log_level("WARNING")
haemo, truth = kfa.simulate_recording(n_trials=50, seed=0)

# %%
# The added line
# --------------
#
# :func:`~mne_kfa.regress_physiology` returns a copy of the Raw, with the scalp's share taken out
# of each long channel. The peaks of the Mayer waves, breathing and heartbeat shrink. The white
# noise stays, and gains a little from the short channels' own.

clean = kfa.regress_physiology(haemo)

kfa.plot_cleaning(haemo, clean)

# %%
# The rest is unchanged
# ---------------------
#
# Both recordings go through the same steps. Each line is one of the three pairs that respond most
# to that hand.


def block_average(raw):
    raw = get_long_channels(raw).filter(0.01, 0.5, h_trans_bandwidth=0.2)
    events, event_id = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, event_id, tmin=-2, tmax=12, baseline=(None, 0))
    return {name: epochs[name].average() for name in event_id}


fit = kfa.fit_hr(haemo, tmin=-2, tmax=12)
estimates = {
    "Block average": block_average(haemo),
    "With the added line": block_average(clean),
    "fit_hr": fit.to_evokeds(),
}

fig, axes = plt.subplots(2, 3, figsize=(9, 5.4), sharex=True, sharey=True, layout="constrained")
for column, (name, evokeds) in zip(axes.T, estimates.items(), strict=True):
    for ax, hand, pairs in zip(column, ("right", "left"), ([0, 1, 2], [5, 6, 7]), strict=True):
        found, true = evokeds[hand], truth.evokeds[hand]
        for chroma, colour in (("hbo", "C3"), ("hbr", "C0")):
            ax.plot(found.times, 1e6 * found.get_data(chroma)[pairs].T, colour, lw=1)
            ax.plot(true.times, 1e6 * true.get_data(chroma)[pairs[0]], "k:")
        ax.set(xlim=(-2, 12), xlabel="Time (s)", ylabel=f"{hand.capitalize()} hand")
        ax.label_outer()
    errors = kfa.response_errors(evokeds, truth, tmax=12).groupby("Chroma")["E"].mean()
    column[0].set_title(f"{name}\nHbO error {errors['hbo']:.0f} %")
fig.supylabel("HbO (red) and HbR (blue) in µM, truth dotted")

# %%
# The error is the squared distance from the truth, as a share of the true response's energy, over
# all responding channels.
#
# Or skip the pipeline
# --------------------
#
# The third column came from :func:`~mne_kfa.fit_hr`, which takes the unfiltered recording and needs
# no epochs. It also gives 95 % bands, and a table in the columns of MNE-NIRS's GLM.

fit.plot(picks=["S1_D1", "S4_D1", "S6_D2", "S9_D2"], conditions=["right", "left"])

table = fit.to_dataframe(fdr=True).query("Condition == 'right' and Chroma == 'hbo'")
print(table[["ch_name", "theta", "se", "p_fdr", "peak_latency"]].to_string(index=False))
