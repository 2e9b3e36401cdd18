import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import hilbert

import mne_kfa as kfa


def test_paradigm_and_responses_follow_chapter_3():
    raw, truth = kfa.simulate_recording(seed=0)
    assert raw.annotations.count() == {"control": 20, "left": 40, "right": 40}
    waits = np.diff(raw.annotations.onset, prepend=0)
    assert np.flatnonzero(waits > 15.2).tolist() == [0, 50] and waits.min() > 11.8
    for name, peak, latency, first in (("right", 360e-9, 5.0, 0), ("left", 420e-9, 5.5, 5)):
        evoked, weights = truth.evokeds[name], np.zeros(10)
        weights[first : first + 5] = 1, 1, 1, 0.5, 0.5
        assert_allclose(evoked.get_data("hbo").max(axis=1), peak * weights, rtol=0.03)
        assert_allclose(evoked.get_data("hbr"), -evoked.get_data("hbo") / 4)
        assert evoked.times[evoked.data[2 * first].argmax()] == pytest.approx(latency, abs=0.2)
        assert truth.responding[name] == raw.ch_names[2 * first : 2 * first + 10]
        assert_allclose(truth.epochs[name].get_data().mean(axis=0), evoked.data, atol=1e-18)
    assert not truth.evokeds["control"].data.any() and not truth.responding["control"]


def test_the_recording_is_the_sum_of_its_parts():
    raw, truth = kfa.simulate_recording(n_trials=10, noise=0, seed=1)
    parts = [truth.signal, *truth.components.values()]
    assert_allclose(sum(part.get_data() for part in parts), raw.get_data(), atol=1e-18)
    noise = kfa.simulate_recording(n_trials=10, seed=1)[0].get_data() - raw.get_data()
    assert 250e-9 < noise[::2].std() < 750e-9


def test_components_oscillate_at_their_frequencies():
    raw, truth = kfa.simulate_recording(n_trials=20, seed=2)
    for name in ("cardiac", "respiratory"):
        phase = np.unwrap(np.angle(hilbert(truth.components[name].get_data(0)[0])))
        measured = (phase[-100] - phase[100]) / (2 * np.pi * (raw.times[-100] - raw.times[100]))
        assert measured == pytest.approx(truth.frequencies[name][100:-100].mean(), rel=0.02)
    assert "cardiac" not in kfa.simulate_recording(n_trials=5, sfreq=2.0)[1].components


def test_motion_steps_are_where_the_truth_says():
    still = kfa.simulate_recording(n_trials=5, seed=3)[0]
    moved, truth = kfa.simulate_recording(n_trials=5, motion_steps=1, seed=3)
    expected = np.zeros((24, still.n_times), bool)
    for step in truth.motion:
        rows = [still.ch_names.index(name) for name in step["ch_names"]]
        lag = still.times - step["onset"]
        expected[rows] = (lag >= 0) & (lag < step["duration"])
    assert_array_equal(np.abs(moved.get_data() - still.get_data()) > 1e-6, expected)


def test_the_probe_survives_snirf_and_plots(tmp_path):
    from mne_nirs.io import write_raw_snirf

    raw, truth = kfa.simulate_recording(n_trials=5, seed=0)
    write_raw_snirf(raw, tmp_path / "a.snirf")
    for inst in (raw, mne.io.read_raw_snirf(tmp_path / "a.snirf")):
        apart = mne.preprocessing.nirs.source_detector_distances(inst.info)
        assert_allclose(apart, [0.03] * 20 + [0.007] * 4, rtol=0.03)
    assert truth.evokeds["left"].plot_topomap([5], ch_type="hbo", show=False).axes


@pytest.mark.parametrize(
    ("option", "error"),
    [
        ({"n_trials": 0}, ValueError),
        ({"noise": -1}, ValueError),
        ({"seed": "a"}, TypeError),
        ({"n_trials": 100_000, "sfreq": 1000}, ValueError),
    ],
)
def test_nonsense_is_refused(option, error):
    with pytest.raises(error, match=next(iter(option))):
        kfa.simulate_recording(**option)


def test_rng_is_another_name_for_seed():
    def simulate(**how):
        return kfa.simulate_recording(n_trials=2, sfreq=4, **how)[0].get_data()

    np.testing.assert_array_equal(simulate(rng=3), simulate(seed=3))
    np.testing.assert_array_equal(simulate(rng=np.random.default_rng(3)), simulate(seed=3))
    old = [simulate(rng=np.random.RandomState(seed)) for seed in (3, 3, 4)]
    assert np.array_equal(old[0], old[1]) and not np.array_equal(old[0], old[2])
    with pytest.raises(TypeError, match="rng or seed, not both"):
        simulate(seed=0, rng=1)
