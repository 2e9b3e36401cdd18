import mne
import numpy as np
import pytest
from mne.preprocessing.nirs import beer_lambert_law, optical_density
from numpy.testing import assert_allclose, assert_array_equal
from scene import (
    add,
    background,
    bump,
    curves,
    onsets_in,
    plant,
    relative_error,
    response_error,
    task,
)

import mne_kfa as kfa


def centred(raw, picks):
    data = raw.get_data(picks)
    return data - data.mean(axis=1, keepdims=True)


@pytest.mark.parametrize("make", [task, background], ids=["task", "rest"])
def test_removes_the_scalp_and_nothing_else(make):
    raw = make().crop(7.25)
    before = raw.get_data()
    cleaned = kfa.regress_physiology(raw)
    assert_array_equal(raw.get_data(), before)
    assert cleaned.ch_names == raw.ch_names and cleaned.first_samp == raw.first_samp
    assert_array_equal(cleaned.annotations.onset, raw.annotations.onset)
    assert_array_equal(cleaned.get_data()[12:], before[12:])
    long = np.arange(12)
    left = centred(cleaned, long) - centred(make(scalp=0).crop(7.25), long)
    assert np.std(left) < 0.07 * np.std(before[:12])


def test_removes_a_delayed_pulse():
    raw = background()
    add(raw, slice(12, None), 1e-6 * np.sin(2 * np.pi * 0.9 * raw.times))
    add(raw, slice(0, 12), 1e-6 * np.sin(2 * np.pi * 0.9 * raw.times - 1.0))
    spectra = [
        r.compute_psd(fmin=0.89, fmax=0.91, picks=[0]) for r in (raw, kfa.regress_physiology(raw))
    ]
    assert spectra[1].get_data().sum() < 0.02 * spectra[0].get_data().sum()


def test_events_protect_the_response_from_a_scalp_that_follows_the_task():
    raw = background(scalp=0.1e-6, noise=0.03e-6)
    plant(raw, onsets_in(raw), size=1e-6)
    locked = sum(bump(raw.times - onset) for onset in raw.annotations.onset)
    data = background(scalp=0.1e-6, noise=0).get_data()
    add(raw, slice(None), 0.5e-6 * np.outer(data @ data[12] / (data[12] @ data[12]), locked))

    def kept(**options):
        cleaned = kfa.regress_physiology(raw, **options).get_data("S1_D1 hbo")[0]
        return np.polyfit(locked, cleaned, 1)[0] / 1e-6

    assert kept() == pytest.approx(1, abs=0.1)
    assert kept(event_id=[]) < 0.7


@pytest.mark.parametrize("baseline", [(None, 0), None])
def test_epochs_come_back_clean_with_their_baseline(baseline):
    epochs = mne.Epochs(task(), tmin=-3, tmax=25, baseline=baseline)
    cleaned = kfa.regress_physiology(epochs)
    assert not epochs.preload and cleaned.baseline == epochs.baseline
    assert_array_equal(cleaned.events, epochs.events)
    quiet = mne.Epochs(task(scalp=0), tmin=-3, tmax=25, baseline=baseline)
    left = (cleaned.get_data() - quiet.get_data())[:, 0]
    assert left.std(axis=1).mean() < 0.15 * epochs.get_data()[:, 0].std(axis=1).mean()
    if baseline:
        assert_allclose(cleaned.get_data()[..., cleaned.times <= 0].mean(axis=2), 0, atol=1e-18)


def test_a_short_channels_own_motion_stays_out_of_the_long_ones():
    raw = background()
    expected = centred(kfa.regress_physiology(raw), [0])
    add(raw, [12], 20e-6 * (raw.times > 100) + 30e-6 * (np.abs(raw.times - 200) < 0.5))
    assert np.abs(centred(kfa.regress_physiology(raw), [0]) - expected).max() < 1.5e-6


def test_the_common_signal_stands_in_only_on_request():
    raw = background(n_long=12, n_short=0)
    plant(raw, onsets_in(raw))
    with pytest.raises(ValueError, match=r"closest pair, S\d+_D\d+, is 30.0 mm.*common"):
        kfa.regress_physiology(raw, pulse=False)
    assert kfa.regress_physiology(raw, short="common").get_data("S12_D12 hbo").std() < 0.2e-6
    # A quarter of the pairs respond, so about a quarter of the response goes.
    peak = np.mean(
        [curves(kfa.fit_hr(raw, short="common"))[f"S{p}_D{p} hbo"].max() for p in (1, 2, 3)]
    )
    assert peak / 0.5e-6 == pytest.approx(0.75, abs=0.12)
    with pytest.raises(ValueError, match="at least 4 good long pairs"):
        kfa.regress_physiology(background(n_long=2), short="common")


def test_cleaning_first_costs_the_fit_little():
    assert response_error(kfa.fit_hr(kfa.regress_physiology(task()))) < 0.12


def test_either_side_of_the_conversion_gives_the_same_responses(data_folder):
    raw = mne.io.read_raw_fif(data_folder / "fnirs" / "tapping_sub2_run2_raw.fif", preload=True)
    density = optical_density(raw)
    early = beer_lambert_law(kfa.regress_physiology(density), ppf=6.0)
    late = kfa.regress_physiology(beer_lambert_law(density, ppf=6.0))
    long = np.flatnonzero(~mne.preprocessing.nirs.short_channels(late.info, 0.015))
    averages = [mne.Epochs(r, tmin=-2, tmax=20, picks=long).average().data for r in (early, late)]
    assert relative_error(*averages) < 1e-3


def test_options_for_another_method_are_refused():
    with pytest.raises(ValueError, match="only for method"):
        kfa.regress_physiology(task(), settings=kfa.KFASettings())
    with pytest.raises(ValueError, match="only for method"):
        kfa.estimate_hr(task(), method="ca", short="common")


def test_kfa_refuses_the_events_that_it_would_ignore():
    with pytest.raises(ValueError, match="Leave out events"):
        kfa.regress_physiology(task(), method="kfa", event_id=["task"])
