import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_kfa as kfa

NAMES = ["S1_D1 hbo", "S1_D1 hbr", "S2_D1 hbo", "S2_D1 hbr"]


def evoked(rows, sfreq=1.0, tmin=0.0):
    return mne.EvokedArray(rows, mne.create_info(NAMES, sfreq, ["hbo", "hbr"] * 2), tmin)


TRUE = evoked([[0, 1, 2, 1, 0], [0, -1, -2, -1, 0], [0] * 5, [0, 1, 2, 1, 0]])


def test_equations_6_1_to_6_4_by_hand():
    rows = [[9, 0, 1, 2, 3, 0], [9, 3, -1, -1.5, -1, 0], [9, 2, 2, 2, 2, 2], [np.nan] * 6]
    found = evoked(rows, tmin=-1).reorder_channels(NAMES[::-1])
    table = kfa.response_errors(found, TRUE).set_index("ch_name").loc[NAMES]
    assert_allclose(table["E"], [400 / 6, 925 / 6, np.nan, np.nan])
    assert_allclose(table["amplitude_error"], [50, 25, np.nan, np.nan])
    assert_allclose(table["latency_error"], [50, 0, np.nan, np.nan])
    assert_allclose(table["rmse"], np.sqrt([4 / 5, 9.25 / 5, 4, np.nan]))
    assert table["responding"].tolist() == [True, True, False, True]
    assert kfa.response_errors(found, TRUE, tmax=2)["E"].iloc[-1] == 0


def test_another_rate_is_interpolated():
    assert_allclose(kfa.response_errors(evoked(TRUE.data[:, ::2], 0.5), TRUE)["rmse"], 0)


def test_mismatches_are_refused():
    with pytest.raises(ValueError, match="no estimate for b"):
        kfa.response_errors({"a": TRUE}, {"a": TRUE, "b": TRUE})
    with pytest.raises(ValueError, match="truth has no S2_D1 hbr"):
        kfa.response_errors(TRUE, TRUE.copy().pick(NAMES[:3]))
    with pytest.raises(ValueError, match="tmax"):
        kfa.response_errors(TRUE, TRUE, tmax=12)
    with pytest.raises(TypeError, match="Evoked"):
        kfa.response_errors(TRUE.data, TRUE)
