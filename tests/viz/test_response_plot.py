import mne
import numpy as np
import pytest
from matplotlib.colors import to_rgb

from mne_kfa._viz.probe import probe_cells
from mne_kfa._viz.responses import plot_responses

TIMES = np.arange(21) / 2


def probe(places, kinds=("hbo", "hbr"), labels=None):
    names = [f"S{k + 1}_D1 {label}" for k in range(len(places)) for label in labels or kinds]
    info = mne.create_info(names, 2.0, list(kinds) * len(places))
    for channel, place in zip(info["chs"], np.repeat(places, 2, axis=0), strict=True):
        channel["loc"][:9] = np.r_[place, place + 0.002, place - 0.002]
    return info


def curves(info, size=1e-6):
    data = size * np.arange(1, info["nchan"] + 1)[:, None] * np.sin(TIMES / 3)
    return {"tap": mne.EvokedArray(data, info)}, {"tap": mne.EvokedArray(0 * data + size, info)}


def drawn(axes):
    return [line for line in axes.lines if not line.get_label().startswith("_")]


ROW = np.array([[0.03 * k, 0.01, 0.0] for k in range(3)])


def test_curves_bands_colours_and_units():
    means, sds = curves(probe(ROW))
    means["tap"].reorder_channels(means["tap"].ch_names[::-1])
    figure = plot_responses(means, sds, picks="S1_D1")
    [axes] = figure.axes
    hbo, hbr = sorted(drawn(axes), key=lambda line: line.get_label())
    np.testing.assert_allclose(hbo.get_ydata(), np.sin(TIMES / 3))
    np.testing.assert_allclose(hbr.get_ydata(), 2 * np.sin(TIMES / 3))
    assert [np.argmax(to_rgb(line.get_color())) for line in (hbo, hbr)] == [0, 2]
    tops = sorted(band.get_paths()[0].vertices[:, 1].max() for band in axes.collections)
    np.testing.assert_allclose(tops, np.array([1, 2]) * np.sin(TIMES / 3).max() + 1.96)
    assert "µM" in figure.get_supylabel()


def test_the_compact_layout_reads_true_against_its_scale():
    [axes] = plot_responses(*curves(probe(ROW)), layout="compact").axes
    x, y = axes.collections[-1].get_segments()[1].T  # HbR of the first pair
    for axis, places, truth in ((axes.xaxis, x, TIMES), (axes.yaxis, y, 2 * np.sin(TIMES / 3))):
        values = [float(label.get_text()) for label in axis.get_ticklabels()]
        read = np.polyval(np.polyfit(axis.get_ticklocs(), values, 1), places)
        np.testing.assert_allclose(read, truth, atol=1e-9)


def test_optical_density_is_not_scaled():
    figure = plot_responses(*curves(probe(ROW, ["fnirs_od"] * 2, ["760", "850"]), 1.0))
    np.testing.assert_allclose(drawn(figure.axes[0])[0].get_ydata(), np.sin(TIMES / 3))
    assert "OD" in figure.get_supylabel()


def test_dead_and_bad_pairs_are_marked_and_do_not_set_the_scale():
    means, sds = curves(probe(ROW))
    means["tap"].data[:2] = np.nan
    means["tap"].data[4:] *= 1e3
    means["tap"].info["bads"] = ["S3_D1 hbr"]
    dead, good, bad = plot_responses(means, sds).axes
    assert dead.texts[0].get_text() == "no data"
    assert bad.get_title() == "S3_D1 (bad)"
    assert 4 < good.get_ylim()[1] < 7


def test_a_condition_name_is_not_mathematics():
    means, sds = ({r"_$\nonsense$": one["tap"]} for one in curves(probe(ROW[:1])))
    figure = plot_responses(means, sds)
    figure.canvas.draw()
    assert "nonsense" in figure.legends[0].texts[-1].get_text()


@pytest.mark.parametrize("curved", [False, True])
def test_the_probe_keeps_left_right_front_and_back(curved):
    x, y = np.mgrid[-0.05:0.05:11j, -0.05:0.05:11j].reshape(2, -1)
    z = np.sqrt(0.09**2 - x**2 - y**2) if curved else 0 * x
    places = np.column_stack([x, y, z])[[*range(121), 60]]  # the last two pairs cross
    cells = probe_cells(probe(places), np.arange(0, 244, 2))
    assert len(np.unique(cells, axis=0)) == 122
    assert np.corrcoef(cells[:, 1], places[:, 0])[0, 1] > 0.98
    assert np.corrcoef(cells[:, 0], places[:, 1])[0, 1] < -0.98


def test_refusals():
    means, sds = curves(probe(ROW * np.nan))
    with pytest.raises(ValueError, match=r'positions are missing.*layout="grid"'):
        plot_responses(means, sds, layout="probe")
    with pytest.raises(ValueError, match="S9_D9"):
        plot_responses(means, sds, picks="S9_D9")
