import warnings

import mne
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scene import assert_same_responses, task

import mne_kfa as kfa

RAW = task(seconds=200, n_long=3)
N_CHANNELS, N_TIMES = len(RAW.ch_names), int(RAW.n_times)


@given(
    order=st.permutations(range(N_CHANNELS)),
    scale=st.sampled_from([1e-3, -1.0, 1e6, 1e9]),
    offset=st.floats(-1e-3, 1e-3),
    first=st.integers(0, 10**6),
)
def test_order_scale_offset_and_first_sample_change_nothing(order, scale, offset, first):
    other = mne.io.RawArray(scale * (RAW.get_data() + offset), RAW.info, first_samp=first)
    other.set_annotations(RAW.annotations).reorder_channels([RAW.ch_names[i] for i in order])
    found, expected = kfa.fit_hr(other), kfa.fit_hr(RAW)
    if scale > 0:
        assert_same_responses(found, expected, scale)
    trials = found.to_epochs().get_data(expected.ch_names) / scale
    assert_allclose(trials, expected.to_epochs().get_data(), atol=1e-10)
    cleaned = kfa.regress_physiology(other).get_data(RAW.ch_names) / scale - offset
    assert_allclose(cleaned, kfa.regress_physiology(RAW).get_data(), atol=1e-10)


gaps = st.tuples(
    st.lists(st.integers(0, N_CHANNELS - 1), unique=True) | st.just(list(range(N_CHANNELS))),
    st.integers(0, N_TIMES),
    st.integers(1, N_TIMES),
    st.sampled_from([1, 1, 2, 7, 30]),
    st.sampled_from([np.nan, np.inf, "bad", "edge"]),
)


@settings(max_examples=60)
@given(st.lists(gaps, min_size=1, max_size=4))
def test_any_gaps_give_finite_results_or_our_own_refusal(pattern):
    data, notes = RAW.get_data(), RAW.annotations.copy()
    for rows, start, length, step, value in pattern:
        if isinstance(value, str):
            notes.append(start / 4, length / 4 * (value == "bad"), value)
        else:
            data[rows, start : start + length : step] = value
    raw = mne.io.RawArray(data.copy(), RAW.info).set_annotations(notes, emit_warning=False)
    for check in (check_fit, check_cleaning, check_physiology):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                check(raw, caught)
            except ValueError as error:
                assert str(error).startswith(("No ", "The recording is too short")), error
        assert {warning.filename for warning in caught} <= {__file__}  # ours, and none of NumPy's
        assert_array_equal(raw.get_data(), data)


def check_fit(raw, caught):
    fit = kfa.fit_hr(raw)
    said = " ".join(str(warning.message) for warning in caught)
    numbers = fit.to_dataframe().set_index("ch_name").select_dtypes("number")
    for name in fit.ch_names:
        values = np.r_[numbers.loc[name], fit.to_epochs().get_data(name).ravel()]
        assert np.isfinite(values).all() or name in said


def check_cleaning(raw, _):
    cleaned = kfa.regress_physiology(raw).get_data()
    assert_array_equal(np.isfinite(cleaned), np.isfinite(raw.get_data()))


def check_physiology(raw, _):
    assert all(np.isfinite(part.get_data()).all() for part in kfa.estimate_physiology(raw).values())
