"""The filter in modes, against the dense filter and against MNE's minimum norm."""

import mne
import numpy as np
import pytest
from mne.minimum_norm import apply_inverse, make_inverse_operator
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import mne_kfa as kfa
from mne_kfa._inverse.modes import Dynamics, find_modes, track_modes
from mne_kfa._kalman.filter import kalman_filter
from mne_kfa._kalman.model import Belief, Model, linear_observation, linear_transition
from mne_kfa._kalman.smoother import smooth


def assert_same(found, expected):
    assert_allclose(found, expected, rtol=1e-6, atol=1e-6 * np.abs(expected).max())


def noise_evoked(head, n_times, **options):
    data = 1e-6 * np.random.default_rng(1).normal(size=(head.info["nchan"], n_times))
    return mne.EvokedArray(data, head.info, **options)


@pytest.mark.parametrize("smoothed", [False, True])
@pytest.mark.parametrize(("method", "rate"), [("static", None), ("dynamic", 20.0)])
def test_equals_the_dense_filter(coarse, method, rate, smoothed):
    evoked = noise_evoked(coarse, 8, nave=4)
    options = {"method": method, "process_noise": rate, "smooth": smoothed, "lambda2": 0.5}
    inputs = evoked, coarse.forward, coarse.cov
    stc, variance, residual = kfa.apply_kalman_inverse(
        *inputs, **options, pick_ori="vector", return_variance=True, return_residual=True
    )

    gain = coarse.forward["sol"]["data"].astype(float)
    gain -= gain.mean(axis=0)
    weights = make_inverse_operator(evoked.info, *inputs[1:])["source_cov"]["data"]
    start = np.diag(weights) / 4 / 0.5
    model = Model(
        linear_transition(np.eye(len(start)), (rate or 0) / 100 * start),
        linear_observation(gain, np.diag(coarse.cov.data) / 4),
    )
    dense = kalman_filter(evoked.data.T, model, Belief(np.zeros(len(start)), start))
    mean, covariance = smooth(dense) if smoothed else dense.filtered
    assert_same(stc.data.reshape(-1, 8), mean.T)
    assert_same(variance.data.reshape(-1, 8), np.einsum("tii->it", covariance))
    assert_same(residual.data, evoked.data - gain @ mean.T)

    length, total = kfa.apply_kalman_inverse(*inputs, **options, return_variance=True)
    assert_same(length.data, stc.magnitude().data)
    assert_same(total.data, variance.data.sum(axis=1))


def test_autoregression_equals_gaussian_conditioning():
    rng = np.random.default_rng(2)
    autocovariance = [1.0, 0.8]
    for _ in range(5):
        autocovariance.append(1.2 * autocovariance[-1] - 0.5 * autocovariance[-2])
    dynamics = Dynamics(np.array([1.2, -0.5]), 1 - 1.2 * 0.8 + 0.5 * 0.46, np.array([1.0, 0.8]))
    modes, data = find_modes(rng.normal(size=(2, 1, 5))), rng.normal(size=(5, 14))
    tracks = track_modes(data, np.arange(14) % 7 == 0, modes, dynamics, 3.0, smoothed=True)
    prior = np.kron(np.eye(2), toeplitz(autocovariance))
    for i, gain in enumerate(modes.gains):
        posterior = np.linalg.inv(np.linalg.inv(prior) + gain**2 / 3 * np.eye(14))
        assert_same(tracks.mean[i], gain / 3 * posterior @ (modes.vectors[:, i] @ data))
        assert_same(tracks.variance[i], np.diag(posterior))
    assert_same(tracks.prior_variance, np.ones(14))


def assert_is_minimum_norm(evoked, forward, cov, pick_ori=None, **options):
    """The static smoother is the minimum norm of the mean, with a penalty divided by the count."""
    n_times = len(evoked.times)
    mean = evoked.copy()
    mean.data[:] = evoked.data.mean(axis=1, keepdims=True)
    operator = make_inverse_operator(evoked.info, forward, cov, **options)
    expected, rest = apply_inverse(
        mean, operator, 1 / 9 / n_times, "MNE", pick_ori, return_residual=True
    )
    stc, residual = kfa.apply_kalman_inverse(
        evoked, forward, cov, method="static", pick_ori=pick_ori, return_residual=True, **options
    )
    assert type(stc) is type(expected)
    assert (stc.tmin, stc.tstep, stc.subject) == (expected.tmin, expected.tstep, expected.subject)
    assert [list(v) for v in stc.vertices] == [list(v) for v in expected.vertices]
    assert_same(stc.data, expected.data)
    assert_same(residual.data.mean(axis=1), rest.data[:, 0])


@pytest.mark.parametrize("pick_ori", [None, "normal", "vector"])
@pytest.mark.parametrize("options", [{}, {"loose": 0.0}, {"loose": 1.0, "depth": None}])
def test_orientations_and_depth_are_as_in_mne(coarse, cortex, pick_ori, options):
    evoked, forward = noise_evoked(coarse, 3, tmin=-0.1), coarse.model(cortex[0])
    if pick_ori == "normal" and options.get("loose") == 0:  # MNE refuses this; it is unambiguous.
        inputs = evoked, forward, coarse.cov
        found, expected = (
            kfa.apply_kalman_inverse(*inputs, method="static", loose=0, pick_ori=choice).data
            for choice in ("normal", None)
        )
        assert_same(found, expected)
    else:
        assert_is_minimum_norm(evoked, forward, coarse.cov, pick_ori, **options)


@pytest.mark.parametrize("pick_ori", [None, "vector"])
def test_mixed_source_space(coarse, cortex, pick_ori):
    forward = coarse.model(cortex[0] + coarse.forward["src"].copy())
    loose = {"surface": 0.2, "discrete": 1.0}
    assert_is_minimum_norm(noise_evoked(coarse, 2), forward, coarse.cov, pick_ori, loose=loose)


@pytest.mark.filterwarnings("ignore:Projection vector")
def test_bad_channels_projectors_and_low_rank_are_as_in_mne(coarse):
    rng = np.random.default_rng(3)
    evoked = noise_evoked(coarse, 3, nave=7)
    evoked.info["bads"] = ["Cz"]
    evoked.add_proj(mne.compute_proj_evoked(evoked, n_eeg=1))
    factor = 1e-6 * rng.normal(size=(16, 9))
    cov = mne.Covariance(factor @ factor.T, evoked.ch_names, ["Pz"], [], 100)
    evoked.reorder_channels(list(rng.permutation(evoked.ch_names)))
    assert_is_minimum_norm(evoked, coarse.forward, cov)
    assert_is_minimum_norm(evoked, coarse.forward, cov, rank={"eeg": 6})


def test_meg_is_as_in_mne(meg):
    evoked = noise_evoked(meg, 2)
    evoked.data *= 1e-6
    assert_is_minimum_norm(evoked, meg.forward, meg.cov)


def test_process_noise_is_learnt(coarse):
    rng = np.random.default_rng(4)
    weights = make_inverse_operator(coarse.info, coarse.forward, coarse.cov)["source_cov"]["data"]
    steps = np.sqrt(9 * 5.0 / 100 * weights)[:, None] * rng.normal(size=(len(weights), 500))
    noise = np.sqrt(coarse.cov.data)[:, None] * rng.normal(size=(16, 500))
    data = coarse.forward["sol"]["data"] @ steps.cumsum(axis=1) + noise
    inputs = mne.EvokedArray(data, coarse.info), coarse.forward, coarse.cov
    learnt, low, high = (
        kfa.apply_kalman_inverse(
            *inputs, method="dynamic", process_noise=rate, return_variance=True
        )[1].data[:, -1]
        for rate in (None, 4.5, 5.5)
    )
    assert np.all((low < learnt) & (learnt < high))
