"""Small recordings with known contents, written apart from the package's own simulator."""

import mne
import numpy as np
from scipy.signal import lfilter
from scipy.stats import binom, gamma

SFREQ = 4.0


def bump(times, peak=5.0, order=7):
    return gamma.pdf(times, order, scale=peak / (order - 1)) / gamma.pdf(
        peak, order, scale=peak / (order - 1)
    )


def block(times, duration):
    """The response to a stimulus that lasts; it levels off at 1."""
    return gamma.cdf(times, 7, scale=5 / 6) - gamma.cdf(times - duration, 7, scale=5 / 6)


def slow_noise(rng, shape, memory=3.0):
    kept = np.exp(-1 / (memory * SFREQ))
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(shape))


def background(seed=0, seconds=400, n_long=6, n_short=2, noise=0.1e-6, scalp=1e-6):
    """Return haemoglobin Raw with scalp physiology and noise. The long pairs come first."""
    rng = np.random.default_rng(seed)
    t = np.arange(int(seconds * SFREQ)) / SFREQ
    phase = np.cumsum(slow_noise(rng, (2, t.size), 30), axis=1) / SFREQ
    shared = slow_noise(rng, t.size, 10) + np.sin(2 * np.pi * (0.1 * t + 0.01 * phase[0]))
    shared += 0.5 * np.sin(2 * np.pi * (1.15 * t + 0.03 * phase[1]))
    names, rows = [], []
    for pair in range(1, n_long + n_short + 1):
        for kind, size in (("hbo", 1.0), ("hbr", 0.3)):
            own = slow_noise(rng, t.size) * (pair <= n_long) + 0.5 * rng.standard_normal(t.size)
            rows.append(size * (scalp * rng.uniform(0.7, 1.3) * shared + noise * own))
            names.append(f"S{pair}_D{pair} {kind}")
    info = mne.create_info(names, SFREQ, [name[-3:] for name in names])
    for i, channel in enumerate(info["chs"]):
        source = np.array([0.02 * (i // 2), 0.0, 0.09])
        detector = source + np.array([0, 0.03 if i < 2 * n_long else 0.008, 0])
        channel["loc"][:9] = np.r_[(source + detector) / 2, source, detector]
    return mne.io.RawArray(np.array(rows), info)


def onsets_in(raw, seed=0, interval=(18, 26), margin=25):
    onsets = 5 + np.cumsum(np.random.default_rng(seed).uniform(*interval, 5000))
    return onsets[onsets < raw.times[-1] - margin]


def plant(
    raw, onsets, shape=bump, name="task", duration=0.0, size=0.5e-6, gains=1.0, pairs=(1, 2, 3)
):
    """Add trials in place. ``shape`` is one function of time, or one for each trial."""
    shapes = shape if isinstance(shape, list) else [shape] * len(onsets)
    trials = zip(onsets, shapes, np.broadcast_to(gains, len(onsets)), strict=True)
    signal = size * sum(gain * curve(raw.times - onset) for onset, curve, gain in trials)
    for pair in pairs:
        add(raw, f"S{pair}_D{pair} hbo", signal)
        add(raw, f"S{pair}_D{pair} hbr", -signal / 3)
    raw.annotations.append(
        np.asarray(onsets) + raw.first_time,
        np.broadcast_to(duration, len(onsets)),
        [name] * len(onsets),
    )
    return raw


def task(seed=0, **options):
    raw = background(seed, **options)
    return plant(raw, onsets_in(raw, seed))


def add(raw, picks, signal):
    raw[picks] = raw.get_data(picks) + signal


def add_channel(raw, name, kind, signal):
    extra = mne.io.RawArray(signal[None], mne.create_info([name], raw.info["sfreq"], kind))
    return raw.add_channels([extra], force_update_info=True)


def curves(fit, condition="task"):
    evoked = fit.to_evokeds()[condition]
    return dict(zip(evoked.ch_names, evoked.data, strict=True))


def region_weights(fit, condition, names):
    """Return every channel's weight in a region by precision, from the manual's formula."""
    own, k = fit._state.channels, fit.conditions.index(condition)
    each = zip(own.shape[:, k], own.information[:, k], strict=True)
    variance, inside = own.theta_covariance[:, k, k], np.isin(fit.ch_names, names)
    noise = np.minimum([1 / (h @ j @ h) for h, j in each], variance)
    weights = inside / (noise + np.mean((variance - noise)[inside]))
    return weights / weights.sum()


def assert_rate(p_values, level=0.05, *, conservative=False, allowed=None):
    """Hold the share under ``level`` to the 99.9 % range of as many binomial draws.

    ``allowed`` is the true rate of a test that is known to be approximate.
    """
    n = np.size(p_values)
    low, high = np.array(binom.interval(0.999, n, allowed or level)) / n
    share = np.mean(np.less(p_values, level))
    assert low * (not conservative) <= share <= high, f"{share:.3f} of {n}"


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(
        np.broadcast_to(truth, np.shape(estimate))
    )


def response_error(fit, shape=bump, condition="task", size=0.5e-6, pairs=(1, 2, 3)):
    found = curves(fit, condition)
    return relative_error([found[f"S{p}_D{p} hbo"] for p in pairs], size * shape(fit.times))


def assert_same_responses(fit, expected, scale=1.0, tolerance=1e-3):
    """Within a thousandth of the peak, channel by channel, and with the same t values."""
    found, wanted = curves(fit), curves(expected)
    peak = np.abs(list(wanted.values())).max()
    for name, curve in wanted.items():
        np.testing.assert_allclose(found[name] / scale, curve, atol=tolerance * peak, rtol=0)
    t = [f.to_dataframe().set_index("ch_name")["t"][list(wanted)] for f in (fit, expected)]
    np.testing.assert_allclose(*t, atol=tolerance * t[1].abs().max(), rtol=0)
