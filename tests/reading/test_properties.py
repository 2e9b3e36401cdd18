import numpy as np
import pytest
from damage import DAMAGE, try_one
from hypothesis import given, settings
from hypothesis import strategies as st

from mne_kfa._reading.clock import read_clock

pytestmark = pytest.mark.filterwarnings("ignore")
SEEDS, RATES = st.integers(0, 2**32 - 1), st.floats(1, 50)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_read_or_refused_in_our_own_words(damage, tmp_path):
    assert {try_one(damage, seed, tmp_path) for seed in range(25)} == {True, False}


@settings(max_examples=60)
@given(SEEDS, RATES, st.floats(-1e5, 1e5), st.floats(0, 0.3), st.integers(0, 300))
def test_lost_samples_leave_the_others_in_their_places(seed, rate, start, share, pause):
    kept = np.random.default_rng(seed).random(1000) >= share
    kept[400 : 400 + pause], kept[[0, -1]] = False, True
    clock = read_clock(np.round(start + np.flatnonzero(kept) / rate, 4), 1)
    assert clock.sfreq == pytest.approx(rate, rel=1e-4)
    np.testing.assert_array_equal(clock.lost, ~kept)
    np.testing.assert_array_equal(clock.rows[kept], np.arange(kept.sum()))


@settings(max_examples=60)
@given(SEEDS, RATES, st.floats(2, 100), st.sampled_from(["exact", "jitter", "bursts", "rounded"]))
def test_after_any_pause_each_sample_is_near_its_time(seed, rate, pause, stamps):
    index, rng = np.arange(1000), np.random.default_rng(seed)
    truth = index / rate + (pause + 6 / rate) * (index >= 400)
    size = max(int(0.4 * rate), 1)
    times = {
        "exact": truth,
        "jitter": truth + rng.uniform(-0.3, 0.3, index.size) / rate,
        "bursts": truth - (index % 400 % size) * 0.99 / rate,
        "rounded": np.round(truth, 1 if rate < 8 else 2),
    }[stamps]
    clock = read_clock(times, 1)
    found = ~clock.lost
    assert np.abs(truth[clock.rows] - clock.times)[found].max() < 1 / rate + 0.25
    assert abs(found.sum() - 1000) <= 10
    assert np.isin(np.flatnonzero(clock.lost), np.arange(395, clock.rows.size - 595)).all()
