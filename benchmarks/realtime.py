"""The streaming regressor on real recordings, and the speed of it and of the Boynton filter."""

import time
from unittest.mock import patch

import mne
import numpy as np
from _data import real_recordings
from filterpy.kalman import KalmanFilter
from mne.preprocessing import nirs
from scipy.signal import welch

import mne_kfa as kfa
from mne_kfa._realtime import boynton, tracker
from mne_kfa._realtime.stimulus import Stimulus

SETTLED = 120  # s
DURATIONS = (1, 3, 5, 10, 20) * 2  # s; a draw of planted responses for each


def timed(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - start


def run(raw, markers=(), chunk=None):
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


def cleaning(raw, rng):
    short, sfreq = nirs.short_channels(raw.info, 0.015), raw.info["sfreq"]
    hbo = np.flatnonzero(~short & (np.array(raw.get_channel_types()) == "hbo"))
    raw = raw.copy().pick(np.r_[hbo, np.flatnonzero(short)]).set_annotations(None)
    part, data = np.s_[: hbo.size, int(SETTLED * sfreq) :], raw.get_data()
    clean = run(raw)[0]
    with patch.object(tracker, "FIT_SECONDS", 2 * raw.times[-1]):
        without_ekf = run(raw)[0]
    for label, out in {"with the EKF": clean, "without": without_ekf}.items():
        mayer, pulse = (
            power_left(out[part], data[part], sfreq, *band) for band in [(0.05, 0.15), (0.6, 3)]
        )
        print(f"  left {label}: median {mayer[0]:.3f}, total {mayer[1]:.3f}; pulse {pulse[0]:.3f}")
    print(f"  the three loudest channels had {mayer[2]:.0%} of the total")

    kept, sizes, null = [], [], []
    for duration in DURATIONS:
        planted, truth = kfa.add_responses(raw, duration=duration, seed=rng)
        signal = truth.signal.get_data()[part]
        signal = signal - signal.mean(axis=1, keepdims=True)
        (marked, table), (control, silent) = (run(x, planted.annotations) for x in (planted, raw))
        changes = np.array([run(planted)[0] - clean, marked - control])[:, *part]
        kept.append(np.median(np.sum(changes * signal, axis=2) / np.sum(signal**2, axis=1), axis=1))
        sizes.append(table.theta.median() / 0.3e-6)
        null += list(silent.t)
    print(
        f"  response kept (no markers, markers): mean {np.mean(kept, axis=0).round(2)}, "
        f"worst draw {np.min(kept, axis=0).round(2)}\n  amplitude over truth {np.mean(sizes):.2f}; "
        f"|t| > 1.96 with no response {np.mean(np.abs(null) > 1.96):.1%}"
    )


def regressor_speed(raw):
    short = nirs.short_channels(raw.info, 0.015)
    for n_long, n_short in [(100, 16), (200, 32)]:
        part = raw.copy().pick(
            np.r_[np.flatnonzero(~short)[:n_long], np.flatnonzero(short)[:n_short]]
        )
        (whole, _), at_once = timed(run, part)
        (single, _), singly = timed(run, part, (), 1)
        print(
            f"{n_long} long and {n_short} short channels: {1e3 * singly / raw.n_times:.2f} ms a "
            f"sample singly, {1e3 * at_once / raw.n_times:.2f} in one chunk; the outputs differ by "
            f"{np.abs(single - whole).max() / np.abs(whole).max():.1e}"
        )


def with_filterpy(raw):
    model, stimulus = boynton.discretise("augmented", 0.5, 1.5, 10.0), Stimulus(10.0)
    for onset in raw.annotations.onset:
        stimulus.add(onset, 5.0)
    response, out = stimulus.respond(0, raw.n_times), raw.get_data()
    for row in out:
        peer = KalmanFilter(6, 1)
        peer.F, peer.Q, peer.R[:] = model
        peer.P, peer.H[0, [0, 2]] = np.diag([boynton.VAGUE] * 2 + [0] * 4), 1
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
    print(
        f"filter_hr {1e3 * own:.0f} ms, filterpy {peer:.1f} s: {peer / own:.0f} times as "
        f"fast; the outputs differ by {error:.0e}"
    )


def main():
    mne.set_log_level("error")
    recordings, rng = real_recordings(), np.random.default_rng(0)
    for k, raw in enumerate(recordings):
        print(f"Recording {k + 1}")
        cleaning(raw, rng)
    regressor_speed(recordings[-1])
    filter_speed(rng)


if __name__ == "__main__":
    main()
