import mne
import numpy as np
import pytest
from balloon.reference import DEFAULTS, solve
from numpy.testing import assert_allclose, assert_array_equal

import mne_kfa as kfa
from mne_kfa._balloon.model import build_model, build_stimulus
from mne_kfa._balloon.parameters import build_prior
from mne_kfa._recording.timeline import read_timeline
from mne_kfa._recording.trials import read_trials

# A block, an impulse during it, two that overlap, and one shorter than a sample.
EVENTS = mne.Annotations([3.3, 9.1, 30.7, 33.0, 60.2], [12, 0, 5, 5, 0.3], list("abaab"))
STIFF = {"epsilon": {"a": 0.9, "b": -0.3}, "tau_s": 1.0, "tau_f": 3.0, "tau_0": 0.3, "E0": 0.5}


@pytest.mark.parametrize("sfreq", [0.25, 4.0, 25.0])
@pytest.mark.parametrize("parameters", [None, STIFF])
def test_simulator_matches_solve_ivp(sfreq, parameters):
    raw, states = kfa.simulate_balloon(
        EVENTS, length=90, sfreq=sfreq, parameters=parameters, noise=0
    )
    truth = solve(EVENTS, raw.times, **(parameters or DEFAULTS), rtol=1e-9)
    for name, found in {**states, "bold": raw}.items():
        assert_allclose(found.get_data()[0], truth[name], atol=1e-3 * np.ptp(truth[name]), rtol=0)


def test_simulated_haemoglobin_follows_volume_and_deoxyhaemoglobin():
    scales = {"scale_hbt": 5e-6, "scale_hbr": 2e-6}
    raw, states = kfa.simulate_balloon(
        EVENTS, length=90, signal="haemo", parameters=scales, noise=0
    )
    hbo, hbr = raw.get_data()
    assert_allclose(hbo + hbr, 5e-6 * (states["v"].get_data()[0] - 1), atol=1e-18)
    assert_allclose(hbr, 2e-6 * (states["q"].get_data()[0] - 1), atol=1e-18)


def test_simulated_noise_has_its_size_and_seed():
    clean, noisy, again = (
        kfa.simulate_balloon(EVENTS, noise=noise, seed=1)[0].get_data() for noise in (0, 0.3, 0.3)
    )
    assert np.std(noisy - clean) == pytest.approx(0.3 * clean.std(), rel=0.05)
    assert_array_equal(noisy, again)


@pytest.mark.parametrize("sfreq", [0.5, 4.0])
def test_neural_noise_gives_the_flow_its_stationary_variance(sfreq):
    parameters = {"epsilon": 0, "neural_noise": 0.05}
    _, states = kfa.simulate_balloon(
        EVENTS, length=10_000, sfreq=sfreq, parameters=parameters, seed=0
    )
    expected = 0.05**2 * DEFAULTS["tau_s"] * DEFAULTS["tau_f"] / 2
    assert states["f"].get_data().var() == pytest.approx(expected, rel=0.1)


def test_states_stay_positive_under_strong_deactivation():
    _, states = kfa.simulate_balloon(EVENTS, length=90, parameters={"epsilon": -2})
    assert min(states[name].get_data().min() for name in "fvq") > 0


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("signal", ["bold", "haemo"])
@pytest.mark.parametrize("flow", [1.3, -0.2])
def test_jacobians_match_finite_differences(signal, joint, flow):
    raw = kfa.simulate_balloon(EVENTS, length=90, sfreq=1)[0]
    timeline, spreads = read_timeline(raw), np.full(1 + (signal == "haemo"), 0.05)
    prior = build_prior(signal, {"a": 5, "b": 0}, spreads, {})
    stimulus = build_stimulus(read_trials(raw, timeline), timeline)
    model, start = build_model(prior.mean, prior, stimulus, spreads, joint=joint)
    state = start.mean + 0.1 * np.random.default_rng(0).standard_normal(start.mean.size)
    state[1] = flow
    for equation, size in zip(model, (state.size, spreads.size), strict=True):

        def call(x, equation=equation, size=size):
            value, jacobian = np.empty(size), np.zeros((size, x.size))
            equation.function(x, equation.constants, stimulus.spans[9], value, jacobian)
            return value, jacobian

        steps = 1e-6 * np.eye(state.size)
        numeric = [(call(state + step)[0] - call(state - step)[0]) / 2e-6 for step in steps]
        assert_allclose(call(state)[1], np.transpose(numeric), atol=2e-4)


def test_step_between_undoes_move():
    prior = build_prior("haemo", {"a": 5, "b": 0}, np.ones(2), {})
    first, second = np.random.default_rng(0).standard_normal((2, prior.free.sum()))
    values = prior.move(prior.mean, first)
    assert_allclose(prior.step_between(values, prior.move(values, second)), second)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"annotations": [1, 2]}, TypeError, "mne.Annotations"),
        ({"annotations": mne.Annotations([], [], [])}, ValueError, "No events"),
        ({"sfreq": 0}, ValueError, "sfreq"),
        ({"sfreq": 1e12}, ValueError, "memory"),
        ({"noise": -1}, ValueError, "noise"),
        ({"parameters": {"scale_hbt": 1e-6}}, ValueError, "the parameters are"),
        ({"parameters": {"epsilon": 1e9}}, ValueError, "too large"),
    ],
)
def test_simulator_refuses(options, error, message):
    with pytest.raises(error, match=message):
        kfa.simulate_balloon(**{"annotations": EVENTS} | options)
