"""
Find the sources of EEG
=======================

Two dipoles oscillate in a spherical head. We look for them with
:func:`mne_kfa.apply_kalman_inverse`, which takes the same forward model and noise covariance as
MNE's own inverse methods.
"""

# %%
# A head and two dipoles
# ----------------------
# A sphere needs no download. The grid has a point every 9 mm, and neither dipole lies on one.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_kfa as kfa

mne.set_log_level("WARNING")
montage = mne.channels.make_standard_montage("biosemi128")
info = mne.create_info(montage.ch_names, sfreq=250.0, ch_types="eeg").set_montage(montage)
sphere = mne.make_sphere_model(r0=(0, 0, 0), head_radius=0.095)
grid = mne.setup_volume_source_space(pos=9.0, sphere=sphere, exclude=5.0)
forward = mne.make_forward_solution(info, trans=None, src=grid, bem=sphere)

positions = np.array([[-0.043, 0.020, 0.038], [0.025, -0.047, 0.034]])
orientations = np.array([[0.0, 0.6, 0.8], [1.0, 0.0, 0.0]])
dipoles = mne.setup_volume_source_space(pos={"rr": positions, "nn": orientations})
gain = mne.make_forward_solution(info, trans=None, src=dipoles, bem=sphere)["sol"]["data"]
fields = (gain.reshape(128, 2, 3) * orientations).sum(axis=2)

times = np.arange(150) / info["sfreq"]
envelopes = np.exp(-0.5 * ((times - [[0.25], [0.35]]) / 0.08) ** 2)
currents = 30e-9 * envelopes * np.sin(2 * np.pi * 10 * times)

# %%
# The noise is as strong as the signal. As everywhere in MNE, EEG needs the average reference as a
# projector.

signal = fields @ currents
noise = signal.std() * np.random.default_rng(0).normal(size=signal.shape)
evoked = mne.EvokedArray(signal + noise, info).set_eeg_reference(projection=True)
evoked.plot(proj=True)

# %%
# Where
# -----
# The default learns the level of the noise, so a rough covariance will do. We compare it with
# sLORETA, seen from above.

noise_cov = mne.make_ad_hoc_cov(evoked.info)
stc, variance, residual = kfa.apply_kalman_inverse(
    evoked, forward, noise_cov, pick_ori="vector", return_variance=True, return_residual=True
)
operator = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise_cov)
sloreta = mne.minimum_norm.apply_inverse(evoked, operator, method="sLORETA")

points = forward["source_rr"]
figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for ax, name, estimate in zip(axes, ["Kalman", "sLORETA"], [stc.magnitude(), sloreta], strict=True):
    power = np.mean(estimate.data**2, axis=1)
    order = power.argsort()  # The strongest point of each column is drawn on top.
    dots = ax.scatter(
        *1e3 * points[order, :2].T, c=power[order] / power.max(), s=130, marker="s", cmap="YlOrRd"
    )
    dots.set_clim(0, 1)
    ax.plot(*1e3 * positions[:, :2].T, "+", color="deepskyblue", ms=12, mew=2, label="True dipoles")
    ax.set(title=name, xlabel="Left to right (mm)", aspect="equal")
axes[0].set_ylabel("Back to front (mm)")
axes[0].legend(loc="upper right")
figure.colorbar(dots, label="Relative power")

# %%
# When
# ----
# A dipole between grid points may be shared among its neighbours. The strongest point near each
# one follows its time course, but holds only part of its current. The band is two posterior
# standard deviations.

figure, axes = plt.subplots(2, 1, figsize=(8, 4.5), sharex=True, layout="constrained")
strength = np.abs(stc.data).max(axis=(1, 2))
for ax, position, orientation, current in zip(axes, positions, orientations, currents, strict=True):
    distance = np.linalg.norm(points - position, axis=1)
    point, axis = np.argmax(strength * (distance < 0.02)), orientation.argmax()
    mean, band = 1e9 * stc.data[point, axis], 2e9 * np.sqrt(variance.data[point, axis])
    ax.fill_between(times, mean - band, mean + band, alpha=0.3)
    ax.plot(times, mean, label="Estimate")
    ax.plot(times, 1e9 * orientation[axis] * current, "k--", lw=1, label="Truth")
    ax.set(title=f"{1e3 * distance[point]:.1f} mm from the dipole", ylabel=f"{'xyz'[axis]} (nA·m)")
axes[0].legend()
axes[1].set_xlabel("Time (s)")

# %%
# What is left
# ------------
# The residual should look like noise. A pattern in it means that a source was missed.

residual.plot(proj=True)
