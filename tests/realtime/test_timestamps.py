import numpy as np
import pytest
from scene import SFREQ, task

import mne_kfa as kfa

ORIGIN = 86_400.0  # the stream's clock at the first sample
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def raw():
    return task(seconds=120, n_long=2)


def stream(processor, raw, kept=slice(None), mark=lambda *_: None, stamps=None):
    """Send chunks of 1 s, and call ``mark`` with each onset as it comes near."""
    data, times, out = raw.get_data().T[kept], raw.times[kept], []
    stamps = ORIGIN + times if stamps is None else stamps
    pending = list(raw.annotations.onset)
    for start in range(0, len(times), 4):
        chunk = slice(start, start + 4)
        out.append(processor.callback(data[chunk], stamps[chunk], raw.info)[0])
        while pending and pending[0] <= times[chunk][-1] + 1:
            mark(processor, pending.pop(0))
    return np.vstack(out).T


def whole(kind, raw, data):
    processor = kind(raw.info)
    for onset in raw.annotations.onset:
        processor.mark(onset)
    return processor.process(data)


@pytest.mark.parametrize("kind", [kfa.OnlineRegressor, kfa.OnlineFilter])
def test_markers_on_the_streams_clock(raw, kind):
    expected = whole(kind, raw, raw.get_data())
    found = stream(kind(raw.info), raw, mark=lambda p, onset: p.mark(timestamp=ORIGIN + onset))
    np.testing.assert_allclose(found, expected, atol=1e-14)
    with pytest.warns(RuntimeWarning, match="was taken as one"):
        found = stream(kind(raw.info), raw, mark=lambda p, onset: p.mark(ORIGIN + onset))
    np.testing.assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize("kind", [kfa.OnlineRegressor, kfa.OnlineFilter])
@pytest.mark.parametrize("n_times", [1, 200])
def test_a_timestamp_from_another_clock_is_named(raw, kind, n_times):
    processor = kind(raw.info)
    stream(processor, raw, slice(n_times))
    now = ORIGIN + processor.time
    for offset, words in {40: "40 s after", 5000: "5,000 s after", -ORIGIN: "s before"}.items():
        with pytest.warns(RuntimeWarning, match=f"{words}.*another clock.*clocksync"):
            processor.mark(timestamp=now + offset)
    with pytest.raises(ValueError, match=r"another clock.*clocksync"):
        processor.mark(timestamp=1.7e9)  # time.time()
    with pytest.warns(RuntimeWarning, match="Onsets count from the first sample"):
        kind(raw.info).mark(-5000)


def test_without_timestamps_such_a_marker_is_named(raw):
    with pytest.warns(RuntimeWarning, match="Onsets count from the first sample"):
        kfa.OnlineRegressor(raw.info).mark(ORIGIN)
    with pytest.raises(ValueError, match="No sample has come"):
        kfa.OnlineRegressor(raw.info).mark(timestamp=ORIGIN)


@pytest.mark.parametrize("kind", [kfa.OnlineRegressor, kfa.OnlineFilter])
def test_a_gap_in_the_timestamps_is_missing_data(raw, kind):
    kept = (raw.times < 40.3) | (raw.times > 42.4)
    expected = whole(kind, raw, np.where(kept, raw.get_data(), np.nan))[:, kept]
    processor = kind(raw.info)
    with pytest.warns(RuntimeWarning, match="skip 2.00 s at 40.5 s"):
        found = stream(processor, raw, kept, lambda p, onset: p.mark(onset))
    np.testing.assert_allclose(found, expected, atol=1e-14)
    assert processor.time == raw.n_times / SFREQ


def test_jitter_is_no_gap_and_a_reset_clock_is_named(raw):
    stamps = ORIGIN + raw.times + np.random.default_rng(0).uniform(0, 0.2, raw.n_times)
    expected = stream(kfa.OnlineFilter(raw.info), raw)
    np.testing.assert_array_equal(stream(kfa.OnlineFilter(raw.info), raw, stamps=stamps), expected)
    for jump, word in ((-500, "behind"), (1e9, "ahead of")):
        with pytest.warns(RuntimeWarning, match=word):
            found = stream(kfa.OnlineFilter(raw.info), raw, stamps=stamps + jump * (raw.times > 50))
        np.testing.assert_array_equal(found, expected)
