"""The Balloon model by solve_ivp, sharing no code with the package."""

from itertools import pairwise

import mne
import numpy as np
from scipy.integrate import solve_ivp

DEFAULTS = {"epsilon": 0.54, "tau_s": 1.54, "tau_f": 2.46, "tau_0": 0.98, "E0": 0.34}


def solve(annotations, times, epsilon, tau_s, tau_f, tau_0, E0, rtol=1e-6):
    """Return s, f, v, q and BOLD. An event of no duration makes s jump by epsilon."""

    def rates(_, x, drive):
        s, f, v, q = x
        outflow = v ** (1 / 0.33)
        return [
            drive - s / tau_s - (f - 1) / tau_f,
            s,
            (f - outflow) / tau_0,
            (f * (1 - (1 - E0) ** (1 / f)) / E0 - outflow * q / v) / tau_0,
        ]

    onset, end = annotations.onset, annotations.onset + annotations.duration
    gain = np.array(
        [epsilon[d] if isinstance(epsilon, dict) else epsilon for d in annotations.description]
    )
    state, out = np.array([0.0, 1, 1, 1]), np.empty((4, times.size))
    for a, b in pairwise(np.unique(np.r_[0, onset, end, times[-1]])):
        state[0] += gain[(onset == a) & (end == a)].sum()
        drive = gain[(onset <= a) & (end > a)].sum()
        solution = solve_ivp(
            rates, (a, b), state, args=(drive,), dense_output=True, rtol=rtol, atol=rtol / 100
        )
        if (inside := (times >= a) & (times <= b)).any():
            out[:, inside] = solution.sol(times[inside])
        state = solution.y[:, -1].copy()
    s, f, v, q = out
    bold = 0.02 * (7 * E0 * (1 - q) + 2 * (1 - q / v) + (2 * E0 - 0.2) * (1 - v))
    return {"s": s, "f": f, "v": v, "q": q, "bold": bold}


def design(rng, seconds, duration, names=("task",)):
    """Return trials of one duration, 8 to 20 s apart, with onsets between samples."""
    onsets = np.cumsum(duration + rng.uniform(8, 20, int(seconds / 8))) - duration
    onsets = onsets[onsets < seconds - duration - 10]
    return mne.Annotations(onsets, duration, np.resize(names, onsets.size))


def record(annotations, seconds, sfreq, parameters, noise, rng):
    """Return a Raw of noisy BOLD, and the truth."""
    truth = solve(annotations, np.arange(round(seconds * sfreq)) / sfreq, **parameters)
    data = truth["bold"] + noise * truth["bold"].std() * rng.standard_normal(truth["bold"].size)
    raw = mne.io.RawArray(data[None], mne.create_info(["roi"], sfreq, "misc"), verbose="error")
    return raw.set_annotations(annotations), truth
