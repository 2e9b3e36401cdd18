import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_kfa as kfa

SPIKE, STEP = 50.0, 120.0  # s


@pytest.fixture
def clean():
    return kfa.simulate_recording(n_trials=10, noise=0.2, seed=0)[0].pick([0, 1, 2, 3, 20, 21])


def shaken(raw, size=10e-6):
    artefacts = np.exp(-0.5 * ((raw.times - SPIKE) / 0.3) ** 2) + (raw.times >= STEP)
    return raw.copy().apply_function(lambda row: row + size * artefacts, [0, 1])


def test_a_spike_and_a_step_are_removed_and_nothing_else(clean):
    raw = shaken(clean)
    before = raw.get_data()
    error = kfa.correct_motion(raw).get_data() - clean.get_data()
    assert_array_equal(raw.get_data(), before)
    assert np.abs(error).max() < 2e-6 and np.sqrt(np.mean(error[:2] ** 2)) < 0.5e-6
    assert not error[2:].any()
    assert not error[:, (raw.times > SPIKE + 4) & (raw.times < STEP - 3)].any()
    assert np.ptp(error[:, raw.times > STEP + 3], axis=1).max() < 1e-18


@pytest.mark.parametrize("sfreq", [1.0, 7.8125, 50.0])
def test_clean_data_are_untouched(sfreq):
    raw = kfa.simulate_recording(n_trials=10, sfreq=sfreq, seed=1)[0].pick(range(8))
    assert_array_equal(kfa.correct_motion(raw).get_data(), raw.get_data())


@pytest.mark.parametrize(
    ("noise", "sfreq"), [(0, 8), (0.001, 8), (0.01, 2), (0.01, 1), (0.01, 0.5)]
)
def test_responses_that_dwarf_the_noise_are_not_motion(noise, sfreq):
    raw = kfa.simulate_recording(n_trials=10, sfreq=sfreq, noise=noise, physiology=0, seed=0)[0]
    assert not len(kfa.annotate_motion(raw.pick(range(20))))


def test_units_offset_and_order_do_not_matter(clean):
    raw = shaken(clean)
    other = raw.copy().apply_function(lambda row: 1e6 * row + 500).pick(raw.ch_names[::-1])
    found = (kfa.correct_motion(other).get_data(raw.ch_names) - 500) / 1e6
    assert_allclose(found, kfa.correct_motion(raw).get_data(), atol=1e-11)


@pytest.mark.parametrize("dated", [True, False])
def test_annotations_land_on_the_artefacts_of_cropped_data(clean, dated):
    raw = shaken(clean if dated else clean.set_meas_date(None)).crop(16)
    spans = raw.set_annotations(kfa.annotate_motion(raw)).annotations
    middles = spans.onset + spans.duration / 2
    assert_allclose(np.unique(middles.round(-1)), [SPIKE, STEP])
    assert np.abs(middles - middles.round(-1)).max() < 0.5 and spans.duration.max() < 5
    assert set(np.concatenate(spans.ch_names)) == {"S1_D1 hbo", "S1_D1 hbr"}


def test_joins_are_not_steps_and_shifts_stop_at_them(clean):
    second = clean.copy().apply_function(lambda row: row + 20e-6)
    corrected = kfa.correct_motion(mne.concatenate_raws([shaken(clean), second.copy()])).get_data()
    assert_array_equal(corrected[:, clean.n_times :], second.get_data())
    assert np.abs(corrected[:, : clean.n_times] - clean.get_data()).max() < 2e-6


def test_gaps_bad_spans_dead_and_other_channels_pass_through(clean):
    raw = shaken(clean)
    raw[0, 1100:1200] = np.nan
    raw[2, :] = 0
    raw[3, 600:620] = 1e-3
    raw.annotations.append(599 / 7.8125, 3, "bad_cough")
    misc = mne.io.RawArray(raw.get_data(1), mne.create_info(["x"], raw.info["sfreq"], "misc"))
    raw.add_channels([misc], force_update_info=True)
    with pytest.warns(RuntimeWarning, match="S2_D1 hbo"):
        corrected = kfa.correct_motion(raw).get_data()
    assert_array_equal(corrected[2:], raw.get_data()[2:])
    assert_array_equal(np.isnan(corrected), np.isnan(raw.get_data()))
    assert np.nanmax(np.abs(corrected[0] - clean.get_data(0))) < 2e-6


def test_artefacts_at_the_ends(clean):
    raw = clean.copy()
    raw[0, :3] = raw[0, -3:] = 20e-6
    error = kfa.correct_motion(raw).get_data(0)[0] - clean.get_data(0)[0]
    assert np.abs(error).max() < 2e-6 and not error[30:-30].any()


def test_on_a_real_recording(tapping):
    clean = tapping.copy().pick(range(8))
    corrected = kfa.correct_motion(shaken(clean)).get_data([0, 1])
    assert np.abs(corrected - kfa.correct_motion(clean).get_data([0, 1])).max() < 1.5e-6


def test_refusals(clean):
    with pytest.raises(ValueError, match="20 s"):
        kfa.correct_motion(clean.copy().crop(0, 5))
    with pytest.raises(ValueError, match="std_threshold"):
        kfa.annotate_motion(clean, std_threshold=0.5)
    with pytest.raises(TypeError, match="Raw"):
        kfa.correct_motion(mne.make_fixed_length_epochs(clean, 30))
