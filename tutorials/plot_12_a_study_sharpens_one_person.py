"""
A study sharpens one person's curves
====================================

A short recording leaves a person's response uncertain. The rest of the study knows which pairs
respond, with what shape, and how much people differ. :meth:`mne_kfa.GroupResults.refine` uses that
as the person's prior.
"""

# %%
# Sixteen short recordings
# ------------------------
# Each person has six trials of each hand, and responses of their own size.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_kfa as kfa

mne.set_log_level("WARNING")
rng = np.random.default_rng(0)


def record(gain):
    """Return a person's fit, and their true response to the right hand."""
    raw, truth = kfa.simulate_recording(n_trials=15, sfreq=4, seed=rng)
    raw[:] = raw.get_data() + (gain - 1) * truth.signal.get_data()
    true = truth.evokeds["right"].copy().crop(0, 14)
    true.data *= gain
    return kfa.fit_hr(raw, tmax=16), true


fits, truths = zip(*map(record, rng.lognormal(0, 0.25, 16)), strict=True)
group = kfa.fit_group(fits)

# %%
# One person, alone and with the study
# ------------------------------------
# ``refine`` recognises the fit, and learns its prior from the other fifteen. The bands are
# much wider than these curves' errors, because they also allow for a late or unusual response.

refined = group.refine(fits[0])
print(refined.notes[-1])


def compare(fit, refined, true):
    """Draw a strong, a weak and a silent pair's HbO, with 95 % bands."""
    _, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
    for ax, name in zip(axes, ["S1_D1 hbo", "S4_D1 hbo", "S7_D2 hbo"], strict=True):
        for label, each in (("Alone", fit), ("Refined", refined)):
            mean, sd = (
                1e9 * each.to_evokeds(kind=kind)["right"].get_data(name)[0]
                for kind in ("mean", "sd")
            )
            ax.plot(each.times, mean, label=label)
            ax.fill_between(each.times, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.2)
        ax.plot(true.times, 1e9 * true.get_data(name)[0], "k--", label="Truth")
        ax.set(title=name, xlabel="Time (s)", xlim=(0, 14))
    axes[0].set_ylabel("HbO (nM)")
    axes[-1].legend()


compare(fits[0], refined, truths[0])

# %%
# The error over all sixteen people:

for label, each in (("Alone", fits), ("Refined", map(group.refine, fits))):
    errors = [
        fit.to_evokeds()["right"].crop(0, 14).get_data("hbo") - true.get_data("hbo")
        for fit, true in zip(each, truths, strict=True)
    ]
    print(f"{label}: {1e9 * np.sqrt(np.mean(np.square(errors))):.0f} nM RMS")

# %%
# Someone unlike the study
# ------------------------
# A new person needs no new group. This one's response is upside down, and stays so: a pair that the
# study cannot explain keeps what its own fit found.

fit, true = record(-1.5)
compare(fit, group.refine(fit), true)

# %%
# The tests do not borrow
# -----------------------
# Refined curves lean toward the study, so they, and their peaks, must not be tested across people.
# ``theta`` and its tests use no prior, and stay as they were.

columns = ["theta", "se", "p_value"]
print(refined.to_dataframe()[columns].equals(fits[0].to_dataframe()[columns]))
