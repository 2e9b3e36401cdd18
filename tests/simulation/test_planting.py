import warnings

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scene import background
from scipy.stats import gamma

import mne_kfa as kfa


@pytest.fixture
def rest():
    return kfa.simulate_recording(n_trials=12, sfreq=5, seed=0)[0].set_annotations(None)


@pytest.mark.parametrize("dated", [True, False])
def test_epochs_of_the_difference_are_the_true_trials(rest, dated):
    rest = rest if dated else rest.set_meas_date(None)
    before = rest.crop(7).get_data()
    raw, truth = kfa.add_responses(
        rest,
        amplitude={"a": 1e-6, "b": 2e-6},
        picks={"a": ["S1_D1"], "b": ["S10_D2 hbr"]},
        interval=(28, 30),
        amplitude_jitter=0.2,
        latency_jitter=0.3,
        seed=0,
    )
    assert_array_equal(rest.get_data(), before)
    assert not len(rest.annotations)
    raw[:, :] = raw.get_data() - before
    assert_allclose(raw.get_data(), truth.signal.get_data(), atol=1e-18)
    events = mne.events_from_annotations(raw)[0]
    cut = mne.Epochs(raw, events, tmin=0, tmax=20, baseline=None).get_data()[:, :20]
    assert_allclose(cut, truth.epochs.get_data()[..., :101], atol=1e-15)
    table = truth.epochs.metadata
    nominal = table["condition"].map({"a": 1e-6, "b": 2e-6})
    assert_allclose(cut.max(axis=(1, 2)), nominal * table["gain"], rtol=0.01)
    assert_allclose(cut.max(axis=1).argmax(axis=1) / 5, 5 + table["delay"], atol=0.15)
    assert truth.responding == {"a": ["S1_D1 hbo", "S1_D1 hbr"], "b": ["S10_D2 hbo", "S10_D2 hbr"]}


def test_a_custom_shape_is_summed_over_each_duration(rest):
    onsets, durations = np.array([10.07, 30.0, 120.0]), np.array([30.0, 5.0, 2.0])
    _, truth = kfa.add_responses(
        rest, onsets=onsets, duration=durations, shape=lambda t: -gamma.pdf(t, 9), amplitude=1e-6
    )
    lag = rest.times - onsets[:, None]
    each = gamma.cdf(lag, 9) - gamma.cdf(lag - durations[:, None], 9)
    assert_allclose(truth.signal.get_data(0)[0], -1e-6 * each.sum(0) / each[1].max(), atol=3e-9)
    assert truth.evokeds["task"].data[0].min() == pytest.approx(-1e-6, rel=0.01)


def test_the_truth_keeps_onsets_that_fall_between_samples(rest):
    joined = mne.concatenate_raws([rest.copy().crop(7), rest])
    onsets = [10.07, 300.13]
    assert_allclose(kfa.add_responses(joined, onsets=onsets)[1].epochs.metadata["onset"], onsets)


def test_picks_may_be_an_iterator_of_pairs_named_with_spaces(rest):
    rest.rename_channels(lambda name: name.replace("_", " "))
    truth = kfa.add_responses(rest, amplitude={"a": 1, "b": 1}, picks=iter(["S1 D1"]), seed=0)[1]
    assert truth.responding == {name: ["S1 D1 hbo", "S1 D1 hbr"] for name in "ab"}


def test_optical_density_converts_to_the_amplitude(rest):
    names = [name.replace("hbo", "760").replace("hbr", "850") for name in rest.ch_names]
    info = mne.create_info(names, 5, "fnirs_od")
    for new, old in zip(info["chs"], rest.info["chs"], strict=True):
        new["loc"][:] = old["loc"]
    density = mne.io.RawArray(1e4 * rest.get_data(), info)
    signal = kfa.add_responses(density.reorder_channels(names[::-1]), ppf=5, seed=0)[1].signal
    converted = mne.preprocessing.nirs.beer_lambert_law(signal.reorder_channels(names), ppf=5)
    expected = kfa.add_responses(rest, seed=0)[1].signal
    assert_allclose(converted.get_data(), expected.get_data(), atol=1e-15)


def test_nothing_reaches_dead_channels_other_channels_or_across_a_join(rest):
    rest[2, :] = 0
    misc = mne.io.RawArray(np.ones((1, rest.n_times)), mne.create_info(["x"], 5, "misc"))
    rest.add_channels([misc], force_update_info=True)
    joined = mne.concatenate_raws([rest.copy(), rest.copy()])
    raw, truth = kfa.add_responses(joined, onsets=[rest.times[-1] - 5])
    added = raw.get_data() - joined.get_data()
    assert added[0, rest.n_times - 1] == pytest.approx(0.3e-6)
    assert not added[:, rest.n_times :].any() and not added[[2, 20, 24]].any()
    assert rest.ch_names[2] not in truth.responding["task"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"onsets": [1e4]}, "outside the data"),
        ({"onsets": [np.nan]}, "outside the data"),
        ({"onsets": [5, 30], "duration": [1, 2, 3]}, "one for each"),
        ({"amplitude": {"a": 1}, "duration": {"b": 1}}, "same conditions"),
        ({"amplitude": {"a": 1, "b": 1}, "onsets": [5]}, "must be a dict"),
        ({"amplitude": {"bad": 1}}, "starts with bad"),
        ({"picks": "S11_D3"}, "long channels"),
        ({"shape": np.zeros_like}, "only zeros"),
        ({"duration": 400}, "too short"),
    ],
)
def test_nonsense_is_refused(rest, options, message):
    with pytest.raises(ValueError, match=message):
        kfa.add_responses(rest, **options)


def test_molar_amplitudes_in_micromolar_data_warn():
    micromolar = background().apply_function(lambda data: 1e6 * data)
    with pytest.warns(RuntimeWarning, match="not in molar"):
        kfa.compare_methods(micromolar, methods=["ca"], n_draws=1, seed=0)
    with warnings.catch_warnings(action="error"):
        kfa.add_responses(micromolar, amplitude=0.3, seed=0)
        kfa.add_responses(background(), amplitude=1e-9, seed=0)
