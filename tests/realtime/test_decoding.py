import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from statsmodels.stats.anova import AnovaRM

import mne_kfa as kfa

LEVELS = ["low", "high"]


def workload(seed, low=1e-7, high=4e-7, duration=8.0, **options):
    """Two long pairs and both short ones, with 40 trials."""
    raw, truth = kfa.simulate_recording(
        n_trials=125, sfreq=2.0, seed=seed, **{"noise": 0.2} | options
    )
    raw[:, :] = raw.get_data() - truth.signal.get_data()
    raw.pick([name for name in raw.ch_names if name.split("_")[0] in ("S1", "S6", "S11", "S12")])
    rng = np.random.default_rng(seed)
    onsets = rng.permutation(60 + np.cumsum(rng.integers(36, 42, 40)))
    planted = kfa.add_responses(
        raw.set_annotations(None),
        onsets={"low": onsets[:20], "high": onsets[20:]},
        amplitude={"low": low or 1e-15, "high": high or 1e-15},
        duration=duration,
    )
    return planted[0]


@pytest.fixture(scope="module")
def raw():
    return workload(0, physiology=0.3)


def test_effect_size_index():
    values, levels = [0, 2, 4, 10, 11, 12, 11, 14, 17], np.repeat([5, 7, 9], 3)
    assert kfa.effect_size_index(values, levels) == pytest.approx((10 - 4) + (11 - 12))
    assert kfa.effect_size_index(values, levels, standardise=True) == pytest.approx(5 / 2)
    names, both = np.repeat(["low", "mid", "high"], 3), np.outer(values, [1, 2])
    assert_allclose(kfa.effect_size_index(both, names, order=["low", "mid", "high"]), [5, 10])
    with pytest.raises(ValueError, match="lowest to highest"):
        kfa.effect_size_index(values, names)
    with pytest.raises(ValueError, match="each of the levels"):
        kfa.effect_size_index(values, names, order=["low", "high"])
    with pytest.raises(ValueError, match="two observations"):
        kfa.effect_size_index([1, 2, 3], [0, 0, 1])


def test_partial_eta_squared_matches_statsmodels():
    values = np.random.default_rng(0).normal(np.arange(3)[:, None] / 2, 1, (9, 3, 4))
    index = pd.MultiIndex.from_product(map(range, values.shape), names=["id", "level", "channel"])
    table = pd.DataFrame({"value": values.ravel()}, index).reset_index()
    for rows, within, result in [
        (table, ["level", "channel"], kfa.partial_eta_squared(values.mean(axis=2))),
        (table[table.channel == 1], ["level"], kfa.partial_eta_squared(values)[1]),
    ]:
        f, df, df_error, _ = AnovaRM(rows, "value", "id", within).fit().anova_table.loc["level"]
        assert result == pytest.approx(f * df / (f * df + df_error))
    with pytest.raises(ValueError, match="at least two"):
        kfa.partial_eta_squared(values[:1])


def test_peak_features():
    info = mne.create_info(["S1_D1 hbo", "pulse", "S1_D1 hbr"], 1.0, ["hbo", "misc", "hbr"])
    data = np.tile([9.0, 1, 4, -1, 7], (2, 3, 1))
    features = kfa.PeakFeatures(info, tmin=-1, tmax=2)
    assert_array_equal(features.fit_transform(data), [[3, -2], [3, -2]])
    assert list(features.get_feature_names_out()) == ["S1_D1 hbo", "S1_D1 hbr"]
    epochs = mne.EpochsArray(data, info, tmin=-1)
    assert_array_equal(kfa.PeakFeatures(info).transform(epochs), [[6, -2], [6, -2]])
    with pytest.raises(ValueError, match="epochs end 3 s"):
        kfa.PeakFeatures(info, tmax=30).fit(epochs)
    with pytest.raises(ValueError, match="3 channels"):
        features.transform(data[:, :2])


@pytest.mark.parametrize(("method", "ratio"), [("augmented", 0.1), ("nominal", 10.0)])
def test_likelihood_finds_the_ratio_that_made_the_data(method, ratio):
    """The model is simulated at 40 Hz and sampled at 2 Hz."""
    rng, kept = np.random.default_rng(0), np.exp(-1 / 40 / 1.5)
    state = rng.normal(0, np.sqrt(ratio * 40), (4, 40_000))
    state = np.cumsum(state, axis=1) / 40 if method == "augmented" else state
    for _ in range(3):
        state = lfilter([1 - kept], [1, -kept], state)
    data = 1e-7 * (state[:, ::20] + rng.normal(0, np.sqrt(2), (4, 2000)))
    raw = mne.io.RawArray(data, mne.create_info([f"S{k}_D1 hbo" for k in range(4)], 2.0, "hbo"))
    best, scores = kfa.tune_filter(raw, method=method, short=[])
    assert best == pytest.approx(ratio, rel=0.3)
    assert scores.shape == (101, 4) and scores.index[[0, -1]].tolist() == pytest.approx([1e-5, 1e5])
    with pytest.warns(RuntimeWarning, match="end of the search"):
        kfa.tune_filter(raw, method=method, short=[], q_over_r=[1e2, 1e3, 1e4])


def filtered_epochs(raw, **options):
    out = kfa.filter_hr(raw, **options).pick(["S1_D1 hbo", "S1_D1 hbr"])
    events = mne.events_from_annotations(out, {"low": 1, "high": 2})[0]
    return mne.Epochs(out, events, tmin=0, tmax=30, baseline=None, preload=True)


def test_esi_search_scores_what_filter_hr_gives(raw):
    best, scores = kfa.tune_filter(raw, criterion="esi", event_id=LEVELS, picks="S1_D1")
    epochs = filtered_epochs(raw, q_over_r=best)
    peaks = kfa.PeakFeatures(epochs.info).transform(epochs) * [1, -1]
    assert_allclose(
        scores.loc[best], kfa.effect_size_index(peaks, epochs.events[:, 2], standardise=True)
    )
    assert scores.loc[best].mean() == scores.mean(axis=1).max()


@pytest.mark.parametrize("method", ["augmented", "macd"])
def test_decoding_is_the_scikit_learn_pipeline(raw, method):
    result = kfa.decode_workload(raw, event_id=LEVELS, method=method, picks="S1_D1")
    epochs = filtered_epochs(raw, method=method)
    pipeline = make_pipeline(kfa.PeakFeatures(epochs.info), StandardScaler(), SVC(kernel="linear"))
    high, folds = epochs.events[:, 2] == 2, StratifiedKFold(10, shuffle=True, random_state=0)
    predicted = cross_val_predict(pipeline, epochs, high, cv=folds)
    assert_array_equal(result.trials.predicted == "high", predicted)
    assert result.accuracy == np.mean(predicted == high) > 0.65
    assert result.sensitivity == predicted[high].mean()
    assert result.specificity == np.mean(~predicted[~high])


def test_tuning_sees_only_the_training_trials(raw):
    trials = kfa.decode_workload(raw, event_id=LEVELS, q_over_r="esi", picks="S1_D1 hbo").trials
    ratios = np.logspace(-5, 5, 101)[::10].tolist() + trials.q_over_r.unique().tolist()
    peaks = {}
    for ratio in ratios:
        epochs = filtered_epochs(raw, q_over_r=ratio)
        peaks[ratio] = kfa.PeakFeatures(epochs.info).transform(epochs)[:, 0]
    assert trials.q_over_r.nunique() > 1
    for fold, chosen in trials.groupby("fold").q_over_r.first().items():
        train, high = trials.fold != fold, trials.condition == "high"
        scores = {
            r: kfa.effect_size_index(x[train], high[train], standardise=True)
            for r, x in peaks.items()
        }
        assert max(scores, key=scores.get) == pytest.approx(chosen)


@pytest.mark.filterwarnings("ignore:The responses are far too small")
def test_chance_without_an_effect_even_if_durations_differ():
    accuracies = []
    for seed, ratio in enumerate([1e-5, None, "esi", "likelihood"]):
        noise = workload(seed, 0, 0, duration={"low": 2.0, "high": 12.0})
        accuracies.append(kfa.decode_workload(noise, event_id=LEVELS, q_over_r=ratio).accuracy)
    assert abs(np.mean(accuracies) - 0.5) < 0.12  # three standard errors of 160 trials


def test_chance_with_shuffled_labels(raw):
    rng, notes, accuracies = np.random.default_rng(0), raw.annotations, []
    for _ in range(4):
        shuffled = mne.Annotations(notes.onset, notes.duration, rng.permutation(notes.description))
        result = kfa.decode_workload(raw.copy().set_annotations(shuffled), event_id=LEVELS)
        accuracies.append(result.accuracy)
    assert abs(np.mean(accuracies) - 0.5) < 0.12


def test_regression_and_kalman_beat_the_baselines():
    accuracies = []
    for seed in range(3):
        raw = workload(seed)
        clean = raw.copy().apply_function(kfa.OnlineRegressor(raw.info).process, channel_wise=False)
        tried = [(clean, "augmented"), (raw, "macd"), (raw, "butterworth")]
        accuracies.append(
            [kfa.decode_workload(x, event_id=LEVELS, method=m).accuracy for x, m in tried]
        )
    kalman, *baselines = np.mean(accuracies, axis=0)
    assert kalman > max(baselines)


def test_leaves_out_bad_channels_and_incomplete_trials(raw):
    onsets = raw.annotations.onset
    damaged = raw.copy().crop(0, onsets[-1] + 10)
    damaged.annotations.append(onsets[3] + 5, 10, "BAD_motion")
    damaged.info["bads"] = ["S1_D1 hbr"]
    with pytest.warns(RuntimeWarning, match="Left out 2 of 40"):
        result = kfa.decode_workload(damaged, event_id=LEVELS)
    assert_allclose(result.trials.onset, np.delete(onsets, [3, 39]))
    with pytest.raises(ValueError, match="marked bad"):
        kfa.decode_workload(damaged, event_id=LEVELS, picks="S1_D1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event_id": None}, "lowest workload"),
        ({"event_id": ["low"]}, "two conditions"),
        ({"n_folds": 21}, "Lower n_folds"),
        ({"picks": "S11_D3"}, "not found among the long"),
        ({"q_over_r": "best"}, "must be one of"),
        ({"q_over_r": "esi", "method": "macd"}, "has no Q/R"),
    ],
)
def test_refuses_bad_options(raw, options, message):
    with pytest.raises(ValueError, match=message):
        kfa.decode_workload(raw, **{"event_id": LEVELS} | options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"criterion": "esi", "tmax": None}, TypeError, "tmax"),
        ({"q_over_r": "esi"}, TypeError, "q_over_r must be a number"),
        ({"q_over_r": []}, ValueError, "q_over_r is empty"),
    ],
)
def test_tuning_refuses_bad_options(raw, options, error, message):
    with pytest.raises(error, match=message):
        kfa.tune_filter(raw, event_id=LEVELS, **options)


def test_scikit_learn_is_told_that_the_features_take_epochs_and_learn_nothing():
    from sklearn.utils import get_tags
    from sklearn.utils.validation import check_is_fitted

    features = kfa.PeakFeatures(mne.create_info(["S1_D1 hbo"], 1.0, "hbo"))
    check_is_fitted(features)
    inputs = get_tags(features).input_tags
    assert inputs.three_d_array and inputs.allow_nan and not inputs.two_d_array
