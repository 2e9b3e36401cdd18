"""
Following habituation
=====================

A response often fades as a task is repeated, and its mean hides that. The fit treats each trial's
amplitude as a state that can wander, and can test a slope over time.
"""

# %%
# A response that fades
# ---------------------
#
# We simulate tapping with strong responses, of about 1 µM, whose trials vary by 15 %. Those to the
# right hand fade to about a quarter over the run, and those to the left hand stay as they are.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_kfa as kfa

mne.set_log_level("WARNING")
raw, truth = kfa.simulate_recording(n_trials=90, amplitude_jitter=0.15, noise=0.4, seed=0)
regions = {"left motor": ["S1_D1", "S2_D1", "S3_D1"], "right motor": ["S6_D2", "S7_D2", "S8_D2"]}


def gain(seconds):
    """Return the size of the right hand's response, as a multiple of the simulator's."""
    return 3 * (0.2 + 0.8 * np.exp(-seconds / 450))


for hand, size in (("right", gain(raw.times)), ("left", 3)):
    picks = truth.responding[hand]
    raw[picks] = raw.get_data(picks) + (size - 1) * truth.signal.get_data(picks)

# %%
# Each trial's amplitude
# ----------------------
#
# The fit needs no option for this. :meth:`~mne_kfa.HRResults.plot_trials` draws each trial's
# amplitude with its 95 % interval, and the slow trend through them. Each hand drives the opposite
# hemisphere, and only the left hemisphere's response fades.

fit = kfa.fit_hr(raw, tmax=14, event_id=["right", "left"])
fit.plot_trials(regions=regions)

# %%
# Beside the truth
# ----------------
#
# :meth:`~mne_kfa.HRResults.to_trial_dataframe` gives the same as a table. The trend assumes no
# form, so it can bend with the decay. Trials borrow from their neighbours: run no test across them.

channel = "S1_D1 hbo"
trials = fit.to_trial_dataframe().query("Condition == 'right' and ch_name == @channel")
planted = truth.epochs["right"].get_data(channel)[:, 0].max(axis=1) * gain(trials["onset"] + 5)

fig, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
onset, amplitude, reach = trials["onset"], 1e9 * trials["amplitude"], 1.96e9 * trials["se"]
ax.errorbar(onset, amplitude, reach, fmt="C3o", ms=4, lw=0.8, label="Estimate, 95 % interval")
ax.plot(onset, 1e9 * trials["trend"], "C3", label="Trend")
ax.plot(onset, 1e9 * planted, "kx", label="Truth")
ax.set(title=f"{channel}, right hand", xlabel="Onset (s)", ylabel="Peak (nM)")
ax.legend()

# %%
# Where responses are weak beside the noise, the trend is shrunk toward a flat line. So a flat trend
# is no evidence against habituation. The slope below is not shrunk.
#
# Test it
# -------
#
# ``modulators=["time"]`` adds a row such as ``right:time`` for each condition. Its ``theta`` is the
# straight line's slope, in molar for each second, and the condition's own row is the response at
# the mean onset. Slopes go into contrasts and :func:`~mne_kfa.fit_group` like any condition.

fit = kfa.fit_hr(raw, tmax=14, event_id=["right", "left"], modulators=["time"])
slopes = fit.to_dataframe(regions=regions, chroma="hbo").query("Condition.str.endswith(':time')")
slopes = slopes.assign(nM_per_minute=60e9 * slopes["theta"], se=60e9 * slopes["se"])
print(slopes[["Condition", "ch_name", "nM_per_minute", "se", "p_value"]].to_string(index=False))

# %%
# Any other number that each trial has, such as a reaction time, works in the same way: put it in
# the annotations' ``extras`` or the Epochs' metadata, and name it in ``modulators``.
