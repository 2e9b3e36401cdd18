import mne
import numpy as np
import pandas as pd
import pytest
from mne.preprocessing import nirs

import mne_kfa as kfa
from mne_kfa._quality.heartbeat import measure_heartbeat


def light(heart=1.1, sfreq=10.0, pulses=(1, 1, 1, 1, 1, 1, 0), seconds=120):
    """Return intensity with a pulse of the given size in each pair."""
    rng, t = np.random.default_rng(0), np.arange(int(seconds * sfreq)) / sfreq
    names = [f"S{k}_D1 {w}" for k in range(1, len(pulses) + 1) for w in (760, 850)]
    density = np.outer(np.repeat(pulses, 2), np.sin(2 * np.pi * heart * t))
    density += 0.5 * rng.normal(size=density.shape)
    info = mne.create_info(names, sfreq, "fnirs_cw_amplitude")
    for k, channel in enumerate(info["chs"]):
        channel["loc"][:10] = [0, 0, 0, 0.03 + 0.005 * (k // 2), 0, 0, 0, 0, 0, int(names[k][-3:])]
    return mne.io.RawArray(np.exp(-0.01 * density), info)


def test_the_measures_are_those_of_mne_nirs():
    from mne_nirs.preprocessing import peak_power, scalp_coupling_index_windowed

    raw = light(pulses=(1, 0.3, 0), seconds=65)
    table, density = kfa.assess_quality(raw, cardiac=(0.7, 1.5)), nirs.optical_density(raw)
    for column, measure in (("sci", scalp_coupling_index_windowed), ("peak_power", peak_power)):
        np.testing.assert_allclose(table[column], np.median(measure(density)[1], axis=1)[::2])


@pytest.mark.parametrize("sfreq", [3.9, 10.0, 25.0])
def test_noise_that_the_wavelengths_share_is_no_pulse(sfreq):
    raw = light(sfreq=sfreq, pulses=(1, 0), seconds=200)
    raw[3] = raw.get_data()[2]
    table = kfa.assess_quality(raw)
    assert table["sci"][1] > 0.99 and table["peak_power"][1] > 0.1
    assert table["verdict"].tolist() == ["good", "poor"] and "peak power" in table["reason"][1]
    assert table.attrs["cardiac"] == (0.7, 1.5)


@pytest.mark.parametrize("sfreq", [5.0, 25.0])
def test_a_sine_has_a_peak_power_of_a_half_on_the_papers_scale(sfreq):
    times = np.arange(int(100 * sfreq)) / sfreq
    sine = np.sin(2 * np.pi * 22 * sfreq / (20 * sfreq - 1) * times)  # on a bin of the spectrum
    found = measure_heartbeat([np.array([sine, 3 * sine])], mne.create_info(1, sfreq), [(0.7, 1.5)])
    assert found.paper_power[0] == pytest.approx(0.5, abs=0.01)
    assert found.peak_power[0] / found.paper_power[0] == pytest.approx(6.64, abs=0.15)


def test_each_fault_is_measured_and_named():
    raw = light()
    data = raw.get_data()
    data[2] = np.minimum(data[2], np.quantile(data[2], 0.8))
    data[5, 120:480] = np.nan
    data[6:8, 200:600:10] *= 0.5
    raw[:], raw.info["bads"] = data, ["S5_D1 850"]
    table = kfa.assess_quality(raw, max_separation=0.052)
    np.testing.assert_array_equal(raw.get_data(), data)
    assert table["verdict"].tolist() == ["good"] + ["poor"] * 6
    reasons = ["", "saturated", "missing 30%", "motion", "marked bad", "55.0 mm", "coupling index"]
    assert all(wanted in found for wanted, found in zip(reasons, table["reason"], strict=True))
    np.testing.assert_allclose(table["separation"], 0.03 + 0.005 * np.arange(7))
    np.testing.assert_allclose(table["saturation"], [0, 0.2, 0, 0, 0, 0, 0], atol=0.002)
    np.testing.assert_allclose(table["missing"], [0, 0, 0.3, 0, 0, 0, 0])
    assert table["motion"][0] == 0 and 0.3 < table["motion"][3] < 0.4 and table["sci"][2] > 0.8


def test_one_spike_decides_nothing():
    raw = light(pulses=(1, 0))
    raw[:, 600] = raw.get_data()[:, [600]] * np.array([[0.01], [1], [0.01], [0.01]])
    assert (nirs.scalp_coupling_index(nirs.optical_density(raw))[::2] > 0.5).tolist() == [0, 1]
    assert kfa.assess_quality(raw)["verdict"].tolist() == ["good", "poor"]


@pytest.mark.parametrize(("heart", "sfreq"), [(0.85, 3.0), (1.7, 5.0), (2.4, 5.1), (3.0, 10.0)])
def test_the_heartbeat_of_any_age_is_found(heart, sfreq):
    table = kfa.assess_quality(light(heart, sfreq, (1, 1, 0)))
    assert table["verdict"].tolist() == ["good", "good", "poor"]


def test_an_infants_pulse_may_vary():
    raw = light(pulses=(0,))
    rate = 2.6 * (1 + 0.07 * np.sin(1.6 * raw.times) + 0.05 * np.sin(0.6 * raw.times))
    raw[:] = raw.get_data() * np.exp(0.02 * np.sin(2 * np.pi * np.cumsum(rate) / 10))
    table = kfa.assess_quality(raw)
    assert table["verdict"][0] == "good" and table.attrs["cardiac"] == (1.8, 3.5)


def test_order_and_optical_density_change_nothing():
    raw = light()
    other = nirs.optical_density(raw).reorder_channels(raw.ch_names[::2] + raw.ch_names[:0:-2])
    pd.testing.assert_frame_equal(kfa.assess_quality(other), kfa.assess_quality(raw))


def test_what_cannot_be_judged_is_not_called_good():
    raw = light(pulses=(1,))
    causes = {
        "haemoglobin": nirs.beer_lambert_law(nirs.optical_density(raw)),
        "filter": raw.copy().filter(None, 0.5),
        "sampling rate": light(sfreq=2.0, pulses=(1,)),
        "for 10 s": raw.copy().crop(0, 5),
    }
    for cause, one in causes.items():
        [row] = (table := kfa.assess_quality(one)).itertuples()
        assert table.attrs["cardiac"] is None
        assert row.verdict == "unknown" and cause in row.reason and np.isnan(row.sci)
    with pytest.raises(ValueError, match="metres"):
        kfa.assess_quality(raw, max_separation=45)
