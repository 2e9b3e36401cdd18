"""Durantin's causal filters: on a stream, on a recording, and in frequency."""

from collections.abc import Iterator
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw
from mne.utils import logger
from scipy.signal import sosfreqz

from .._arrays import Floats, Mask, as_floats
from .._recording.channels import Names, find_roles, marked_bad, pick_fnirs
from .._recording.checks import check_choice, check_flag, check_memory, check_number, warn
from .._recording.outputs import replace_channels
from .._recording.recording import read_recording
from .._recording.samples import read_samples, read_values
from .._recording.timeline import Timeline
from .._recording.trials import RESPONSE_SECONDS, EventId, Trials, check_duration, read_trials
from .._settings import BRIEF
from . import boynton
from .baselines import OnsetDetector, SectionFilter, design_baseline
from .boynton import PAPER_RATIOS, PURE_DELAY, TAU, BoyntonFilter, Discrete, Stimulus
from .intensity import Origin
from .stream import Processor

CAUSAL_FILTERS = (*PAPER_RATIOS, "macd", "butterworth")
RATIO_LIMITS = (1e-8, 1e8)  # three decades beyond the paper's search
FIXED_HBR = -1 / 3  # of a fixed HbO amplitude; the usual ratio in adults
DETECTED = "detected"  # the annotation at an onset that MACD found

FILTERING_COPIES = 8  # arrays of the recording's size that filtering holds at once


class OnlineFilter(Processor):
    """Filter haemodynamic responses as the samples arrive.

    This is the streaming form of `filter_hr`, and gives the same numbers.

    Parameters
    ----------
    info : mne.Info
        The channels of the chunks: haemoglobin, optical density, or light intensity, which comes
        out as haemoglobin. Other channels pass through untouched.
    ppf : float | tuple of float
        For light intensity, the partial pathlength factor, or one for each wavelength.
    method, q_over_r, delay, tau, amplitude, detect_onsets, short
        As in `filter_hr`.
    duration : float
        The seconds that a stimulus lasts, if it is detected or `mark` is given none. Less than
        1 s counts as 1 s.

    Examples
    --------
    >>> haemo, truth = simulate_recording(n_trials=18, sfreq=4, seed=0)
    >>> smoother = OnlineFilter(haemo.info)
    >>> smoother.mark(duration=5)  # a trial begins now
    >>> filtered = smoother.process(haemo.get_data(stop=40))
    """

    def __init__(
        self,
        info: mne.Info,
        *,
        ppf: float | tuple[float, ...] = 6.0,
        method: str = "augmented",
        q_over_r: float | None = None,
        delay: float = PURE_DELAY,
        tau: float = TAU,
        amplitude: float | None = None,
        detect_onsets: bool = False,
        duration: float = BRIEF,
        short: Names = None,
    ) -> None:
        super().__init__(info, duration, ppf)
        info = self._info
        check_flag("detect_onsets", detect_onsets)
        model = design_filter(method, q_over_r, tau, self._sfreq)
        n_channels = self._fnirs.size
        self._filter: BoyntonFilter | SectionFilter
        if isinstance(model, Discrete):
            self._filter = BoyntonFilter(model, n_channels, _fixed_gains(info, amplitude))
        elif amplitude is not None or detect_onsets:
            raise ValueError(
                f"The {method} filter takes no stimulus, so neither amplitude nor detect_onsets. "
                'Leave them out, or use method="augmented".'
            )
        else:
            self._filter = SectionFilter(model, n_channels)
        self._origin = Origin(n_channels)
        self._stimulus = Stimulus(self._sfreq, delay, tau)
        self._detector = None
        if detect_onsets:
            self._watched = _watched(info, short)[self._fnirs]
            self._detector = OnsetDetector(self._sfreq, self._watched.sum())
        self._detected: Floats = np.zeros(0)

    @property
    def detected(self) -> Floats:
        """The onsets that MACD found during the last chunk, in seconds from the first sample."""
        return self._detected.copy()

    def mark(
        self,
        onset: float | None = None,
        *,
        duration: float | None = None,
        timestamp: float | None = None,
    ) -> None:
        """Announce a stimulus.

        Parameters
        ----------
        onset : float | None
            Seconds from the first sample; by default, now. A marker may come early, or up to
            ``delay`` seconds late, with no change in the output. Much later, it biases the
            result and warns.
        duration : float | None
            Seconds; by default, the filter's ``duration``. Less than 1 s counts as 1 s.
        timestamp : float | None
            In place of ``onset``, the time on the clock of the stream that feeds `callback`. One
            that is over 10 s from the latest sample's gets a warning.
        """
        self._stimulus.add(*self._check_marker(onset, timestamp, duration, self._stimulus.delay))

    def _advance(self, data: Floats) -> Floats:
        data = self._origin.subtract(data)
        if self._detector is not None:
            rises = self._n_seen + self._detector.advance(data[self._watched])
            self._detected = rises / self._sfreq - self._stimulus.delay
            for onset in self._detected:
                self._stimulus.add(onset, self._duration)
        response = self._stimulus.respond(self._n_seen, data.shape[1])
        if isinstance(self._filter, SectionFilter):
            return self._filter.advance(data)
        return self._filter.advance(data, response).response


@mne.verbose
def filter_hr(
    raw: BaseRaw,
    *,
    method: str = "augmented",
    q_over_r: float | None = None,
    delay: float = PURE_DELAY,
    tau: float = TAU,
    amplitude: float | None = None,
    detect_onsets: bool = False,
    events: Any = None,
    event_id: EventId = None,
    duration: float | None = None,
    short: Names = None,
    verbose: bool | str | int | None = None,
) -> BaseRaw:
    """Filter a recording causally, with a Kalman filter on Boynton's response model.

    The filter is told when stimuli begin and how long they last, never their conditions. See
    :doc:`/methods/realtime`.

    Parameters
    ----------
    raw : mne.io.Raw
        Haemoglobin or optical density.
    method : "augmented" | "nominal" | "macd" | "butterworth"
        The Kalman filter with a drifting or a white stimulus bias, or one of the two baselines,
        which use no markers.
    q_over_r : float | None
        The ratio of state noise to measurement noise: the higher, the closer the output follows
        the data. By default that of Durantin et al. (2016): 0.5 (augmented) or 3.98 (nominal).
        One value means the same at every sampling rate.
    delay, tau : float
        The response's pure delay and time constant, in seconds.
    amplitude : float | None
        By default each channel's response size and sign are learnt as the data arrive. A number
        fixes the HbO response to a sustained stimulus, in molar, and HbR's at -1/3 of it. The
        filter then draws that response whether or not it is there.
    detect_onsets : bool
        Whether to ignore the markers and let MACD find onsets in the mean of the good long HbO
        channels.
    events : array, shape (n_events, 3) | None
        MNE's events. By default the annotations are used.
    event_id : dict | str | list of str | None
        The conditions that count as stimuli; by default, all.
    duration : float | None
        The seconds that every stimulus lasts; by default, each marker's own, or 1 s for those
        that are detected. Less than 1 s counts as 1 s.
    short : list of str | None
        The short channels, which ``detect_onsets`` leaves out. By default, those under 15 mm.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    mne.io.Raw
        A copy in which every fNIRS channel holds its filtered change since the start of the run.
        Bad spans are predicted; missing samples and dead channels are NaN. Onsets that MACD
        found are added as annotations named ``"detected"``.

    Examples
    --------
    >>> haemo, truth = simulate_recording(n_trials=18, sfreq=4, seed=0)
    >>> filtered = filter_hr(haemo, duration=1)
    """
    check_flag("detect_onsets", detect_onsets)
    if detect_onsets and (events is not None or event_id is not None):
        raise ValueError("detect_onsets ignores the markers. Leave out events and event_id.")
    replay = Replay(raw, events, event_id, need_events=False)
    raw = replay.raw
    sfreq = replay.timeline.sfreq
    filtered = np.empty_like(replay.data)
    detected = []
    settings: dict[str, Any] = {"method": method, "q_over_r": q_over_r, "delay": delay, "tau": tau}
    settings |= {"amplitude": amplitude, "detect_onsets": detect_onsets}
    for samples, onsets, durations in replay.runs(duration):
        online = OnlineFilter(raw.info, duration=duration or BRIEF, short=short, **settings)
        if not detect_onsets:
            for onset, seconds in zip(onsets, durations, strict=True):
                online._stimulus.add(float(onset), float(seconds))
        # Unlike process, this keeps the predictions in bad spans.
        filtered[:, samples] = online._advance(replay.data[:, samples])
        detected += list(samples.start / sfreq + np.maximum(online.detected, 0))
    if method in PAPER_RATIOS and not detect_onsets:
        _warn_of_markers(replay.trials, duration)

    if (unknown := np.isnan(replay.data)).any():
        missing = ~np.isfinite(read_values(raw, replay.picks))
        filtered[missing | unknown.all(axis=1, keepdims=True)] = np.nan
    out = replace_channels(raw, replay.picks, filtered)
    if detect_onsets:
        logger.info(f"MACD detected {len(detected)} onsets.")
        out.annotations.append(np.array(detected) + raw.first_time, 0.0, DETECTED)
    return out


def frequency_response(
    sfreq: float,
    *,
    method: str = "augmented",
    q_over_r: float | None = None,
    tau: float = TAU,
    freqs: Floats | None = None,
) -> pd.DataFrame:
    """Return a filter's response to a sinusoid in the data, once it has settled.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.
    method, q_over_r, tau
        As in `filter_hr`.
    freqs : array, shape (n_freqs,) | None
        Frequencies in Hz. By default 200, evenly spaced in logarithm up to half of ``sfreq``.

    Returns
    -------
    pandas.DataFrame
        The columns ``frequency`` (Hz), ``gain`` (a ratio of amplitudes) and ``phase`` (degrees
        from -180 to 180; negative is late).
    """
    sfreq = check_number("sfreq", sfreq, 0, strict=True)
    freqs = np.geomspace(min(1e-3, sfreq / 200), sfreq / 2, 200) if freqs is None else freqs
    freqs = as_floats(freqs)
    if freqs.ndim != 1 or not ((freqs >= 0) & (freqs <= sfreq / 2)).all():
        raise ValueError(f"freqs must be a list of frequencies from 0 to {sfreq / 2:g} Hz.")
    model = design_filter(method, q_over_r, tau, sfreq)
    angles = 2 * np.pi * freqs / sfreq
    if isinstance(model, Discrete):
        gain = boynton.steady_response(model, angles)
    else:
        gain = sosfreqz(model, angles)[1]
    return pd.DataFrame({"frequency": freqs, "gain": abs(gain), "phase": np.angle(gain, deg=True)})


def design_filter(method: str, q_over_r: Any, tau: float, sfreq: float) -> Discrete | Floats:
    """Check the settings, and return the Kalman filter's model or a baseline's sections."""
    check_choice("method", method, CAUSAL_FILTERS)
    tau = check_number("tau (seconds)", tau, 0.1, 30)
    if method in PAPER_RATIOS:
        ratio = PAPER_RATIOS[method] if q_over_r is None else q_over_r
        return boynton.discretise(
            method, check_number("q_over_r", ratio, *RATIO_LIMITS), tau, sfreq
        )
    if q_over_r is not None:
        raise ValueError(f'The {method} filter has no Q/R. Leave it out, or use "augmented".')
    return design_baseline(method, sfreq)


def _fixed_gains(info: mne.Info, amplitude: float | None) -> Floats | None:
    if amplitude is None:
        return None
    kinds = np.array(info.get_channel_types(pick_fnirs(info, haemoglobin=True)))
    return check_number("amplitude", amplitude) * np.where(kinds == "hbo", 1.0, FIXED_HBR)


def _watched(info: mne.Info, short: Names) -> Mask:
    """Flag the channels in which onsets are looked for."""
    roles = find_roles(info, short, haemoglobin=True)
    watched = np.isin(np.arange(info["nchan"]), roles.long)
    watched &= (np.array(roles.types) == "hbo") & ~marked_bad(info)
    if not watched.any():
        raise ValueError(
            "detect_onsets needs a long HbO channel that is not marked bad. Check info['bads'], "
            "or name the short channels with short=[...]."
        )
    return watched


def _warn_of_markers(trials: Trials, duration: float | None) -> None:
    if not len(trials):
        warn(
            "No events, so the Kalman filter runs without a stimulus. Add annotations, pass "
            "events=, or let MACD find the onsets with detect_onsets=True."
        )
    elif duration is None and np.ptp(np.maximum(trials.median_durations(), BRIEF)) >= BRIEF:
        warn(
            "The conditions differ in duration, so the filter draws them differently whatever "
            "the data hold. To compare or decode them, set one for all with duration=."
        )


class Replay:
    """A recording as a live filter would see it: no sample is judged by those that follow.

    ``data`` holds the fNIRS channels ``picks``, with NaN where they are missing, bad or dead.
    """

    def __init__(self, raw: BaseRaw, events: Any, event_id: EventId, *, need_events: bool) -> None:
        recording = read_recording(raw, short=[], epochs=False)
        check_memory("Filtering", FILTERING_COPIES * recording.long.size, "Pick fewer channels.")
        self.raw, self.timeline = recording.inst, recording.timeline
        self.picks = recording.roles.long
        self.data = read_samples(self.raw, self.picks, dropouts=False)
        self.data[~recording.alive] = np.nan
        # A live filter cannot know that the data are about to end, nor restore a cropped marker
        # from later ones. So the markers are read on a timeline that reaches past both ends.
        end = self.timeline.n_times + round(RESPONSE_SECONDS * recording.sfreq)
        unbroken = Timeline(recording.sfreq, np.array([-1, end]), np.array([-1 / recording.sfreq]))
        self.trials = read_trials(self.raw, unbroken, events, event_id, required=need_events)

    def runs(self, duration: float | None) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield each run's samples, onsets from its start, and durations: ``duration`` if given."""
        durations = self.trials.duration
        if duration is not None:
            durations = np.full_like(durations, check_duration(duration))
        run_of = self.timeline.run_of(self.trials.sample)
        for k, samples in enumerate(self.timeline.runs()):
            onsets = self.trials.onset[run_of == k] - samples.start / self.timeline.sfreq
            # Of markers that coincide the longest comes first, whatever their labels.
            order = np.lexsort((-durations[run_of == k], onsets))
            yield samples, onsets[order], durations[run_of == k][order]
