import json

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from heads import FIDUCIALS, PAIRS, probe_fields
from mne.preprocessing import nirs
from scipy.stats import gamma
from writers import TIMES, TRIALS, write_bids, write_snirf

import mne_kfa as kfa
from mne_kfa._viz.brain import plot_projection

# mm in MNI space: the left central sulcus at the surface, under C3 (Okamoto et al. 2004).
SULCUS = np.array([-52.0, -16, 57])


@pytest.fixture(autouse=True)
def close():
    yield
    plt.close("all")


def draw(info, values, **options):
    defaults = {"title": None, "label": "HbO", "limit": None, "views": None, "axes": None}
    return plot_projection(info, np.array(values, float), **defaults | options)


def coloured(panel, sign=1):
    """Return the page's coordinates, in mm, of the pixels that are clearly red (or blue)."""
    [image] = panel.images
    pixels, (left, right, bottom, top) = image.get_array().astype(float), image.get_extent()
    rows, columns = np.nonzero(sign * (pixels[..., 0] - pixels[..., 2]) > 40)
    height, width = pixels.shape[:2]
    x, y = left + (right - left) * columns / width, top + (bottom - top) * rows / height
    return np.column_stack([x, y])


def light():
    """Return intensity with a response in the pair over C3."""
    response = sum(np.diff(gamma.cdf([TIMES - t - 5, TIMES - t], 6), axis=0) for t in TRIALS[:, 0])
    density = 1e-4 * np.random.default_rng(0).normal(size=(2 * len(PAIRS), TIMES.size))
    density[:2] += [[0.002], [0.01]] * response
    return np.exp(-density)


@pytest.fixture
def info(tmp_path):
    path = write_snirf(tmp_path / "a.snirf", probe_fields("mri"))
    return kfa.read_raw(path).pick(range(0, 2 * len(PAIRS), 2)).info


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("source", ["head", "mri", "ctf", "bids", "mne"])
def test_a_response_under_c3_is_over_the_left_central_sulcus(tmp_path, source):
    if source == "bids":
        path = write_bids(tmp_path, fields=probe_fields("ctf", data=light()))
        path.with_name("sub-01_coordsystem.json").write_text(
            json.dumps({"NIRSCoordinateSystem": "CTF"})
        )
    elif source == "mne":
        path = write_snirf(tmp_path / "a.snirf", probe_fields("ctf", FIDUCIALS, data=light()))
    else:
        system = {"head": "CapTrak", "mri": "MNI305", "ctf": "CTF"}[source]
        fields = probe_fields(source, data=light(), coordinateSystem=system)
        path = write_snirf(tmp_path / "a.snirf", fields)
    raw = mne.io.read_raw_snirf(path) if source == "mne" else kfa.read_raw(path)
    kfa.fit_hr(nirs.beer_lambert_law(nirs.optical_density(raw))).save(tmp_path / "a_hr.h5")
    fit = kfa.read_hr(tmp_path / "a_hr.h5")
    theta = fit.to_dataframe().query("Chroma == 'hbo'")["theta"]
    hbo = mne.pick_info(fit.info, mne.pick_types(fit.info, fnirs="hbo"))
    left, top, right = draw(hbo, theta, views=["left", "top", "right"]).axes[:3]
    np.testing.assert_allclose(coloured(left).mean(axis=0), SULCUS[1:] * [-1, 1], atol=7)
    np.testing.assert_allclose(coloured(top).mean(axis=0), SULCUS[:2], atol=7)
    assert not coloured(right).size
    for results in (fit, kfa.fit_group([fit, fit], subjects=["a", "a"])):
        top = results.plot_brain(views="top", show=False).axes[0]
        np.testing.assert_allclose(coloured(top).mean(axis=0), SULCUS[:2], atol=7)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_group_knows_no_more_of_the_frame_than_its_fits(tmp_path):
    raw = kfa.read_raw(write_snirf(tmp_path / "a.snirf", probe_fields("head", data=light())))
    fit = kfa.fit_hr(nirs.beer_lambert_law(nirs.optical_density(raw)))
    for results in (fit, kfa.fit_group([fit, fit], subjects=["a", "a"])):
        with pytest.raises(ValueError, match="neither a known frame"):
            results.plot_brain(show=False)


def test_only_cortex_with_a_result_is_coloured_and_the_sides_are_named(info):
    figure = draw(info, [-1] + 7 * [np.nan], views=["top", "front"], limit=2)
    top, front, bar = figure.axes
    assert np.linalg.norm(coloured(top, -1) - SULCUS[:2], axis=1).max() < 25
    assert not coloured(top).size and (coloured(front, -1)[:, 0] > 0).all()
    assert [[text.get_text() for text in one.texts] for one in (top, front)] == [
        ["L", "R"],
        ["R", "L"],
    ]
    assert bar.get_ylim() == (-2, 2) and "Projection" in figure.get_supxlabel()


def test_the_views_follow_the_probe_or_the_axes(info):
    [panel, _] = draw(mne.pick_info(info, [0, 4]), [1, 1]).axes
    assert [text.get_text() for text in panel.texts if text.get_text().strip()] == ["L"]
    figure, panels = plt.subplots(1, 3)
    assert draw(info, np.ones(8), axes=panels) is figure and all(one.images for one in panels)
    with pytest.raises(ValueError, match="views"):
        draw(info, np.ones(8), views=["inside"])


def test_a_misplaced_pair_is_named_and_a_flat_probe_refused(info):
    info["chs"][0]["loc"][3:6] = 0
    with pytest.warns(RuntimeWarning, match="S1_D1"):
        assert not coloured(draw(info, [1] + 7 * [0], views=["top"]).axes[0]).size
    for channel in info["chs"]:
        channel["loc"][[5, 8]] = 0
    with pytest.raises(ValueError, match="flat drawing"):
        draw(info, np.ones(8))
