"""Responses to a continuous signal, with or without trials beside it."""

import mne
import numpy as np
import pandas as pd
import pytest
from scene import (
    SFREQ,
    add,
    add_channel,
    assert_rate,
    background,
    block,
    bump,
    onsets_in,
    plant,
    response_error,
    slow_noise,
    task,
)

import mne_kfa as kfa

SIZE = 2e-9  # molar, for a decibel that lasts 1 s
TIMES = np.arange(0, 30, 1 / SFREQ)


def one_second(times):
    return block(times, 1) / block(TIMES, 1).max()


def listen(raw, seed=0, size=SIZE, kernel=bump):
    """Add a story's loudness, which began before the recording, and the response to it."""
    loudness = 60 + 30 * slow_noise(np.random.default_rng(100 + seed), raw.n_times + TIMES.size, 2)
    brief = kernel(TIMES) / np.convolve(kernel(TIMES), np.ones(int(SFREQ))).max()
    response = size * np.convolve(loudness, brief)[TIMES.size : loudness.size]
    for pair in (1, 2, 3):
        add(raw, f"S{pair}_D{pair} hbo", response)
        add(raw, f"S{pair}_D{pair} hbr", -response / 3)
    return add_channel(raw, "loudness", "misc", loudness[TIMES.size :])


def theta(results, condition="loudness", **options):
    table = results.to_dataframe(**options).query("Condition == @condition").set_index("ch_name")
    return table["theta"][[f"S{pair}_D{pair} hbo" for pair in (1, 2, 3)]].mean()


@pytest.fixture(scope="module")
def fits():
    return [kfa.fit_hr(listen(background(i), i), continuous="loudness") for i in range(6)]


def test_theta_and_the_curve_are_the_response_to_one_unit_for_a_second(fits):
    fit = fits[0]
    assert fit.conditions == fit.options["continuous"] == ["loudness"] and not fit.notes
    assert np.mean(list(map(theta, fits))) == pytest.approx(SIZE, rel=0.1)
    assert theta(fit, window=(3, 8)) == pytest.approx(SIZE * one_second(TIMES[12:33]).mean(), 0.15)
    assert response_error(fit, one_second, "loudness", SIZE) < 0.2
    assert set(fit.to_dataframe()["n_trials"]) == {0} and "loudness" in repr(fit)


def test_a_fit_without_trials_is_saved_drawn_and_grouped(fits, tmp_path):
    fits[0].save(tmp_path / "a-hr.h5")
    saved = kfa.read_hr(tmp_path / "a-hr.h5")
    pd.testing.assert_frame_equal(saved.to_dataframe(), fits[0].to_dataframe())
    assert "loudness [0]" in saved.get_design() and saved.plot(show=False).axes
    for call in (saved.to_epochs, saved.to_trial_dataframe):
        with pytest.raises(ValueError, match="no single trials"):
            call()
    group = kfa.fit_group([saved, *fits[1:]], min_trials=3)
    assert theta(group) == pytest.approx(SIZE, rel=0.1)
    assert response_error(group, one_second, "loudness", SIZE) < 0.2
    assert response_error(group.refine(saved), one_second, "loudness", SIZE) < 0.2


def test_silent_channels_have_honest_p_values(fits):
    tables = [fit.to_dataframe().iloc[6:] for fit in fits]
    for column in ("p_value", "p_any_shape"):
        assert_rate([table[column] for table in tables])


def test_signals_beside_trials_slopes_and_other_markers(tmp_path):
    raw = listen(task())
    plant(raw, onsets_in(raw, 5, (30, 50)), name="cue")
    fit = kfa.fit_hr(raw, continuous=["loudness"], event_id="task", modulators="time")
    fit.save(tmp_path / "a-hr.h5")
    fit = kfa.read_hr(tmp_path / "a-hr.h5")
    assert fit.conditions == ["task", "task:time", "loudness"]
    assert [theta(fit), theta(fit, "task")] == pytest.approx([SIZE, 0.5e-6], rel=0.15)
    assert fit.to_trial_dataframe()["amplitude"][:16].mean() == pytest.approx(0.5e-6, rel=0.15)
    alone = kfa.fit_hr(raw, continuous=["loudness"], event_id=[])
    assert alone.conditions == ["loudness"] and theta(alone) == pytest.approx(SIZE, rel=0.15)


def test_a_signal_of_blocks_agrees_with_their_markers():
    raw = background(noise=0.02e-6)
    onsets = np.round(onsets_in(raw))
    plant(raw, onsets, one_second, duration=1.0)
    lags = raw.times[:, None] - onsets
    add_channel(raw, "on", "stim", np.sum((lags >= 0) & (lags < 1), axis=1) * 1.0)
    found = theta(kfa.fit_hr(raw.copy().set_annotations(None), continuous="on"), "on")
    assert found == pytest.approx(theta(kfa.fit_hr(raw), "task"), rel=0.02)


def test_joins_filters_and_gaps_in_the_signal():
    raw = mne.concatenate_raws([listen(background(i), i) for i in (0, 1)]).filter(0.01, None)
    raw["loudness", 400:420] = np.nan
    with pytest.warns(RuntimeWarning, match="loudness is missing for 5.0 s"):
        assert theta(kfa.fit_hr(raw, continuous="loudness")) == pytest.approx(SIZE, rel=0.1)


def test_a_late_response_gets_its_note():
    raw = listen(background(), kernel=lambda t: bump(t, 9))
    with pytest.warns(RuntimeWarning, match="responses to loudness peak about .* later"):
        kfa.fit_hr(raw, continuous="loudness")


def test_bad_signals():
    raw = add_channel(listen(task()), "flat", "misc", np.ones(1600))
    add_channel(add_channel(raw, "task", "misc", raw.times), "copy", "misc", raw["loudness"][0][0])
    for options, message in (
        ({"continuous": "pitch"}, "names 'pitch'.* loudness, flat"),
        ({"continuous": "S1_D1 hbo"}, "neither fNIRS"),
        ({"continuous": "loudness", "aux": "loudness"}, "nor in aux"),
        ({"continuous": "flat"}, "does not vary"),
        ({"continuous": "task"}, "Rename"),
        ({"continuous": ["loudness", "copy"]}, "No data can separate loudness, copy"),
    ):
        with pytest.raises(ValueError, match=message):
            kfa.fit_hr(raw, **options)
    with pytest.raises(ValueError, match="Fit the Raw"):
        kfa.fit_hr(mne.Epochs(raw, tmax=15, baseline=None), continuous="loudness")
