import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from mne_kfa._arrays import count_true
from mne_kfa._recording.samples import typical_size


@settings(deadline=None, derandomize=True)
@given(arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=40)), st.floats(0, 1))
def test_typical_size_is_the_sorted_quantile(changes, quantile):
    """Any floats: ties, zeros of either sign, infinities and NaN."""
    rows = [np.sort(np.abs(row[~np.isnan(row)])) for row in changes]
    expected = [row[int(quantile * (row.size - 1))] if row.size else 0.0 for row in rows]
    assert_array_equal(typical_size(changes, quantile), expected)


def test_counts_do_not_overflow():
    for n in (255, 256, 65_535, 65_536):
        assert count_true(np.ones((1, n), bool)).tolist() == [n]
        assert count_true(np.ones((n, 1), bool), axis=0).tolist() == [n]
