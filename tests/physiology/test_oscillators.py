import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scene import SFREQ, background, relative_error

import mne_kfa as kfa
from mne_kfa._physiology import oscillators
from mne_kfa._physiology.oscillators import fit_oscillators, usable_bands


def test_jacobian_matches_finite_differences():
    rng = np.random.default_rng(0)
    step = fit_oscillators(rng.standard_normal(500).cumsum(), 8.0, usable_bands(8.0)).model()[0]

    def advance(state):
        value, jacobian = np.empty(13), np.zeros((13, 13))
        step.function(state, step.constants, step.inputs, value, jacobian)
        return value, jacobian

    state = rng.standard_normal(13)
    slopes = [(advance(state + h)[0] - advance(state - h)[0]) / 2e-6 for h in 1e-6 * np.eye(13)]
    assert_allclose(advance(state)[1], np.transpose(slopes), atol=1e-8)


def rhythms():
    raw = background(seconds=600, n_long=1, n_short=1, scalp=0, noise=0.4e-6)
    ramp = raw.times / raw.times[-1]
    rates = {
        "mayer": 0.08 + 0.03 * ramp,
        "respiratory": 0.3 - 0.06 * ramp,
        "cardiac": 1.0 + 0.3 * ramp,
    }
    waves = {name: 1e-6 * np.sin(2 * np.pi * np.cumsum(f) / SFREQ) for name, f in rates.items()}
    raw[:] = raw.get_data() + sum(waves.values()) + 5e-6
    return raw, waves, rates


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_tracks_rhythms_whose_frequencies_drift(method):
    raw, waves, rates = rhythms()
    physiology = kfa.estimate_physiology(raw, method=method)
    assert list(physiology) == ["drift", "low", "mayer", "respiratory", "cardiac"]
    assert physiology["drift"].ch_names == ["S2_D2 hbo", "S2_D2 hbr"]
    assert physiology["drift"].get_data().mean() == pytest.approx(5e-6, rel=0.02)
    for name, wave in waves.items():
        assert relative_error(physiology[name].get_data(), wave) < 0.2
        assert relative_error(physiology.frequencies[name], rates[name]) < 0.05


def test_bridges_gaps_and_restarts_at_joins():
    raw, waves, _ = rhythms()
    raw[:, 400:412] = np.nan
    raw[:, 1200:] = raw.get_data()[:, 1200:] + 20e-6
    raw.set_annotations(mne.Annotations(300.0, 0.0, "EDGE boundary"))
    physiology = kfa.estimate_physiology(raw)
    assert relative_error(physiology["mayer"].get_data(), waves["mayer"]) < 0.25
    assert_allclose(physiology["drift"].get_data()[0, [1199, 1200]], [5e-6, 25e-6], atol=1e-6)


def test_slow_data_have_no_pulse():
    assert list(kfa.estimate_physiology(background().resample(1.0)))[-1] == "respiratory"


def test_long_runs_are_smoothed_in_seamless_chunks(monkeypatch):
    signal = 1e6 * background(seconds=2000).get_data([12])[0]
    arguments = signal, SFREQ, np.array([0, signal.size]), usable_bands(SFREQ)
    whole = oscillators.track(*arguments)[1]
    monkeypatch.setattr(oscillators, "CHUNK", 3000)
    assert_allclose(oscillators.track(*arguments)[1][:, 4], whole[:, 4], atol=0.01)
