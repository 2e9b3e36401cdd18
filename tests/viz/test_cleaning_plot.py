import mne
import numpy as np
import pytest

import mne_kfa as kfa


@pytest.fixture
def pair():
    """Three pairs with a 1 µM wave at 0.1 Hz, which is removed from the first two."""
    names = [f"S{k}_D1 {kind}" for k in (1, 2, 3) for kind in ("hbo", "hbr")]
    info = mne.create_info(names, 5.0, ["hbo", "hbr"] * 3)
    noise = 1e-7 * np.random.default_rng(0).normal(size=(6, 2000))
    wave = 1e-6 * np.sin(2 * np.pi * 0.1 * np.arange(2000) / 5)
    after = noise + np.outer([0, 0, 0, 0, 1, 1], wave)
    return mne.io.RawArray(noise + wave, info), mne.io.RawArray(after, info)


def test_spectra_hold_the_true_power_of_the_channels_that_changed(pair):
    spectrum = kfa.plot_cleaning(*pair).axes[1]
    (frequencies, before), (_, after) = (line.get_data() for line in spectrum.lines)
    assert "2 channels" in spectrum.get_title()
    assert frequencies[before.argmax()] == pytest.approx(0.1)
    assert np.trapezoid(before, frequencies) == pytest.approx(0.5 + 0.01, rel=0.05)
    assert np.trapezoid(after, frequencies) == pytest.approx(0.01, rel=0.15)


def test_traces_are_the_picked_pair_without_bad_spans(pair):
    before, after = pair
    for raw in pair:
        raw.annotations.append(100, 10, "bad_motion")
    data = before.get_data()
    trace = kfa.plot_cleaning(before, after.reorder_channels(after.ch_names[::-1]), picks="S2_D1")
    shown = trace.axes[0].lines[0].get_ydata()
    assert np.isnan(shown[500:550]).all()
    np.testing.assert_allclose(np.diff(shown[:500]), 1e6 * np.diff(data[2, :500]))
    np.testing.assert_array_equal(before.get_data(), data)


def test_epochs(pair):
    epochs = [mne.make_fixed_length_epochs(raw, 50.0) for raw in pair]
    frequencies, power = kfa.plot_cleaning(*epochs).axes[1].lines[0].get_data()
    assert frequencies[power.argmax()] == pytest.approx(0.1)


def test_refusals(pair):
    before, after = pair
    with pytest.raises(ValueError, match="different times"):
        kfa.plot_cleaning(before, after.copy().crop(10))
    with pytest.raises(ValueError, match="none of the channels"):
        kfa.plot_cleaning(before.copy().pick([0, 1]), after.copy().pick([2, 3]))
    with pytest.raises(TypeError, match="Raw or Epochs"):
        kfa.plot_cleaning(before.get_data(), after)
