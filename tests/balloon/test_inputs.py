"""The recordings and options that users bring, and what comes back."""

import pickle

import mne
import numpy as np
import pandas as pd
import pytest
from balloon.reference import DEFAULTS
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal

import mne_kfa as kfa

EVENTS = mne.Annotations([10.5, 41, 66.2, 95, 121], 6, "task")
HELD = DEFAULTS | {"neural_noise": 0}
QUICK = {"fixed": {"tau_0": 0.98, "E0": 0.34, "neural_noise": 0}}


def simulate(**options):
    return kfa.simulate_balloon(EVENTS, **{"length": 150, "sfreq": 2, "seed": 0} | options)


def changed(raw, function):
    return raw.copy().apply_function(function, "all", channel_wise=False)


def estimates(fit):
    return fit.to_dataframe().estimate.to_numpy()


def assert_near_truth(fit):
    found = fit.to_dataframe().query("parameter in @DEFAULTS")
    assert_allclose(found.estimate, found.parameter.map(DEFAULTS), rtol=0.1)


@pytest.fixture(scope="module")
def bold():
    return simulate()[0]


@pytest.fixture(scope="module")
def fit(bold):
    return kfa.fit_balloon(bold, **QUICK)


@pytest.fixture(scope="module")
def montage():
    """Long pairs S1_D1 and S1_D10, a short one, a dead one and a stim channel, shuffled."""
    pairs = []
    for seed, name in enumerate(["S1_D1", "S1_D10", "S2_D2", "S3_D3"]):
        pair = simulate(signal="haemo", seed=seed, parameters={"epsilon": 0.5 / (1 + seed)})[0]
        pairs.append(pair.rename_channels(lambda old, name=name: old.replace("S1_D1", name)))
    for channel in pairs[2].info["chs"]:
        channel["loc"][6] = 0.008
    pairs[3][1, :] = 0.0
    stim = mne.io.RawArray(np.zeros((1, 300)), mne.create_info(["STI"], 2, "stim"))
    return pairs[0].add_channels([*pairs[1:], stim]).pick([3, 8, 0, 5, 6, 2, 1, 4, 7])


def test_pairs_go_by_name_in_any_unit(montage):
    raw = changed(montage, lambda x: 1e6 * x + 3)
    raw.info["bads"] = ["S1_D10 hbr"]
    with pytest.warns(RuntimeWarning, match="no result: S3_D3"):
        together = kfa.fit_balloon(raw, **QUICK)
    alone = kfa.fit_balloon(montage, picks="S1_D1 hbr", **QUICK)
    assert together.ch_names == together.states["v"].ch_names == ["S1_D10", "S1_D1", "S3_D3"]
    assert together.states["v"].info["bads"] == ["S1_D10"]
    assert together.fitted.ch_names == [n for n in raw.ch_names if n[:2] in ("S1", "S3")]
    found = together.to_dataframe().set_index("ch_name")
    scale = np.where(found.parameter["S1_D1"].str.startswith("scale"), 1e6, 1)
    assert_allclose(found.estimate["S1_D1"], scale * estimates(alone), rtol=1e-3)
    assert found.estimate["S3_D3"].isna().all()
    assert set(found.index[found.bad]) == {"S1_D10"}
    assert np.isnan(together.states["f"].get_data("S3_D3")).all()
    names = ["S1_D1 hbo", "S1_D1 hbr", "S1_D10 hbo", "S1_D10 hbr"]
    for output, level in ((together.fitted, 0), (together.predict(raw), 3)):
        error = output.get_data(names) + level - raw.get_data(names)
        assert (np.sqrt(np.mean(error**2, axis=1)) < 0.2 * raw.get_data(names).std(axis=1)).all()


@pytest.mark.parametrize("date", [None, 1e9])
def test_first_sample_and_date_keep_events_in_place(bold, fit, date, tmp_path):
    late = mne.io.RawArray(bold.get_data(), bold.info, first_samp=777).set_annotations(EVENTS)
    late.set_meas_date(date).save(tmp_path / "late_raw.fif", fmt="double")
    raw = mne.io.read_raw_fif(tmp_path / "late_raw.fif")
    found = kfa.fit_balloon(raw, **QUICK)
    assert not raw.preload
    assert_allclose(estimates(found), estimates(fit), rtol=1e-3)
    for output in (found.states["s"], found.states_sd["q"], found.fitted, found.predict(raw)):
        assert (output.first_samp, output.n_times) == (777, raw.n_times)
        assert_allclose(output.annotations.onset, raw.annotations.onset)


def test_events_array_and_duration_replace_annotations(bold):
    raw = bold.copy().set_annotations(None)
    events = np.array([[round(2 * onset), 0, 7] for onset in EVENTS.onset])
    found = kfa.fit_balloon(raw, events=events, event_id={"go": 7}, duration={"go": 6}, **QUICK)
    assert_near_truth(found)
    error = found.predict(raw, events=events, event_id={"go": 7}).get_data() - raw.get_data()
    assert error.std() < 0.15 * raw.get_data().std()
    with pytest.raises(ValueError, match="fitted to go, and not to task"):
        found.predict(bold)
    assert "impulses: 7" in kfa.fit_balloon(raw, events=events, **QUICK).notes[0]


def test_fnirs_markers_without_duration_bring_a_warning(montage):
    raw = montage.copy().set_annotations(mne.Annotations(EVENTS.onset, 0, "task"))
    with pytest.warns(RuntimeWarning, match="as duration="):
        kfa.fit_balloon(raw, picks="S1_D1", fixed=HELD)


def test_gaps_and_bad_spans_are_missing(bold):
    gapped, marked = bold.copy(), bold.copy()
    gapped[0, 80:101], gapped[0, 85] = np.nan, np.inf
    marked[0, 80:101] = 5.0
    marked.annotations.append(40, 10, "BAD_motion")
    before = marked.get_data()
    fits = [kfa.fit_balloon(raw, **QUICK) for raw in (gapped, marked)]
    assert_array_equal(estimates(fits[0]), estimates(fits[1]))
    assert_near_truth(fits[0])
    assert np.isfinite(fits[0].states["v"].get_data()).all()
    assert_array_equal(marked.get_data(), before)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_each_run_has_its_own_level_and_start(bold, method):
    """The first run ends during a response, and the second begins just after a stimulus."""
    runs = [bold.copy().crop(0, 100), changed(bold, lambda x: x + 0.5).crop(17.5)]
    found = kfa.fit_balloon(mne.concatenate_raws(runs), method=method, **QUICK)
    assert_near_truth(found)
    truth = simulate()[1]["v"].get_data()[0]
    assert_allclose(found.states["v"].get_data()[0], np.r_[truth[:201], truth[35:]], atol=0.08)


def test_units_are_recognised(bold, fit):
    with pytest.warns(RuntimeWarning, match="per cent"):
        percent = kfa.fit_balloon(changed(bold, lambda x: 100 * x), **QUICK)
    assert_allclose(estimates(percent), estimates(fit), rtol=1e-3)
    assert_allclose(percent.fitted.get_data(), 100 * fit.fitted.get_data(), atol=1e-3)
    scanner = kfa.fit_balloon(changed(bold, lambda x: 900 * (1 + x)), **QUICK)
    assert "scanner units" in scanner.notes[0]
    assert_allclose(estimates(scanner), estimates(fit), rtol=0.03)
    assert_allclose(scanner.fitted.get_data(), 900 * (1 + fit.fitted.get_data()), atol=0.5)
    with pytest.raises(ValueError, match="standardised"):
        kfa.fit_balloon(changed(bold, lambda x: (x - x.mean()) / x.std(ddof=1)))
    with pytest.raises(ValueError, match="positive mean"):
        kfa.fit_balloon(changed(bold, lambda x: x - 1), units="scanner")


def test_low_passed_data_do_not_look_more_certain(bold, fit):
    smoothed = kfa.fit_balloon(
        bold.copy().filter(None, 0.25, "all", h_trans_bandwidth=0.1), **QUICK
    )
    assert_near_truth(smoothed)
    assert (smoothed.to_dataframe().se >= 0.7 * fit.to_dataframe().se).all()
    with pytest.warns(RuntimeWarning, match="reshapes the response"):
        kfa.fit_balloon(simulate(signal="haemo")[0].filter(None, 0.1), fixed=HELD)


def test_noise_free_data_are_fitted():
    assert_near_truth(kfa.fit_balloon(simulate(noise=0, sfreq=1)[0]))


def test_parallel_gives_the_same_and_results_pickle(bold, fit):
    raw = bold.copy().add_channels([simulate(seed=1)[0].rename_channels({"bold": "other"})])
    with parallel_config("threading"):  # starting processes would take seconds
        found = pickle.loads(pickle.dumps(kfa.fit_balloon(raw, n_jobs=2, **QUICK)))
    pd.testing.assert_frame_equal(found.to_dataframe()[:5], fit.to_dataframe(), rtol=1e-4)
    assert repr(found) == "<BalloonResults | 2 channel(s), 2 converged; conditions: task>"


def test_changing_an_attribute_leaves_the_results_alone(bold):
    fit = kfa.fit_balloon(bold, **QUICK)
    table = fit.to_dataframe()
    fit.ch_names.clear()
    fit.conditions.clear()
    fit.fitted.rename_channels({"bold": "other"})
    fit.states["v"].crop(0, 10)
    fit.states_sd.clear()
    pd.testing.assert_frame_equal(fit.to_dataframe(), table)
    assert fit.predict(bold).ch_names == ["bold"]
    assert fit.states["v"].n_times == fit.states_sd["v"].n_times == bold.n_times


def test_a_plot_takes_one_pair_by_either_name(montage):
    fit = kfa.fit_balloon(montage, picks=["S1_D1", "S1_D10"], fixed=HELD)
    expected = 1e6 * fit.fitted.get_data(["S1_D1 hbo", "S1_D1 hbr"])
    for picks in ("S1_D1", ["S1_D1 hbr"]):
        lines = fit.plot(picks=picks, show=False).axes[0].lines
        assert_allclose([line.get_ydata() for line in lines[1::2]], expected)
    with pytest.raises(ValueError, match="takes one channel or pair"):
        fit.plot(picks="hbo")


def test_plots_show_the_results(fit):
    figure = fit.plot(truth=simulate()[1], show=False)
    assert_array_equal(figure.axes[4].lines[0].get_ydata(), fit.states["f"].get_data()[0])
    assert np.abs(figure.axes[5].lines[0].get_ydata()).max() < 0.3
    axes = fit.plot_parameters(picks="bold", show=False).axes
    assert_allclose([ax.lines[1].get_ydata()[0] for ax in axes], estimates(fit))
    assert_allclose([ax.lines[0].get_ydata()[-1] for ax in axes], estimates(fit), rtol=0.15)
    assert fit.plot(axes=axes, show=False) is axes[0].figure
    with pytest.raises(ValueError, match="axes has 2 panels"):
        fit.plot(axes=axes[:2])
    with pytest.raises(ValueError, match="V1"):
        fit.plot(picks="V1")
    with pytest.raises(ValueError, match="300 samples"):
        fit.plot(truth=simulate(sfreq=1)[1])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "pf"}, ValueError, "'ekf', 'ukf'"),
        ({"signal": "haemo"}, ValueError, "No fNIRS channels"),
        ({"units": "mm"}, ValueError, "units"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"picks": "V1"}, ValueError, "V1"),
        ({"duration": -1}, ValueError, "duration"),
        ({"duration": {"rest": 1}}, ValueError, "conditions are task"),
        ({"fixed": {"V0": 0.02}}, ValueError, "the parameters are"),
        ({"fixed": {"tau_s": -1}}, ValueError, "tau_s"),
        ({"fixed": {"epsilon": {"rest": 1}}}, ValueError, "not among task"),
        ({"fixed": ["E0"]}, TypeError, "dict"),
        ({"priors": {"E0": 0.3}}, TypeError, "pair"),
        ({"priors": {"E0": (0.3, 0)}}, ValueError, "sd"),
        ({"priors": {"E0": (0.3, 0.1)}, "fixed": {"E0": 0.3}}, ValueError, "both"),
    ],
)
def test_bad_options_are_refused(bold, options, error, message):
    with pytest.raises(error, match=message):
        kfa.fit_balloon(bold, **options)


def test_unusable_recordings_are_refused(bold, montage):
    for raw, options, message in [
        (bold.copy().set_annotations(None), {}, "No events"),
        (bold.copy().crop(0, 15), {}, "20 s of usable data"),
        (changed(bold, lambda x: np.nan * x), {}, "flat, NaN"),
        (montage, {"signal": "bold"}, "misc"),
        (montage, {"units": "percent"}, "BOLD only"),
        (montage, {"picks": "STI"}, "nothing to fit"),
        (montage.copy().pick("hbo"), {}, "both HbO and HbR"),
    ]:
        with pytest.raises(ValueError, match=message):
            kfa.fit_balloon(raw, **options)
    with pytest.raises(TypeError, match="Raw"):
        kfa.fit_balloon(mne.make_fixed_length_epochs(bold, 10))


def test_breakdown_is_reported(bold):
    with pytest.warns(RuntimeWarning, match="broke down"):
        found = kfa.fit_balloon(bold, fixed={"epsilon": 1e9})
    assert found.to_dataframe().estimate.isna().all()
    assert not found.converged.any()


def test_a_trial_cut_by_cropping_keeps_its_end(bold):
    fit = kfa.fit_balloon(bold.copy().crop(14.5), duration=6, **QUICK)
    assert_near_truth(fit)
    shaded = fit.plot(show=False).axes[0].patches
    assert_allclose([patch.get_width() for patch in shaded], [2, 6, 6, 6, 6], atol=0.25)
