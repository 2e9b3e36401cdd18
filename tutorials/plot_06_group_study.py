"""
A group study
=============

Twelve people tap with either hand. Half of them are patients, whose responses are weaker. We fit
each recording, save the fits, and ask where the group responds and whether the groups differ.
"""

# %%
# One fit for each recording
# --------------------------
# The subjects differ in their noise and in the size of their responses. In a real study the loop
# reads a file and converts it to haemoglobin.

import tempfile
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import mne_kfa as kfa

mne.set_log_level("WARNING")
rng = np.random.default_rng(0)
people = pd.DataFrame(
    {"subject": [f"sub-{i:02}" for i in range(1, 13)], "group": ["control", "patient"] * 6}
)
folder = tempfile.TemporaryDirectory()
paths = [Path(folder.name) / f"{subject}-hr.h5" for subject in people["subject"]]

for path, is_patient in zip(paths, people["group"] == "patient", strict=True):
    raw, truth = kfa.simulate_recording(n_trials=40, sfreq=4, noise=rng.uniform(0.5, 1.5), seed=rng)
    gain = rng.normal(0.5 if is_patient else 1.0, 0.12)
    raw[:] = raw.get_data() + (gain - 1) * truth.signal.get_data()
    kfa.fit_hr(raw, tmax=16).save(path)

# %%
# One person
# ----------
# A saved fit has everything that the original had. Here is a contrast in two regions, whose
# standard errors allow for the noise that neighbouring channels share.

regions = {"left motor": ["S1_D1", "S2_D1", "S3_D1"], "right motor": ["S6_D2", "S7_D2", "S8_D2"]}
fit = kfa.read_hr(paths[0])
columns = ["ch_name", "Chroma", "theta", "se", "df", "p_value"]
print(fit.contrast("right - left", regions=regions)[columns])

# %%
# The group
# ---------
# :func:`mne_kfa.fit_group` reads the files one at a time. Precise subjects weigh more than noisy
# ones, and amplitudes are read along each group's own response shape. Each hand drives the opposite
# hemisphere, and the control trials drive neither.

group = kfa.fit_group(paths, subjects=people["subject"], covariates=people, formula="group")
folder.cleanup()
figure = group.plot_topo()

# %%
# Here are the regions' waveforms. Their bands come from the spread between subjects.

figure = group.plot(regions=regions, conditions=["left", "right"])

# %%
# Patients against controls
# -------------------------
# The formula gives two terms: ``Intercept`` is the controls' mean, and ``group[T.patient]`` is the
# patients' difference from it. We planted about half of the controls' 360 and 420 nM.

table = group.contrast("right - left", regions=regions, fdr=True).query("Chroma == 'hbo'")
columns = ["term", "ch_name", "theta", "ci_low", "ci_high", "effect_size", "p_fdr"]
print(table[columns].to_string(index=False))

# %%
# Are the patients also slower? With ``measure="latency"``, ``theta`` is the time of the peak in
# seconds. We planted no delay. A region that does not respond has no latency.

table = group.to_dataframe(regions=regions, chroma="hbo", measure="latency").dropna(subset="theta")
print(table[["Condition", "term", "ch_name", "theta", "se", "p_value"]].to_string(index=False))

# %%
# A term has a waveform too. This is what the patients lack when they tap with the right hand.

figure = group.plot(picks=["S1_D1", "S6_D2"], conditions="right", term="group[T.patient]")

# %%
# Each person
# -----------
# ``between`` tests hand by hemisphere, here on the mean from 3 to 9 s. Look at the people behind
# a mean before reporting it. ``to_subject_dataframe`` gives their numbers for R or JASP.

options = {"regions": regions, "window": (3, 9), "chroma": "hbo"}
table = group.contrast("right - left", between="left motor - right motor", **options)
print(table[["term", "theta", "se", "df", "p_value"]].to_string(index=False))
figure = group.plot_subjects(**options)

# %%
# A covariate that changes within a person
# ----------------------------------------
# ``fit_group``'s covariates have one value for each person. For one that changes between sessions
# or conditions, such as a rating of effort, take the subjects' table to a mixed model. Our ratings
# are random, so their slope should be near zero. Amplitudes are in nM here, as the optimiser needs.

rows = group.to_subject_dataframe(regions=regions, chroma="hbo")
driven = rows["ch_name"].map({"left motor": "right", "right motor": "left"})
rows = rows[rows["Condition"] == driven]
rows = rows.assign(amplitude=1e9 * rows["theta"], effort=rng.normal(size=len(rows)))
model = smf.mixedlm("amplitude ~ Condition + group + effort", rows, groups=rows["subject"])
print(model.fit(method="nm").summary().tables[1].to_string())

# %%
# Many tests at once
# ------------------
# An F test asks whether the three conditions differ at all (``Intercept``), and whether they do so
# differently in patients (``group``).

table = group.f_test(["left - control", "right - control"], correction="bonferroni", **options)
print(table[["term", "ch_name", "F", "df_num", "df", "p_corrected"]].to_string(index=False))

# %%
# A cluster test needs no window or region. It finds one hemisphere above zero and the other below.

clusters = group.cluster_test("right - left", chroma="hbo").query("p_corrected < 0.05")
print(clusters[["ch_names", "tmin", "tmax", "mass", "p_corrected"]].to_string(index=False))

# %%
# Staying with MNE-NIRS
# ---------------------
# A script that is built on ``run_glm`` can keep its later steps: ``to_glm`` returns MNE-NIRS's
# own class. A group's ``to_glm`` is the table that ``plot_glm_group_topo`` takes. See
# :doc:`/migrating`.

print(fit.to_glm().to_dataframe()[["ch_name", "Condition", "theta", "t"]].head(3))
print(group.to_glm()[["ch_name", "Condition", "Coef.", "z"]].head(3))
