"""Each step against its equation, written out with dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.optimize import approx_fprime, brentq
from scipy.signal import lfilter

import mne_kfa as kfa
from mne_kfa._kalman.model import Belief
from mne_kfa._published.kfa import ShortChannel, _Design, fit_sine, gaussians, observe_sine
from mne_kfa._published.remcoba import fit_noise, fit_sinusoids, smooth_by_discrepancy
from mne_kfa._recording.timeline import Timeline


def test_twomey_smoothing_is_equation_2_15():
    n, polynomial = 60, np.array([1, -0.5, 0.2, 0.1, -0.05])
    noise = lfilter([0.3], polynomial, np.random.default_rng(0).normal(size=(2, n)))
    data, variances = np.sin(np.arange(n) / 12) ** 2 * 3 + noise, np.array([0.09, 0.12])
    found = smooth_by_discrepancy(data, np.tile(polynomial, (2, 1)), variances)
    a, f = (np.tril(toeplitz(np.pad(p, (0, n - len(p))))) for p in (polynomial, [1, -2, 1]))

    def solve(power, y):
        return np.linalg.solve(a.T @ a + 10**power * f.T @ f, a.T @ a @ y)

    def discrepancy(power, y, variance):
        return np.sum((a @ (y - solve(power, y))) ** 2) - n * variance

    for y, variance, u in zip(data, variances, found, strict=True):
        assert_allclose(u, solve(brentq(discrepancy, -3, 9, (y, variance)), y), atol=2e-3)


def test_the_noise_model_finds_an_autoregression():
    polynomial = [1, -0.5, 0.2, 0.1, -0.05]
    noise = lfilter([2], polynomial, np.random.default_rng(0).normal(size=(1, 20_000)))
    found, variance = fit_noise(noise + 7)
    assert_allclose(found[0], polynomial, atol=0.02)
    assert variance[0] == pytest.approx(4, rel=0.03)


def test_sinusoids_take_the_slow_waves_and_leave_the_pulse():
    times = np.arange(106) / 7.8125
    slow = 2 + np.sin(2 * np.pi * 0.08 * times + 1) + 0.4 * np.sin(2 * np.pi * 0.25 * times)
    fitted = fit_sinusoids((slow + 0.3 * np.sin(2 * np.pi * 1.1 * times))[None], times)
    assert np.sqrt(np.mean((fitted - slow) ** 2)) < 0.06


def test_the_jacobian_matches_finite_differences():
    def observe(state, jacobian):
        value = np.zeros(1)
        observe_sine(state, np.zeros(0), np.array([37.0]), value, jacobian)
        return value[0]

    state, jacobian = np.array([1.3, 0.08, 0.4, -2.0]), np.zeros((1, 4))
    observe(state, jacobian)
    assert_allclose(jacobian[0], approx_fprime(state, observe, 1e-9, np.zeros((0, 4))), rtol=1e-4)


def test_the_extended_smoother_follows_a_changing_wave_from_its_fit():
    times = np.arange(3000) / 5
    wave = np.sin(2 * np.pi * 0.09 * times + 0.5 + 2 * np.clip(times / 200 - 1, 0, None) ** 2)
    values = wave + np.random.default_rng(0).normal(0, 0.5, times.size)
    start = fit_sine(times[:1000], values[:1000])
    assert np.all(np.abs(start.mean - [1, 0.09, 0.5, 0]) < 3 * np.sqrt(np.diag(start.covariance)))
    channel = ShortChannel(values, Timeline(5.0, np.array([0, 3000]), np.zeros(1)), 1.0)
    assert np.std(channel.track(np.array([1e-6, 0, 1e-3, 0, 0.25])) - wave) < 0.12


def test_the_weights_are_the_posterior_mean_of_a_random_walk():
    basis, rng = gaussians(12, 4.0), np.random.default_rng(0)
    samples = np.add.outer([0, 8, 40], np.arange(12))
    values, start = rng.normal(size=52), Belief(rng.normal(size=3), np.diag([0.5, 1, 2]))
    found = _Design(basis, samples, samples >= 0).track(values, start, 0.05, 0.3)
    index, rows = np.arange(52), np.zeros((52, 52, 3))
    for trial in samples:
        rows[trial, trial] += basis
    design = rows.reshape(52, -1)
    prior = np.kron(np.ones((52, 52)), start.covariance)
    prior += np.kron(0.05 * np.minimum.outer(index, index), np.eye(3))
    mean = np.tile(start.mean, 52)
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + 0.3 * np.eye(52))
    weights = (mean + gain @ (values - design @ mean)).reshape(52, 3)
    assert_allclose(found, np.sum(weights[samples] * basis, axis=-1), atol=1e-10)


def test_twelve_seconds_take_twelve_and_six_gaussians():
    assert [gaussians(95, 7.8125 * s).shape[1] for s in kfa.KFASettings().spacing] == [12, 6]


def test_the_grid_search_repairs_bad_variances():
    simulations = [kfa.simulate_recording(n_trials=10, sfreq=4, seed=0)]
    stiff = kfa.KFASettings(level_variance=(1e-6, 1e-6))
    best, scores = kfa.tune_kfa(simulations, settings=stiff, factors=(1, 1e4), n_jobs=2)
    hbo = scores[scores["Chroma"] == "hbo"]
    assert len(hbo) == 32 and hbo["E"].is_monotonic_increasing
    assert best.level_variance[0] == hbo["level_variance"].iloc[0]
    assert hbo["E"].iloc[0] < 10 < hbo.loc[hbo["noise_variance"] > 1, "E"].max()
    with pytest.raises(TypeError, match="simulate_recording"):
        kfa.tune_kfa(simulations[0])
    with pytest.raises(ValueError, match="n_jobs"):
        kfa.tune_kfa(simulations, n_jobs=0)


def test_settings_are_checked():
    with pytest.raises(TypeError, match="HbO and HbR"):
        kfa.KFASettings(level_variance=1.0)
    with pytest.raises(TypeError, match="HbO and HbR"):
        kfa.KFASettings(level_variance={1.0, 0.1})  # a set has no order
    with pytest.raises(TypeError, match="unit"):
        kfa.KFASettings.thesis(unit=None)
    with pytest.raises(ValueError, match="noise_variance"):
        kfa.KFASettings(noise_variance=(1, 0))
