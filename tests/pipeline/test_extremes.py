"""Responses that are far from what the prior expects."""

import numpy as np
import pytest
from scene import add, background, bump, onsets_in, plant, response_error, task

import mne_kfa as kfa


def test_bands_hold_a_silent_hbr_beside_a_responding_hbo():
    held = []
    for seed in range(150):  # a recording's channels hit or miss together, so many are needed
        raw = task(seed, n_long=8)
        signal = 0.5e-6 * sum(bump(raw.times - onset) for onset in raw.annotations.onset)
        add(raw, [f"S{pair}_D{pair} hbr" for pair in (1, 2, 3)], signal / 3)
        fit = kfa.fit_hr(raw)
        mean, sd = (fit.to_evokeds(kind=kind)["task"].data[1:6:2] for kind in ("mean", "sd"))
        peak = bump(fit.times).argmax()
        held.append(np.abs(mean[:, peak]) < 1.96 * sd[:, peak])
    assert np.mean(held) > 0.85


@pytest.mark.parametrize("size", [1e-3, 1.0])
def test_one_pair_that_dwarfs_the_rest_keeps_its_curve(size):
    raw = background(n_long=20)
    onsets = onsets_in(raw, 0)
    gains = 1 + 0.3 * np.sin(2.4 * np.arange(len(onsets)))
    plant(raw, onsets, size=size, gains=gains, pairs=(1,))
    assert response_error(kfa.fit_hr(raw), size=size, pairs=(1,)) < 0.1


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_strong_curve_that_the_family_lacks_keeps_its_peak_and_is_flagged(sign):
    raw = background()
    plant(raw, onsets_in(raw), lambda t: sign * bump(t, 16, 150), size=5e-6, pairs=(1,))
    with pytest.warns(RuntimeWarning, match="responses to task"):
        row = kfa.fit_hr(raw).to_dataframe().iloc[0]
    assert row.peak_amplitude == pytest.approx(sign * 5e-6, rel=0.15) and row.shape_mismatch
