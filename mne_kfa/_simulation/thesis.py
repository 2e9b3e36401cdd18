"""The simulated finger-tapping recordings of Ambrosin (2013), chapter 3."""

from dataclasses import replace
from datetime import UTC, date, datetime
from functools import partial
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw
from scipy.interpolate import CubicSpline

from .._arrays import Floats
from .._recording.checks import MAX_EVENTS, Seed, check_count, check_memory, check_number
from .._recording.timeline import read_timeline
from .._recording.trials import RESPONSE_SECONDS, read_trials
from .responses import Responses, Shape, canonical, draw_jitter, lay_out, random_generator
from .truth import GroundTruth

# Table 3.a: frequency and its standard deviation in Hz, amplitude and its standard deviation in M
OSCILLATORS = {
    "cardiac": (1.1, 0.1, 350e-9, 10e-9),
    "respiratory": (0.2, 0.03, 150e-9, 10e-9),
    "mayer": (0.07, 0.04, 400e-9, 10e-9),
    "low": (0.01, 0.001, 700e-9, 100e-9),
    "very_low": (0.001, 0.0001, 700e-9, 100e-9),
}
# Section 3.1.2: the peak (M), its latency (s) and the weight of each long pair
CONDITIONS = {
    "right": (360e-9, 5.0, [1, 1, 1, 0.5, 0.5, 0, 0, 0, 0, 0]),
    "left": (420e-9, 5.5, [0, 0, 0, 0, 0, 1, 1, 1, 0.5, 0.5]),
    "control": (0.0, 5.0, [0] * 10),
}
CYCLE = ["right", "left", "control", "right", "left"]  # 40, 40 and 20 of 100 trials
INTERVAL = (12.0, 15.0)  # s between trials, section 3.1.2
REST_SECONDS = 30.0  # s, section 3.1.2
RESPONSE_LENGTH = 12.0  # s, section 3.1.2
HBR_RATIO = -0.25  # section 6.1.1
N_LONG, N_PAIRS = 10, 12
LONG_APART, SHORT_APART = 0.03, 0.007  # m, section 3.1

# The thesis does not give the rest. Sizes are set so that CA and rCA come near its table 6.c.
SCALP = np.array([4 / 3, 0.43])  # HbO and HbR, as multiples of table 3.a
WHITE = np.array([500e-9, 220e-9])  # M, standard deviation in HbO and HbR
LOCAL = 0.3  # a pair's own variation of each oscillator, relative to the shared part
WANDER = 60.0  # s over which frequencies and amplitudes change
SUBJECT_NOISE = (0.75, 1.25)  # the range of a subject's white noise, as a multiple of WHITE
CHANNEL_NOISE = (0.7, 1.3)  # and of a channel's, as a multiple of its subject's
PAIR_GAIN = (0.8, 1.2)  # the range of a pair's physiology, as a multiple of the head's
STEP_SIZE = (3e-6, 10e-6)  # M of HbO
STEP_SECONDS = (2.0, 20.0)
LAST_REST = 5.0  # s recorded after the last response
SPHERE_RADIUS = 0.09  # m
SPHERE_CENTRE = np.array([0.0, 0.0, 0.04])  # m, in MNE's head frame


@mne.verbose
def simulate_recording(
    *,
    n_trials: int = 100,
    sfreq: float = 7.8125,
    noise: float = 1.0,
    physiology: float = 1.0,
    amplitude_jitter: float = 0.05,
    latency_jitter: float = 0.2,
    motion_steps: int = 0,
    seed: Seed = None,
    rng: Seed = None,
    verbose: Any = None,
) -> tuple[BaseRaw, GroundTruth]:
    """Simulate one subject's finger tapping, as in chapter 3 of Ambrosin (2013).

    Each hemisphere has five long pairs (30 mm) and one short pair (7 mm). Tapping with the
    ``"right"`` hand evokes 360 nM of HbO on the left (``S1_D1`` to ``S5_D1``), with the
    ``"left"`` hand 420 nM on the right (``S6_D2`` to ``S10_D2``), and ``"control"`` nothing.
    The last two pairs of a side respond half as much, and HbR is -1/4 of HbO. The short pairs
    are ``S11_D3`` and ``S12_D4``. Trials are 12 to 15 s apart, with 30 s of rest at the start
    and half way.
    See :doc:`/methods/simulation`.

    Parameters
    ----------
    n_trials : int
        Trials in all, shared 2:2:1 among right, left and control. 100 take about 24 minutes.
    sfreq : float
        The sampling rate in Hz. Oscillators that it is too slow for are left out.
    noise : float
        Multiplies the white noise, by default about 500 nM a sample in HbO and 220 nM in HbR.
    physiology : float
        Multiplies the five physiological oscillators.
    amplitude_jitter : float
        The standard deviation of the amplitude between trials, as a fraction of it.
    latency_jitter : float
        The standard deviation of the peak's latency between trials, in seconds.
    motion_steps : int
        How many times each pair's level jumps by 3 to 10 µM of HbO, to return 2 to 20 s later.
        The thesis has four, in a fifth of its subjects. They are not annotated in ``raw``.
    seed, rng : int | numpy.random.Generator | None
        One seed gives the same draws whatever the noise, physiology, jitter and motion.
    verbose : bool | str | int | None
        The logging level, as in MNE.

    Returns
    -------
    raw : mne.io.Raw
        24 haemoglobin channels in molar, with optode positions and an annotation for each trial.
    truth : GroundTruth
        The responses, the physiology and the motion steps.

    Examples
    --------
    >>> haemo, truth = simulate_recording(n_trials=18, sfreq=4, seed=0)
    >>> true_response = truth.evokeds["right"]
    """
    n_trials = check_count("n_trials", n_trials, 1, MAX_EVENTS)
    sfreq = check_number("sfreq", sfreq, 0.5, 1000)
    noise = check_number("noise", noise, 0)
    physiology = check_number("physiology", physiology, 0)
    motion_steps = check_count("motion_steps", motion_steps, 0, 1000)
    rng = random_generator(seed, rng)

    paradigm = _draw_paradigm(rng, n_trials, sfreq)
    n_times = int((paradigm.onset[-1] + RESPONSE_SECONDS + LAST_REST) * sfreq)
    check_memory("The simulation", 20.0 * N_PAIRS * n_times, "Lower n_trials or sfreq.")
    info = _probe(sfreq)
    times = np.arange(n_times) / sfreq

    def as_raw(data: Floats) -> BaseRaw:
        return mne.io.RawArray(data, info, verbose="error").set_annotations(paradigm)

    components, frequencies = _draw_physiology(rng, times, sfreq, physiology)
    levels = noise * np.tile(WHITE, N_PAIRS) * rng.uniform(*SUBJECT_NOISE)
    levels *= rng.uniform(*CHANNEL_NOISE, levels.size)
    white = levels[:, None] * rng.normal(size=(levels.size, n_times))
    raw = as_raw(sum(components.values(), white))
    truth = _draw_responses(rng, raw, amplitude_jitter, latency_jitter)
    steps, motion = _draw_steps(rng, info, times, motion_steps)
    raw[:, :] = raw.get_data() + truth.signal.get_data() + steps
    parts = {name: as_raw(data) for name, data in components.items()}
    return raw, replace(truth, components=parts, frequencies=frequencies, motion=motion)


def _draw_paradigm(rng: np.random.Generator, n_trials: int, sfreq: float) -> mne.Annotations:
    waits = rng.uniform(*INTERVAL, n_trials)
    waits[n_trials // 2] += REST_SECONDS
    waits[0] = REST_SECONDS
    labels = rng.permutation(np.resize(CYCLE, n_trials))
    return mne.Annotations(np.round(np.cumsum(waits) * sfreq) / sfreq, 0.0, labels)


def _wander(rng: np.random.Generator, times: Floats, seconds: float, *shape: int) -> Floats:
    """Return smooth noise of about unit variance that changes over ``seconds``."""
    knots = seconds * np.arange(-1, times[-1] / seconds + 2)
    return CubicSpline(knots, rng.normal(size=(*shape, knots.size)), axis=-1)(times)


def _draw_physiology(
    rng: np.random.Generator, times: Floats, sfreq: float, scale: float
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return each oscillator in every channel, and its frequency.

    The head has one set of rhythms. Each pair sees them with a gain of its own, and with an
    amplitude and a phase that differ from the other pairs'.
    """
    components, frequencies = {}, {}
    gains = scale * rng.uniform(*PAIR_GAIN, (N_PAIRS, 1))
    for name, (rate, rate_sd, size, size_sd) in OSCILLATORS.items():
        if rate + 3 * rate_sd > sfreq / 2:
            continue
        # Half of a frequency's spread lies between subjects, and half within a recording.
        deviation = np.clip((rng.normal() + _wander(rng, times, WANDER)) / 2, -3, 3)
        frequency = np.maximum(rate + rate_sd * deviation, rate / 3)
        phase = 2 * np.pi * (rng.uniform() + np.cumsum(frequency) / sfreq)
        amplitude = size + size_sd * _wander(rng, times, WANDER)
        along, across = LOCAL / np.sqrt(2) * _wander(rng, times, max(WANDER, 1 / rate), 2, N_PAIRS)
        pairs = gains * amplitude * ((1 + along) * np.sin(phase) + across * np.cos(phase))
        components[name] = np.kron(pairs, SCALP[:, None])
        frequencies[name] = frequency
    return components, frequencies


def _draw_responses(
    rng: np.random.Generator, raw: BaseRaw, amplitude_jitter: float, latency_jitter: float
) -> GroundTruth:
    trials = read_trials(raw, read_timeline(raw))
    shapes, peaks = [], []
    for name in trials.names:
        peak, latency, weights = CONDITIONS[name]
        shapes.append(Shape(partial(canonical, latency=latency, length=RESPONSE_LENGTH)))
        peaks.append(peak * np.kron(weights, [1, HBR_RATIO]))
    jitter = draw_jitter(rng, len(trials), amplitude_jitter, latency_jitter)
    responses = Responses(shapes, np.array(peaks), np.ones(2 * N_LONG), *jitter)
    return lay_out(raw, np.arange(2 * N_LONG), trials, responses)


def _draw_steps(
    rng: np.random.Generator, info: mne.Info, times: Floats, count: int
) -> tuple[Floats, mne.Annotations]:
    pairs = np.repeat(np.arange(N_PAIRS), count)
    durations = rng.uniform(*STEP_SECONDS, pairs.size)
    onsets = rng.uniform(0, times[-1] - durations)
    sizes = rng.uniform(*STEP_SIZE, pairs.size) * rng.choice([-1, 1], pairs.size)
    steps = np.zeros((N_PAIRS, times.size))
    for pair, onset, duration, size in zip(pairs, onsets, durations, sizes, strict=True):
        steps[pair, slice(*np.searchsorted(times, [onset, onset + duration]))] += size
    names = [info.ch_names[2 * pair : 2 * pair + 2] for pair in pairs]
    motion = mne.Annotations(onsets, durations, ["BAD_motion"] * pairs.size, ch_names=names)
    return np.kron(steps, (WHITE / WHITE[0])[:, None]), motion


def _probe(sfreq: float) -> mne.Info:
    """Return the info of a ring of sources around a detector, 1 cm behind C3 and behind C4."""
    places, pairs = {}, []
    for side, sign in enumerate((-1, 1)):
        centre = np.array([0.68 * sign, -0.11, 0.725])
        places[f"D{side + 1}"] = _on_scalp(centre, 0, 0)
        for k in range(5):
            source = f"S{5 * side + k + 1}"
            places[source] = _on_scalp(centre, LONG_APART, sign * 2 * np.pi * (k + 0.5) / 5)
            pairs.append(f"{source}_D{side + 1}")
        places[f"D{side + 3}"] = _on_scalp(centre, LONG_APART, 0)
        places[f"S{side + 11}"] = _on_scalp(centre, LONG_APART + SHORT_APART, 0)
    names = [f"{pair} {kind}" for pair in [*pairs, "S11_D3", "S12_D4"] for kind in ("hbo", "hbr")]
    info = mne.create_info(names, sfreq, ["hbo", "hbr"] * N_PAIRS)
    for i, channel in enumerate(info["chs"]):
        channel["loc"][9] = (760, 850)[i % 2]  # nm, as MNE leaves them after the conversion
    ear = np.sqrt(SPHERE_RADIUS**2 - SPHERE_CENTRE[2] ** 2)
    landmarks = {"nasion": (0, ear, 0), "lpa": (-ear, 0, 0), "rpa": (ear, 0, 0)}
    info.set_montage(mne.channels.make_dig_montage(places, **landmarks, coord_frame="head"))
    # The SNIRF and BIDS writers need a date and a subject.
    info.set_meas_date(datetime(2013, 1, 1, tzinfo=UTC))
    info["subject_info"] = {"his_id": "simulated", "first_name": "simulated", "sex": 0}
    info["subject_info"]["birthday"] = date(1985, 1, 1)
    return info


def _on_scalp(centre: Floats, distance: float, bearing: float) -> Floats:
    """Return the point ``distance`` from the direction ``centre``; bearing 0 is forward."""
    up = centre / np.linalg.norm(centre)
    sideways = np.cross([0, 1, 0], up)
    sideways /= np.linalg.norm(sideways)
    heading = np.cos(bearing) * np.cross(up, sideways) + np.sin(bearing) * sideways
    arc = 2 * np.arcsin(distance / (2 * SPHERE_RADIUS))
    return SPHERE_CENTRE + SPHERE_RADIUS * (np.cos(arc) * up + np.sin(arc) * heading)
