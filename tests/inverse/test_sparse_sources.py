"""The default method, against known dipoles and real alpha waves."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_kfa as kfa

SAMPLES = np.arange(20)
COURSES = {
    "one sample": np.ones(1),
    "constant": np.ones(20),
    "bump": np.exp(-0.5 * ((SAMPLES - 10) / 2) ** 2),
    "oscillating": np.sin(SAMPLES),
    "alternating": (-1.0) ** SAMPLES,
}
LEFT, RIGHT = np.array([-0.038, 0.010, 0.045]), np.array([0.034, -0.026, 0.021])


def share_near(head, stc, *positions):
    """Return the share of the power that lies within a grid step of each position."""
    power = (stc.data**2).reshape(len(stc.data), -1).sum(axis=1)
    return np.array([power[head.distances(p) < 0.012].sum() for p in positions]) / power.sum()


@pytest.mark.parametrize("course", COURSES)
@pytest.mark.parametrize("position", [LEFT, RIGHT])
def test_a_dipole_off_the_grid_is_found(fine, course, position):
    evoked = fine.evoked(np.outer(fine.field(position), COURSES[course]), level=0.2)
    stc = kfa.apply_kalman_inverse(evoked, fine.forward, fine.cov, pick_ori="vector")
    assert share_near(fine, stc, position) > 0.8
    moment = stc.data.sum(axis=0) @ COURSES[course] / (COURSES[course] ** 2).sum()
    assert_allclose(moment, [3e-8, 4e-8, 0], atol=7e-9)


def test_noise_free_data(fine):
    signal = np.outer(fine.field(LEFT), COURSES["constant"])
    stc = kfa.apply_kalman_inverse(fine.evoked(signal, level=0), fine.forward, fine.cov)
    assert share_near(fine, stc, LEFT) > 0.95


def test_perfectly_correlated_dipoles_are_both_found(fine):
    signal = np.outer(fine.field(LEFT) + fine.field(RIGHT), COURSES["oscillating"])
    stc = kfa.apply_kalman_inverse(fine.evoked(signal), fine.forward, fine.cov)
    shares = share_near(fine, stc, LEFT, RIGHT)
    assert shares.min() > 0.2
    assert shares.sum() > 0.9


def test_scales_of_the_data_and_the_covariance_do_not_matter(fine):
    signal = np.outer(fine.field(LEFT), COURSES["bump"])
    expected = kfa.apply_kalman_inverse(fine.evoked(signal), fine.forward, fine.cov).data
    cov = mne.make_ad_hoc_cov(fine.info, std={"eeg": 1e-3})
    found = kfa.apply_kalman_inverse(fine.evoked(1e6 * signal, nave=300), fine.forward, cov).data
    assert_allclose(found / 1e6, expected, atol=1e-5 * expected.max())


@pytest.mark.parametrize("band", [(None, 5.0), (8.0, 13.0)])
def test_filtered_noise_is_not_taken_for_sources(fine, band):
    course = np.sin(2 * np.pi * (band[1] - 2) * np.arange(400) / 100)
    evoked = fine.evoked(np.outer(fine.field(RIGHT), course), level=2).filter(*band)
    stc = kfa.apply_kalman_inverse(evoked, fine.forward, fine.cov)
    assert share_near(fine, stc, RIGHT) > 0.8


def test_a_rhythm_outside_the_passband_is_not_revived(fine):
    phase = 2 * np.pi * np.arange(1000) / 100
    slow = np.cumsum(np.random.default_rng(5).normal(size=1000)) / 10
    signal = np.outer(fine.field(LEFT), np.sin(10 * phase)) + np.outer(fine.field(RIGHT), slow)
    stc = kfa.apply_kalman_inverse(fine.evoked(signal).filter(8, 13), fine.forward, fine.cov)
    assert share_near(fine, stc, LEFT) > 0.9


def test_smoothing_helps_and_its_variance_is_honest(coarse):
    index = coarse.distances(LEFT).argmin()
    gain = coarse.forward["sol"]["data"][:, 3 * index : 3 * index + 3]
    noise = np.random.default_rng(6).normal(size=(3, 2000))
    current = 1e-8 * mne.filter.filter_data(noise, 100.0, 8, 13)
    inputs = coarse.evoked(gain @ current, level=2), coarse.forward, coarse.cov
    errors = []
    for smooth in (False, True):
        stc, variance = kfa.apply_kalman_inverse(
            *inputs, smooth=smooth, pick_ori="vector", return_variance=True
        )
        errors.append(np.mean((stc.data[index] - current) ** 2))
        assert 0.6 < errors[-1] / variance.data[index].mean() < 1.4
    sample_by_sample = np.linalg.lstsq(gain, inputs[0].data, rcond=None)[0]
    assert errors[1] < 0.8 * errors[0] < 0.4 * np.mean((sample_by_sample - current) ** 2)


def test_meg(meg):
    position = meg.forward["source_rr"][meg.distances(LEFT).argmin()]
    signal = np.outer(meg.field(position), COURSES["bump"])
    noise = np.sqrt(meg.cov.data)[:, None] * np.random.default_rng(7).normal(size=signal.shape)
    stc = kfa.apply_kalman_inverse(mne.EvokedArray(signal + noise, meg.info), meg.forward, meg.cov)
    assert share_near(meg, stc, position) > 0.95


@pytest.mark.parametrize("fixed", [False, True])
def test_surface_estimates_work_with_mne(fine, cortex, fixed):
    src, folder = cortex
    forward = fine.model(src)
    normal = mne.convert_forward_solution(forward, force_fixed=True)
    vertex = src[0]["rr"][:, 2].argmax()
    evoked = fine.evoked(1e-8 * np.outer(normal["sol"]["data"][:, vertex], COURSES["bump"]), 0.1)
    stc = kfa.apply_kalman_inverse(evoked, normal if fixed else forward, fine.cov)
    assert stc.get_peak("lh") == (vertex, pytest.approx(0.1))
    label = mne.Label([vertex], hemi="lh", subject="toy")
    course = stc.extract_label_time_course(label, src, mode="mean")[0]
    assert_allclose(course, 1e-8 * COURSES["bump"], atol=1e-9)
    morph = mne.compute_source_morph(stc, "toy", "toy", subjects_dir=folder, spacing=None, smooth=1)
    assert morph.apply(stc).data.max() > 0


def test_alpha_is_posterior_and_stronger_with_the_eyes_closed(data_folder):
    raws = []
    for eyes in ("open", "closed"):
        raw = mne.io.read_raw_edf(data_folder / "eeg" / f"eyes_{eyes}.edf").crop(0, 20).load_data()
        mne.datasets.eegbci.standardize(raw)
        raws.append(raw.set_montage("colin27_1005").set_eeg_reference(projection=True))
    sphere = mne.make_sphere_model("auto", "auto", raw.info)
    src = mne.setup_volume_source_space(pos=15.0, sphere=sphere, exclude=10.0)
    forward, cov = (
        mne.make_forward_solution(raw.info, None, src, sphere),
        mne.make_ad_hoc_cov(raw.info),
    )
    opened, closed = (
        np.mean(kfa.apply_kalman_inverse(raw.filter(8, 13), forward, cov).data ** 2, axis=1)
        for raw in raws
    )
    behind = forward["source_rr"][:, 1] < sphere["r0"][1]
    assert closed[behind].sum() > 0.75 * closed.sum()
    assert closed[behind].sum() > 2 * opened[behind].sum()
