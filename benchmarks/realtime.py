"""The streaming regressor on real recordings, and the speed of it and of the Boynton filter."""

import time
from unittest.mock import patch

import mne
import numpy as np
from _data import is_short, real_recordings
from _script import run
from _tables import write_columns, write_table
from filterpy.kalman import KalmanFilter
from scipy.signal import welch

import mne_kfa as kfa
from mne_kfa._realtime import boynton, scalp
from mne_kfa._realtime.boynton import Stimulus

SETTLED = 120  # s
DURATIONS = (1, 3, 5, 10, 20) * 2  # s; a draw of planted responses for each


def timed(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - start


def replay(raw, markers=(), chunk=None):
    regressor, data = kfa.OnlineRegressor(raw.info), raw.get_data()
    for marker in markers:
        regressor.mark(marker["onset"] - raw.first_time, duration=marker["duration"])
    pieces = np.array_split(data, raw.n_times // chunk if chunk else 1, axis=1)
    return np.hstack([regressor.process(piece) for piece in pieces]), regressor.to_dataframe()


def power_left(clean, data, sfreq, low, high):
    freqs, power = welch(np.array([clean, data]), sfreq, nperseg=int(100 * sfreq))
    after, before = power[..., (freqs >= low) & (freqs <= high)].sum(axis=-1)
    loudest = np.sort(before)[-3:].sum() / before.sum()
    return np.array([np.median(after / before), after.sum() / before.sum(), loudest])


def score(raw, rng):
    """Yield the name and the cell of each of a recording's figures."""
    short, sfreq = is_short(raw), raw.info["sfreq"]
    hbo = np.flatnonzero(~short & (np.array(raw.get_channel_types()) == "hbo"))
    raw = raw.copy().pick(np.r_[hbo, np.flatnonzero(short)]).set_annotations(None)
    part, data = np.s_[: hbo.size, int(SETTLED * sfreq) :], raw.get_data()
    clean = replay(raw)[0]
    with patch.object(scalp, "REFIT_SECONDS", 2 * raw.times[-1]):
        without_ekf = replay(raw)[0]
    for label, out in {"": clean, ", without the EKF": without_ekf}.items():
        mayer, pulse = (
            power_left(out[part], data[part], sfreq, *band) for band in [(0.05, 0.15), (0.6, 3)]
        )
        yield f"Power left, 0.05 to 0.15 Hz{label}", f"{mayer[0]:.2f}"
        yield f"Power left above 0.6 Hz{label}", f"{pulse[0]:.2f}"
        if not label:
            yield "Power left, 0.05 to 0.15 Hz, summed over channels", f"{mayer[1]:.2f}"
            yield "The three loudest channels' share of that band", f"{mayer[2]:.2f}"

    kept, sizes, null = [], [], []
    for duration in DURATIONS:
        planted, truth = kfa.add_responses(raw, duration=duration, seed=rng)
        signal = truth.signal.get_data()[part]
        signal = signal - signal.mean(axis=1, keepdims=True)
        (marked, table), (control, silent) = (
            replay(x, planted.annotations) for x in (planted, raw)
        )
        changes = np.array([replay(planted)[0] - clean, marked - control])[:, *part]
        kept.append(np.median(np.sum(changes * signal, axis=2) / np.sum(signal**2, axis=1), axis=1))
        sizes.append(table.theta.median() / 0.3e-6)
        null += list(silent.t)
    for label, shares in zip(("no markers", "with markers"), np.transpose(kept), strict=True):
        yield f"Response kept, {label}", f"{shares.mean():.2f} ({shares.min():.2f})"
    yield "theta over the planted peak", f"{np.mean(sizes):.2f}"
    yield "abs(t) > 1.96 with no response (%)", f"{100 * np.mean(np.abs(null) > 1.96):.1f}"


def regressor_speed(raw):
    short, rows = is_short(raw), []
    for n_long, n_short in [(100, 16), (200, 32)]:
        part = raw.copy().pick(
            np.r_[np.flatnonzero(~short)[:n_long], np.flatnonzero(short)[:n_short]]
        )
        (whole, _), at_once = timed(replay, part)
        (single, _), singly = timed(replay, part, (), 1)
        times = [f"{1e3 * spent / raw.n_times:.2f}" for spent in (singly, at_once)]
        differs = np.abs(single - whole).max() / np.abs(whole).max()
        rows.append([f"{n_long} long and {n_short} short", *times, f"{differs:.1g}"])
    header = ["Channels", "A sample at a time (ms)", "One chunk (ms)", "Relative difference"]
    write_table("realtime_speed", rows, header)


def with_filterpy(raw):
    model, stimulus = boynton.discretise("augmented", 0.5, 1.5, 10.0), Stimulus(10.0)
    for onset in raw.annotations.onset:
        stimulus.add(onset, 5.0)
    response, out = stimulus.respond(0, raw.n_times), raw.get_data()
    for row in out:
        peer = KalmanFilter(6, 1)
        peer.F, peer.Q, peer.R[:] = model
        peer.P, peer.H[0, [0, 2]] = np.diag([boynton.DIFFUSE_VARIANCE] * 2 + [0] * 4), 1
        for k, value in enumerate(row - row[0]):
            peer.H[0, 1] = response[k]
            peer.update(value)
            row[k] = peer.x[1, 0] * response[k] + peer.x[2, 0]
            peer.predict()
    return out


def filter_speed(rng):
    info = mne.create_info([f"S{k}_D1 hbo" for k in range(100)], 10.0, "hbo")
    raw = mne.io.RawArray(rng.normal(0, 1e-6, (100, 3000)), info)
    raw.set_annotations(mne.Annotations(np.arange(10, 280, 30), 5.0, "task"))
    expected, peer = timed(with_filterpy, raw)
    own = np.median([timed(kfa.filter_hr, raw)[1] for _ in range(5)])
    error = np.abs(kfa.filter_hr(raw).get_data() - expected).max() / np.abs(expected).max()
    header = ["filter_hr (ms)", "filterpy's time, relative", "Relative difference"]
    write_table(
        "realtime_filter", [[f"{1e3 * own:.0f}", f"{peer / own:.0f}", f"{error:.0e}"]], header
    )


def cleaning():
    recordings, rng = real_recordings(), np.random.default_rng(0)
    names = [*(f"Tapping {k}" for k in range(1, len(recordings))), "No events"]
    columns = {name: dict(score(raw, rng)) for name, raw in zip(names, recordings, strict=True)}
    write_columns("realtime_regressor", "Recording", columns)


def speed():
    raw = real_recordings()[-1]
    replay(raw.copy().crop(0, 60))  # compiles
    regressor_speed(raw)
    filter_speed(np.random.default_rng(0))


if __name__ == "__main__":
    run(cleaning, speed)
