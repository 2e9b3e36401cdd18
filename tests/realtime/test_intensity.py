"""Light intensity in the streaming classes, against MNE's conversion of the whole recording."""

from itertools import pairwise

import mne
import numpy as np
import pytest
from mne.preprocessing import nirs
from numpy.testing import assert_allclose, assert_array_equal
from scene import SFREQ, add_channel, task

import mne_kfa as kfa

KINDS = [kfa.OnlineRegressor, kfa.OnlineFilter]
pytestmark = pytest.mark.filterwarnings("error")


def light(wavelengths=(760, 850)):
    """Return two long and two short pairs, whose wavelengths are mixtures of HbO and HbR."""
    haemo, n = task(seconds=120, n_long=2), len(wavelengths)
    names = [f"S{k}_D{k} {nm}" for k in range(1, 5) for nm in wavelengths]
    info = mne.create_info(names, SFREQ, "fnirs_cw_amplitude")
    for i, channel in enumerate(info["chs"]):
        channel["loc"][:10] = *haemo.info["chs"][i // n * 2]["loc"][:9], wavelengths[i % n]
    mixing = np.kron(np.eye(4), np.linspace([1e4, 3e4], [2e4, 1e4], n))
    data = np.geomspace(0.01, 900, 4 * n)[:, None] * np.exp(-mixing @ haemo.get_data())
    return mne.io.RawArray(data, info).set_annotations(haemo.annotations)


def converted(raw, ppf=6.0):
    haemo = nirs.beer_lambert_law(nirs.optical_density(raw), ppf)
    return haemo.apply_function(lambda row: row - row[0], "fnirs")


def run(kind, raw, edges=(0, None), **options):
    processor, data = kind(raw.info, **options), raw.get_data()
    for onset in raw.annotations.onset:
        processor.mark(onset)
    return processor, np.hstack([processor.process(data[:, a:b]) for a, b in pairwise(edges)])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("wavelengths", "ppf"), [((760, 850), (6, 5)), ((780, 805, 830), 4.0)])
def test_intensity_gives_what_converted_data_give(kind, wavelengths, ppf):
    raw = light(wavelengths)
    haemo = converted(raw, ppf)
    reference, expected = run(kind, haemo)
    add_channel(raw, "belt", "misc", np.sin(raw.times))
    raw.pick(np.random.default_rng(0).permutation(len(raw.ch_names)))
    for edges in ((0, None), (0, 0, 1, 2, *range(5, 480, 7), None)):
        processor, found = run(kind, raw, edges, ppf=ppf)
        out = mne.io.RawArray(found, processor.info)
        assert_allclose(out.get_data(haemo.ch_names), expected, rtol=0, atol=1e-14)
        assert out.get_channel_types(haemo.ch_names) == haemo.get_channel_types()
        assert_array_equal(out.get_data("belt"), raw.get_data("belt"))
    if kind is kfa.OnlineRegressor:
        found, table = (x.to_dataframe().set_index("ch_name") for x in (processor, reference))
        assert_allclose(found.theta[table.index], table.theta, rtol=1e-6)


def test_darkness_is_missing_in_its_pair_and_bads_follow():
    raw = light()
    haemo = converted(raw)
    raw[0, 50:53], raw[3, 90], raw[2, 200] = 0.0, -1e-4, np.inf
    haemo[:2, 50:53], haemo[2:4, 90], haemo[2:4, 200] = np.nan, np.nan, np.nan
    raw.info["bads"], haemo.info["bads"] = ["S4_D4 850"], ["S4_D4 hbr"]
    with pytest.warns(RuntimeWarning, match="no light") as caught:
        regressor, found = run(kfa.OnlineRegressor, raw, range(0, 481, 4))
    assert len(caught) == 1 and regressor.info["bads"] == ["S4_D4 hbr"]
    assert_allclose(found, run(kfa.OnlineRegressor, haemo)[1], rtol=0, atol=1e-14)


def test_callbacks_in_a_chain_convert_once():
    raw = light()
    regressor, haemo = kfa.OnlineRegressor(raw.info), converted(raw)
    cleaned = regressor.callback(raw.get_data().T, raw.times, raw.info)
    found = kfa.OnlineFilter(regressor.info).callback(*cleaned, raw.info)[0]
    expected = kfa.OnlineRegressor(haemo.info).process(haemo.get_data())
    assert_allclose(found.T, kfa.OnlineFilter(haemo.info).process(expected), rtol=0, atol=1e-14)
    with pytest.raises(ValueError, match=r"that one's \.info"):
        kfa.OnlineFilter(raw.info).callback(*cleaned, raw.info)
    with pytest.raises(ValueError, match="not those that this"):
        kfa.OnlineFilter(haemo.info).callback(raw.get_data().T, raw.times, raw.info)


def test_what_cannot_be_converted_is_refused():
    raw = light()
    with pytest.raises(TypeError, match="whole numbers"):
        kfa.OnlineFilter(raw.info).callback(np.ones((3, 8), int), raw.times[:3], raw.info)
    with pytest.raises(ValueError, match="ppf must be above 0"):
        kfa.OnlineFilter(raw.info, ppf=0)
    raw.info["chs"][2]["loc"][:9] = 0
    with pytest.raises(ValueError, match="positions are missing for S2_D2 760"):
        kfa.OnlineFilter(raw.info)
