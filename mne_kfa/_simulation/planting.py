"""Known responses, added to a user's own recording."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw
from numpy.typing import ArrayLike

from .._arrays import Floats
from .._recording import channels
from .._recording.channels import Names
from .._recording.checks import Seed, check_names, check_number, listing, warn
from .._recording.outputs import replace_channels
from .._recording.samples import load, read_samples, typical_size
from .._recording.timeline import Timeline, is_marker, read_timeline
from .._recording.trials import LEAST_FOLLOWING, LONGEST_TRIAL, RESPONSE_SECONDS, read_trials
from .responses import Function, Responses, Shape, canonical, draw_jitter, lay_out, random_generator
from .truth import GroundTruth

LATENCY_SHARE = 0.2  # pairs differ in latency by this share of their spread in amplitude
INVISIBLE = 1e-4  # a peak this small beside the noise between samples points to a wrong unit
IN_SHORT_PAIRS = " To plant in a short pair, pass short=[]."
LEAST_INTERVAL = 0.5  # s between invented trials


@mne.verbose
def add_responses(
    raw: BaseRaw,
    *,
    amplitude: float | Mapping[str, float] = 0.3e-6,
    shape: Function | Mapping[str, Function | None] | None = None,
    hbr_ratio: float = -1 / 3,
    amplitude_jitter: float = 0.0,
    latency_jitter: float = 0.0,
    spread: float = 0.0,
    ppf: float = 6.0,
    interval: tuple[float, float] = (15.0, 25.0),
    onsets: ArrayLike | Mapping[str, ArrayLike] | None = None,
    duration: ArrayLike | Mapping[str, ArrayLike] = 0.0,
    picks: Names | Mapping[str, Names] = None,
    short: Names = None,
    seed: Seed = None,
    rng: Seed = None,
    verbose: Any = None,
) -> tuple[BaseRaw, GroundTruth]:
    """Add known responses to a recording, to test an analysis on real noise.

    There is one condition, ``"task"``, unless ``amplitude``, ``shape``, ``onsets``, ``duration``
    or ``picks`` is a dict, whose keys then name the conditions.

    Parameters
    ----------
    raw : mne.io.Raw
        Haemoglobin or optical density. It is not changed.
    amplitude : float | dict
        The HbO peak for a trial of the median duration. It is in molar, as MNE's haemoglobin is;
        if you have rescaled the data, rescale it too.
    shape : callable | dict | None
        The response to a brief stimulus, as a function of an array of seconds from 0 to 40.
        Its sign counts and its scale does not. By default the canonical one, peaking at 5 s.
    hbr_ratio : float
        The HbR response as a multiple of HbO's.
    amplitude_jitter : float
        The standard deviation of the amplitude between trials, as a fraction of it.
    latency_jitter : float
        The standard deviation of the peak's latency between trials, in seconds.
    spread : float
        The standard deviation of the logarithm of the amplitude between pairs. Their latencies
        differ by a fifth of it.
    ppf : float
        For optical density, the partial pathlength factor at which
        ``mne.preprocessing.nirs.beer_lambert_law`` gives ``amplitude`` back.
    interval : tuple of float
        For invented onsets, the least and most seconds from the end of a stimulus to the next.
    onsets : array | dict | None
        Seconds from the first sample. By default trials fill the recording in random order.
    duration : float | array | dict
        The stimulus's duration in seconds: one value, or one for each of ``onsets``. The response
        is ``shape`` summed over the stimulus; stimuli under 1 s all evoke the same size.
    picks : list of str | dict | None
        The long pairs that respond, such as ``"S1_D1"``; a channel's name stands for its pair.
        By default all do.
    short : list of str | None
        The short channels or pairs, which get no response. By default those under 15 mm.
    seed, rng : int | numpy.random.Generator | None
        Makes the onsets, the jitter and the spread repeatable.
    verbose : bool | str | int | None
        The logging level, as in MNE.

    Returns
    -------
    raw : mne.io.Raw
        A copy with the responses, and an annotation for each trial beside those that it had.
        Nothing is added to dead channels, gaps or bad spans, or across a join.
    truth : GroundTruth
        What was added, in the recording's units.

    Examples
    --------
    >>> noise = simulate_recording(n_trials=18, sfreq=4, seed=0)[0].set_annotations(None)
    >>> planted, truth = add_responses(noise, amplitude={"easy": 2e-7, "hard": 4e-7}, seed=0)
    >>> table = fit_hr(planted).contrast("hard - easy")
    """
    raw = load(raw, epochs=False).copy()
    roles = channels.find_roles(raw.info, short)
    channels.require_long(raw.info, roles)
    timeline = read_timeline(raw)
    rng = random_generator(seed, rng)
    if not (picks is None or isinstance(picks, Mapping)):
        picks = check_names("picks", picks)  # every condition reads it, and it may be an iterator
    options = _by_condition(
        amplitude=amplitude, onsets=onsets, duration=duration, picks=picks, shape=shape
    )
    names = list(options["amplitude"])
    if onsets is None:
        options["onsets"] = _invent_onsets(rng, timeline, options["duration"], interval)
    elif len(names) > 1 and not isinstance(onsets, Mapping):
        raise ValueError("With several conditions, onsets must be a dict that gives each its own.")
    for name in names:
        _annotate(raw, timeline, name, options["onsets"][name], options["duration"][name])
    trials = read_trials(raw, timeline, event_id=names)

    data = read_samples(raw, roles.long)
    present = ~np.isnan(data)
    info = mne.pick_info(raw.info, roles.long)
    pairs, which = np.unique(
        [channels.pair_of(name) for name in info.ch_names], return_inverse=True
    )
    size, lateness = check_number("spread", spread, 0, 1) * rng.normal(size=(2, pairs.size))
    unit = _unit_response(info, hbr_ratio, ppf) * np.exp(size[which]) * present.any(axis=1)
    peaks = []
    for name in names:
        chosen = info.ch_names if options["picks"][name] is None else options["picks"][name]
        picked = channels.in_named_pairs("picks", chosen, info.ch_names, "long", IN_SHORT_PAIRS)
        peak = check_number("amplitude", options["amplitude"][name])
        peaks.append(np.where(picked, peak * unit, 0))
    if 0 < np.abs(peaks).max() < INVISIBLE * np.median(typical_size(np.diff(data))):
        warn(
            "The responses are far too small to show in these data, which are probably not in "
            "molar. Convert the data to molar, or give amplitude in their unit."
        )
    shapes = [Shape(canonical if own is None else own) for own in options["shape"].values()]
    jitter = draw_jitter(rng, len(trials), amplitude_jitter, latency_jitter)
    stretch = np.exp(LATENCY_SHARE * lateness[which])
    truth = lay_out(raw, roles.long, trials, Responses(shapes, np.array(peaks), stretch, *jitter))

    # A response added to a dropout would make it look like data.
    added = truth.signal.get_data(info.ch_names) * present
    truth.signal[info.ch_names, :] = added
    return replace_channels(raw, roles.long, raw.get_data(roles.long) + added), truth


def _by_condition(**options: Any) -> dict[str, dict[str, Any]]:
    """Return each option as a dict with the same conditions."""
    given = {option: value for option, value in options.items() if isinstance(value, Mapping)}
    names = check_names("Each condition", list(next(iter(given.values()), ["task"])))
    if not names or any(set(value) != set(names) for value in given.values()):
        found = "; ".join(f"{option} has {listing(v) or 'none'}" for option, v in given.items())
        raise ValueError(f"Every dict must name the same conditions, one at least, but {found}.")
    return {
        option: {name: value[name] if option in given else value for name in names}
        for option, value in options.items()
    }


def _invent_onsets(
    rng: np.random.Generator, timeline: Timeline, durations: dict[str, Any], interval: Any
) -> dict[str, list[float]]:
    """Fill each run with trials, in shuffled blocks that hold every condition once."""
    if np.shape(interval) != (2,):
        raise TypeError("interval must be two numbers: the least and most seconds between trials.")
    least = check_number("interval[0]", interval[0], LEAST_INTERVAL)
    most = check_number("interval[1]", interval[1], least)
    for duration in durations.values():
        check_number("duration (for invented onsets)", duration, 0, LONGEST_TRIAL)
    sfreq = timeline.sfreq
    onsets: dict[str, list[float]] = {name: [] for name in durations}
    block: list[str] = []
    for run in timeline.runs():
        now = run.start / sfreq + rng.uniform(least, most) / 2
        while True:
            block = block or rng.permutation(list(durations)).tolist()
            if now + durations[block[-1]] + RESPONSE_SECONDS > (run.stop - 1) / sfreq:
                break
            name = block.pop()
            onsets[name].append(round(now * sfreq) / sfreq)
            now += durations[name] + rng.uniform(least, most)
    if empty := [name for name in onsets if not onsets[name]]:
        raise ValueError(
            f"The recording is too short for a trial of {listing(empty)}: its longest run lasts "
            f"{np.diff(timeline.bounds).max() / sfreq:.0f} s. Use a longer one, or shorten "
            "interval or duration."
        )
    return onsets


def _annotate(
    raw: BaseRaw, timeline: Timeline, name: str, onsets: ArrayLike, duration: ArrayLike
) -> None:
    if name in raw.annotations.description or not is_marker(np.array([name]))[0]:
        raise ValueError(
            f"The condition {name!r} is already among the annotations, or starts with bad or edge. "
            "Name another, as in amplitude={'planted': 3e-7}, or remove those annotations."
        )
    times, lengths = np.atleast_1d(onsets), np.atleast_1d(duration)
    if times.dtype.kind not in "iuf" or lengths.dtype.kind not in "iuf":
        raise TypeError("onsets and duration must be numbers, in seconds.")
    if times.ndim != 1 or not times.size or lengths.shape not in ((1,), times.shape):
        raise ValueError(
            f"{name!r} has onsets of shape {times.shape} and durations of shape {lengths.shape}. "
            "Give a list of onsets, and one duration or one for each."
        )
    outside = ~((times >= 0) & (timeline.remaining(times) >= LEAST_FOLLOWING))
    if outside.any():
        raise ValueError(
            f"The onsets {listing(times[outside], 5)} lie outside the data or in the last "
            f"{LEAST_FOLLOWING:g} s of a run. Give seconds from the first sample."
        )
    raw.annotations.append(times + raw.first_time, np.resize(lengths, times.size), name)


def _unit_response(info: mne.Info, hbr_ratio: float, ppf: float) -> Floats:
    """Return what one molar of HbO, with its HbR, adds to each channel."""
    change = {"hbo": 1.0, "hbr": check_number("hbr_ratio", hbr_ratio)}
    ppf = check_number("ppf", ppf, 0, strict=True)
    kinds = channels.chromas(info)
    if kinds[0] in change:
        return np.array([change[kind] for kind in kinds])
    unit = np.empty(len(kinds))
    for pair, rows in channels.rows_by_pair(info.ch_names).items():
        picks = np.array(sorted(rows, key=info.ch_names.__getitem__))
        if picks.size < 2 or not (channels.distances(info, picks) > 0).all():
            raise ValueError(
                f"{pair} lacks a wavelength or its optode positions, so a concentration cannot be "
                "turned into optical density. Drop the pair, or set a montage."
            )
        # MNE's conversion is linear, so converting an identity matrix reveals it.
        probe = mne.io.RawArray(np.eye(picks.size), mne.pick_info(info, picks), verbose="error")
        with mne.use_log_level("error"):
            forward = mne.preprocessing.nirs.beer_lambert_law(probe, ppf=ppf)
        concentrations = [change[kind] for kind in forward.get_channel_types()]
        unit[picks] = np.linalg.pinv(forward.get_data()) @ concentrations
    return unit
