import mne
import numpy as np
import pandas as pd
import pytest
from scene import assert_rate
from sklearn.metrics import roc_auc_score

import mne_kfa as kfa


@pytest.fixture
def raw():
    raw = kfa.simulate_recording(n_trials=15, sfreq=2, noise=0.1, physiology=0.2, seed=0)[0]
    return raw.pick([*range(8), *range(20, 24)])


def test_every_method_finds_a_large_response_despite_a_gap_and_a_bad_pair(raw):
    raw.info["bads"] = ["S1_D1 hbo"]
    raw[:, 8:12] = np.nan
    comparison = kfa.compare_methods(raw, amplitude=3e-6, n_draws=1, interval=(20, 25), seed=0)
    table = comparison.to_dataframe()
    assert list(table["method"].unique()) == ["joint", "kfa", "ca", "rca", "remcoba", "glm"]
    assert (table["E"] < 15).all() and (table["true_positive_rate"] == 1).all()
    assert set(comparison.scores["ch_name"]) == set(raw.ch_names[2:8])
    figure = comparison.plot(show=False)
    widths = [bar.get_width() for bar in figure.axes[0].patches]
    assert widths == pytest.approx(1e9 * table.loc[table["Chroma"] == "hbo", "rmse"].to_numpy())


def test_the_summary_by_hand():
    p_value = np.array([0.001, 0.04, 0.3, 0.01, 0.3, 0.6, 0.9])
    responding = np.arange(7) < 3
    errors = dict.fromkeys(["rmse", "E", "amplitude_error", "latency_error"], np.arange(7.0))
    scores = pd.DataFrame(
        {"method": "ca", "Chroma": "hbo", "responding": responding, "p_value": p_value, **errors}
    )
    comparison = kfa.MethodComparison(scores)
    copy = comparison.scores
    copy["p_value"] = 1.0
    row = comparison.to_dataframe().iloc[0]
    assert row["auc"] == pytest.approx(roc_auc_score(responding, -p_value))
    assert (row["rmse"], row["true_positive_rate"], row["false_positive_rate"]) == (1, 2 / 3, 1 / 4)


@pytest.mark.parametrize(("method", "lost"), [("ca", 0), ("kfa", 0), ("ca", 160)])
@pytest.mark.filterwarnings("ignore:.* trials lack data")
def test_p_values_are_honest_on_white_noise(raw, method, lost):
    raw[:, :] = 1e-7 * np.random.default_rng(0).normal(size=(12, raw.n_times))
    raw.annotations.append(60, lost, "bad")
    scores = kfa.compare_methods(raw, methods=method, n_draws=25, seed=0).scores
    silent = scores.loc[~scores["responding"], "p_value"]
    assert len(silent) == 100 and 0.4 < silent.mean() < 0.6
    assert_rate(silent)


def test_without_short_channels(raw):
    raw = mne.concatenate_raws([raw.pick(range(4)), raw.copy()])
    with pytest.raises(ValueError, match="No short channels"):
        kfa.compare_methods(raw, methods=["ca", "rca"])
    with pytest.warns(RuntimeWarning) as caught:
        table = kfa.compare_methods(raw, amplitude=3e-6, n_draws=2, seed=0).to_dataframe()
    assert [one.filename for one in caught if "short channels" in str(one.message)] == [__file__]
    assert set(table["method"]) == {"joint", "ca", "glm"} and (table["E"] < 15).all()


def test_the_recordings_own_events_are_noise_to_every_method(raw):
    raw.annotations.append(100, 5, "bad")
    unmarked = raw.copy().set_annotations(mne.Annotations(100, 5, "bad"))
    options = {"methods": ["joint", "glm"], "n_draws": 1, "seed": 0}
    found, expected = (kfa.compare_methods(each, **options).scores for each in (raw, unmarked))
    pd.testing.assert_frame_equal(found, expected, atol=0)
    assert len(raw.annotations) == 16


def test_short_may_be_an_iterator(raw):
    options = {"methods": "rca", "n_draws": 1, "seed": 0}
    named = kfa.compare_methods(raw, short=iter(raw.ch_names[8:]), **options)
    pd.testing.assert_frame_equal(named.scores, kfa.compare_methods(raw, **options).scores, atol=0)


def test_nonsense_is_refused(raw):
    with pytest.raises(ValueError, match="methods must be one of"):
        kfa.compare_methods(raw, methods=["ica"])
    with pytest.raises(ValueError, match="two good long pairs"):
        kfa.compare_methods(raw.copy().pick([0, 1, 8, 9]))
    with pytest.raises(ValueError, match="needs 3"):
        kfa.compare_methods(raw.crop(0, 55), seed=0)
