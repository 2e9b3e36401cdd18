"""What the fit recovers, against an independent simulation."""

import mne
import numpy as np
import pandas as pd
import pytest
from balloon.reference import DEFAULTS, design, record
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import mne_kfa as kfa

SHIFTED = {"epsilon": 0.66, "tau_s": 1.2, "tau_f": 3.0, "tau_0": 1.2, "E0": 0.42}


def table(fit):
    return fit.to_dataframe().set_index("parameter")


def rmse(fit, truth, state):
    return np.sqrt(np.mean((fit.states[state].get_data()[0] - truth[state]) ** 2))


def z_scores(fit, parameters):
    found = table(fit).loc[list(parameters)]
    return ((found.estimate - pd.Series(parameters)) / found.se).abs()


@pytest.mark.parametrize(("method", "duration"), [("ekf", 0), ("ukf", 15)])
def test_recovers_states_and_parameters(method, duration):
    rng = np.random.default_rng(duration)
    raw, truth = record(design(rng, 600, duration), 600, 4, SHIFTED, 0.1, rng)
    fit = kfa.fit_balloon(raw, method=method)
    assert fit.converged.all()
    assert rmse(fit, truth, "v") < 0.02
    assert_allclose(table(fit).estimate[["tau_s", "tau_f"]], [1.2, 3.0], rtol=0.1)
    assert z_scores(fit, SHIFTED).max() < 3.5
    assert np.std(fit.fitted.get_data()[0] - truth["bold"]) < 0.03 * truth["bold"].std()
    assert np.std(fit.predict(raw).get_data()[0] - truth["bold"]) < 0.03 * truth["bold"].std()
    for state in "sfvq":
        assert rmse(fit, truth, state) < 3 * np.sqrt(np.mean(fit.states_sd[state].get_data() ** 2))


def test_intervals_cover_under_drift_and_rhythmic_noise():
    """The noise is a 0.1 Hz resonance, which the model lacks, on a ramp and an offset."""
    rng = np.random.default_rng(0)
    raw, truth = record(design(rng, 400, 3), 400, 0.5, SHIFTED, 0, rng)
    waves = lfilter([1], [1, -0.5, 0.7], rng.standard_normal((8, raw.n_times)))
    data = truth["bold"] + 0.3 * truth["bold"].std() * waves + 0.2 + 1e-4 * raw.times
    noisy = mne.io.RawArray(data, mne.create_info(8, 0.5)).set_annotations(raw.annotations)
    found = kfa.fit_balloon(noisy, fixed={"neural_noise": 0}).to_dataframe()
    covered = found.parameter.map(SHIFTED).between(found.ci_low, found.ci_high)
    assert covered.mean() >= 0.85


def test_deactivation_is_not_mistaken_for_collapsed_flow():
    events, parameters = mne.Annotations(np.arange(10, 280, 30), 8, "a"), {"epsilon": -0.2}
    raw, _ = kfa.simulate_balloon(events, length=300, parameters=parameters, seed=0)
    assert z_scores(kfa.fit_balloon(raw, method="ukf"), DEFAULTS | parameters).max() < 3.5


def test_noise_alone_determines_nothing():
    rng = np.random.default_rng(1)
    raw = mne.io.RawArray(0.003 * rng.standard_normal((1, 300)), mne.create_info(1, 1.0))
    fit = kfa.fit_balloon(raw.set_annotations(design(rng, 300, 5)))
    found = table(fit)
    assert found.ci_low["epsilon"] < 0 < found.ci_high["epsilon"] < 0.05
    assert found.contraction.drop("epsilon").max() < 0.3
    assert np.ptp(fit.states["f"].get_data()) < 0.1
    assert fit.noise.white_noise.item() == pytest.approx(0.003, rel=0.15)


def test_each_condition_has_its_own_signed_epsilon():
    rng, gains = np.random.default_rng(2), {"down": -0.1, "up": 0.5}
    events = design(rng, 400, 4, list(gains))
    raw, _ = record(events, 400, 0.5, DEFAULTS | {"epsilon": gains}, 0.1, rng)
    found = table(kfa.fit_balloon(raw)).loc["epsilon"]
    assert list(found.Condition) == list(gains)
    assert_allclose(found.estimate, list(gains.values()), rtol=0.15)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_states_follow_what_the_stimulus_does_not_explain(method):
    events, parameters = design(np.random.default_rng(3), 300, 5), {"neural_noise": 0.08}
    raw, states = kfa.simulate_balloon(
        events, length=300, sfreq=1, parameters=parameters, noise=0.05, seed=3
    )
    truth = {name: state.get_data()[0] for name, state in states.items()}
    fit = kfa.fit_balloon(raw, method=method, fixed=DEFAULTS)
    blind = kfa.fit_balloon(raw, method=method, fixed=DEFAULTS | {"neural_noise": 0})
    assert fit.noise.neural_noise.item() == pytest.approx(0.08, rel=0.25)
    assert rmse(fit, truth, "f") < 0.6 * rmse(blind, truth, "f")
    assert rmse(fit, truth, "f") == pytest.approx(fit.states_sd["f"].get_data().mean(), rel=0.3)


def test_recovers_haemoglobin_scales_under_a_heartbeat():
    rng, scales = np.random.default_rng(4), {"scale_hbt": 8e-6, "scale_hbr": 2e-6}
    bold, truth = record(design(rng, 300, 8), 300, 5, SHIFTED, 0, rng)
    hbr = 2e-6 * (truth["q"] - 1)
    data = np.array([8e-6 * (truth["v"] - 1) - hbr, hbr]) + 5e-8 * rng.standard_normal((2, 1500))
    data[0] += 5e-7 * np.sin(2 * np.pi * 1.1 * bold.times)
    raw = mne.io.RawArray(data, mne.create_info(["S1_D1 hbo", "S1_D1 hbr"], 5, ["hbo", "hbr"]))
    fit = kfa.fit_balloon(raw.set_annotations(bold.annotations), signal="haemo", short=[])
    assert z_scores(fit, SHIFTED | scales).max() < 3.5
    assert_allclose(table(fit).estimate[list(scales)], list(scales.values()), rtol=0.2)
    assert rmse(fit, truth, "v") < 0.03


def test_fixed_values_and_priors_are_obeyed():
    rng = np.random.default_rng(5)
    raw, _ = record(design(rng, 200, 5), 200, 0.5, DEFAULTS, 0.5, rng)
    priors = {"tau_0": (1.5, 0.01), "tau_f": (2.0, 1e6)}
    found = table(kfa.fit_balloon(raw, fixed={"E0": 0.4}, priors=priors))
    assert_allclose(found.loc["E0", ["estimate", "se", "ci_low"]].astype(float), [0.4, 0, 0.4])
    assert_allclose(found.loc["tau_0", ["estimate", "se"]].astype(float), [1.5, 0.01], rtol=0.02)
    assert found.contraction["tau_0"] < 0.05
    assert found.contraction["tau_f"] > 0.99


def test_says_when_it_has_not_settled():
    rng = np.random.default_rng(6)
    raw, _ = record(design(rng, 200, 5), 200, 0.5, SHIFTED, 0.1, rng)
    with pytest.warns(RuntimeWarning, match="did not settle in roi"):
        fit = kfa.fit_balloon(raw, max_iter=1)
    assert not fit.converged.any()
    assert not fit.to_dataframe().converged.any()
    assert "did not settle" in fit.notes[-1]


def test_late_response_to_real_tapping_is_a_rise_in_flow(tapping):
    """This pair peaks at 9 s, which an early, inverted and ringing response can mimic."""
    fit = kfa.fit_balloon(kfa.regress_physiology(tapping), picks="S9_D9", duration=5)
    flow = mne.Epochs(fit.states["f"], tmin=-3, tmax=10)
    assert table(fit).estimate["epsilon"] > 0
    assert flow.get_data(tmin=2).mean() > flow.get_data(tmax=0).mean()
