"""Raw and Epochs, gaps, and inputs that do not belong together."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_kfa as kfa

WALK = {"method": "dynamic", "process_noise": 10.0}


@pytest.fixture
def raw(coarse):
    position = coarse.forward["source_rr"][-1]
    evoked = coarse.evoked(np.outer(coarse.field(position), np.sin(0.5 * np.arange(120))))
    return mne.io.RawArray(evoked.data, coarse.info.copy(), first_samp=50)


@pytest.fixture
def invert(coarse):
    return lambda inst, **options: kfa.apply_kalman_inverse(
        inst, coarse.forward, coarse.cov, **options
    )


def assert_near(found, expected, share=1e-6):
    assert_allclose(found.data, expected, atol=share * np.abs(expected).max())


def test_raw_on_disk_with_other_channels_in_any_order(raw, invert, tmp_path):
    expected = invert(mne.EvokedArray(raw.get_data(), raw.info)).data
    other = mne.io.RawArray(np.ones((1, 120)), mne.create_info(1, 100.0, "stim"), first_samp=50)
    raw.add_channels([other], force_update_info=True).reorder_channels(raw.ch_names[::-1])
    raw.save(tmp_path / "eeg_raw.fif", fmt="double")
    lazy = mne.io.read_raw_fif(tmp_path / "eeg_raw.fif")
    stc, residual = invert(lazy, return_residual=True)
    assert_near(stc, expected, 1e-4)
    assert not lazy.preload
    assert (stc.tmin, residual.first_samp) == (0, 50)
    assert_array_equal(residual.get_data("stim"), 1)
    assert residual.apply_proj().get_data("eeg").std() < 0.35 * raw.get_data("eeg").std()


def test_inputs_are_left_as_they_were(raw, coarse, invert):
    inputs = raw.get_data(), raw.info, coarse.forward["sol"], dict(coarse.cov)
    before = mne.utils.object_hash(inputs)
    invert(raw, return_residual=True, loose=0.5)
    after = raw.get_data(), raw.info, coarse.forward["sol"], dict(coarse.cov)
    assert mne.utils.object_hash(after) == before


def test_epochs_are_filtered_one_by_one(raw, invert):
    events = mne.make_fixed_length_events(raw, start=0.1, duration=0.3)
    epochs = mne.Epochs(raw, events, tmin=-0.05, tmax=0.2, baseline=None)
    stcs, variances, residual = invert(epochs, **WALK, return_variance=True, return_residual=True)
    assert len(stcs) == len(variances) == len(residual) == 3
    for i, evoked in enumerate(epochs.iter_evoked()):
        stc, variance, rest = invert(evoked, **WALK, return_variance=True, return_residual=True)
        assert_allclose(stcs[i].times, evoked.times, atol=1e-12)
        assert_near(stcs[i], stc.data)
        assert_near(variances[i], variance.data)
        assert_near(residual[i].average(), rest.data)
    assert [stc.get_peak(vert_as_index=True)[0] for stc in invert(epochs)] == [
        len(stc.data) - 1
    ] * 3


def test_nothing_crosses_a_join(raw, invert):
    joined = mne.concatenate_raws([raw.copy(), raw.copy().apply_function(lambda x: -100 * x)])
    assert_near(invert(joined, **WALK).crop(0, 1.19), invert(raw, **WALK).data)


@pytest.mark.parametrize("options", [{}, WALK | {"smooth": False}])
def test_gaps_and_bad_spans_count_as_missing(raw, invert, options):
    clean, certain = invert(raw, return_variance=True, **options)
    marked = raw.copy().set_annotations(mne.Annotations(0.5, 0.04, "BAD_jump"))
    marked[:, 50:55], raw[3, 50:55] = 1.0, np.inf
    with pytest.warns(RuntimeWarning, match="5 of 120 samples"):
        (stc, variance), other = (
            invert(raw, return_variance=True, **options),
            invert(marked, **options),
        )
    assert_near(other, stc.data)
    assert_near(stc.crop(0, 0.4), clean.data[:, :41], 0.05)
    assert variance.data[-1, 52] > certain.data[-1, 52]


def test_a_channel_without_data_is_left_out(raw, invert):
    raw[raw.ch_names.index("Cz"), :] = np.nan
    with pytest.warns(RuntimeWarning, match="no usable sample: Cz"):
        stc = invert(raw)
    raw.info["bads"] = ["Cz"]
    assert_near(stc, invert(raw).data)


def test_mismatched_inputs_are_named(raw, coarse, meg, invert):
    forward, cov = coarse.forward, coarse.cov
    with pytest.raises(ValueError, match=r"forward model lacks 1 .* Cz"):
        kfa.apply_kalman_inverse(raw, mne.pick_channels_forward(forward, exclude=["Cz"]), cov)
    with pytest.raises(ValueError, match=r"noise covariance lacks 1 .* Pz"):
        kfa.apply_kalman_inverse(raw, forward, mne.pick_channels_cov(cov, exclude=["Pz"]))
    with pytest.raises(ValueError, match="is for grad, mag channels"):
        kfa.apply_kalman_inverse(raw, meg.forward, cov)
    with pytest.raises(TypeError, match="forward must be a Forward"):
        kfa.apply_kalman_inverse(raw, cov, forward)
    with pytest.raises(TypeError, match="Evoked, Raw or Epochs"):
        invert(raw.get_data())
    raw.info["chs"][0]["loc"][0] += 0.02
    with pytest.warns(RuntimeWarning, match="up to 20 mm"):
        invert(raw)


@pytest.mark.filterwarnings("error:.*sensors are up to")
def test_a_forward_model_from_disk(raw, coarse, invert, tmp_path):
    coarse.forward.save(tmp_path / "sphere-fwd.fif")
    forward = mne.read_forward_solution(tmp_path / "sphere-fwd.fif")
    assert_near(kfa.apply_kalman_inverse(raw, forward, coarse.cov), invert(raw).data, 1e-3)


def test_a_moved_head_is_noticed(meg):
    evoked = mne.EvokedArray(np.full((meg.info["nchan"], 1), 1e-13), meg.info.copy())
    evoked.info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(0.01))
    with pytest.warns(RuntimeWarning, match="up to 10 mm"):
        kfa.apply_kalman_inverse(evoked, meg.forward, meg.cov, method="static")


def test_the_reference_must_be_a_projector(raw, invert):
    expected = invert(raw).data
    for wrong in (raw.copy().del_proj(), raw.copy().del_proj().set_eeg_reference(["Cz"])):
        with pytest.raises(ValueError, match=r"set_eeg_reference\(projection=True\)"):
            invert(wrong)
        assert_near(invert(wrong.set_eeg_reference(projection=True)), expected, 1e-4)


def test_unusable_values_are_refused(raw, coarse, invert):
    for value, message in ((0.0, "all zero"), (np.nan, "Every sample")):
        with pytest.raises(ValueError, match=message):
            invert(mne.io.RawArray(np.full((16, 10), value), raw.info))
    with pytest.raises(ValueError, match="complex"):
        invert(raw.copy().apply_hilbert())
    forward, cov = coarse.forward.copy(), coarse.cov.copy()
    forward["sol"]["data"][0, 0] = cov["data"][0] = np.nan
    with pytest.raises(ValueError, match="forward model holds NaN"):
        kfa.apply_kalman_inverse(raw, forward, coarse.cov)
    with pytest.raises(ValueError, match="covariance is zero, NaN"):
        kfa.apply_kalman_inverse(raw, coarse.forward, cov)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "dSPM"}, ValueError, "method must be one of"),
        ({"lambda2": 0.1}, ValueError, "learns its regularisation"),
        ({"method": "static", "lambda2": 0}, ValueError, "lambda2 must be above 0"),
        ({"method": "static", "process_noise": 1}, ValueError, "process_noise is for"),
        ({"method": "dynamic", "process_noise": -1}, ValueError, "at least 0"),
        ({"pick_ori": "max-power"}, ValueError, "pick_ori must be one of"),
        ({"loose": 2}, ValueError, "between 0 and 1"),
        ({"smooth": "no"}, TypeError, "True or False"),
    ],
)
def test_bad_options(raw, invert, options, error, message):
    with pytest.raises(error, match=message):
        invert(raw, **options)
