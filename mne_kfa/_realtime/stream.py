"""What the streaming classes share: checking chunks, the clock, and the hook for mne-lsl."""

from abc import ABC, abstractmethod
from typing import Any

import mne
import numpy as np

from .._arrays import Floats, Ints
from .._recording.channels import CONVERTED, pick_fnirs
from .._recording.checks import MAX_HOURS, check_number, check_type, warn
from .._recording.trials import check_duration
from .intensity import BeerLambert

LATE_STAMP = 0.25  # s by which a timestamp may be late without any sample being lost
LATE_STAMP_SAMPLES = 0.75  # the same in samples: half of one, with a margin. The longer counts.
NOTABLE = 1.0  # s; each gap this long gets a warning, and of the shorter ones only the first
LONGEST_GAP = 600.0  # s that are bridged; by then every filter has forgotten what went before
HARMLESS_LATENESS = 1.0  # s of a response that may pass unannounced; it has barely begun by then
LEAP = 300.0  # s past the present and every earlier marker, from which an onset may be a timestamp
OTHER_CLOCK = 10.0  # s from the latest sample, beyond which a marker's timestamp is suspect
RECENT = 3.0  # s from the latest timestamp, within which an onset is surely one too


class StreamClock:
    """Finds lost samples from the timestamps.

    ``origin`` is the timestamp of time 0, once there is one.
    """

    def __init__(self, sfreq: float) -> None:
        self.origin: float | None = None
        self._sfreq = sfreq
        self._warned = False

    def place(self, timestamps: Floats, n_seen: int) -> Ints:
        """Return each sample's place in its chunk, leaving room for those that were lost."""
        places = np.arange(len(timestamps))
        tolerance = max(LATE_STAMP, LATE_STAMP_SAMPLES / self._sfreq)
        n_lost = 0
        for k, stamp in enumerate(timestamps.tolist()):
            time = (n_seen + k + n_lost) / self._sfreq
            if self.origin is None and np.isfinite(stamp):
                self.origin = stamp - time
            lag = stamp - time - (self.origin or 0.0)
            if tolerance < lag <= LONGEST_GAP:
                n_lost += round(lag * self._sfreq)
                self._note(lag, f"skip {lag:.2f} s at {time:.1f} s, which counts as missing")
            elif np.isfinite(lag) and (lag > LONGEST_GAP or -lag > max(tolerance, NOTABLE)):
                self.origin = stamp - time
                self._note(
                    lag,
                    f"are {abs(lag):.1f} s {'ahead of' if lag > 0 else 'behind'} its samples at "
                    f"{time:.1f} s. The samples were taken as unbroken; check the stream's rate",
                )
            places[k] += n_lost
        return places

    def _note(self, lag: float, what: str) -> None:
        if lag >= NOTABLE or not self._warned:
            warn(f"The stream's timestamps {what}.")
        self._warned = True


class Processor(ABC):
    """Something that takes a recording's samples in order, a chunk at a time."""

    def __init__(self, info: mne.Info, duration: float, ppf: float | tuple[float, ...]) -> None:
        check_type("info", info, mne.Info, "an mne.Info, such as raw.info or stream.info")
        self._sfreq = check_number("The sampling rate", info["sfreq"], 0, strict=True)
        self._ch_names = list(info.ch_names)
        self._info = info.copy()
        self._conversion = None
        types = set(info.get_channel_types())
        if "fnirs_cw_amplitude" in types and types.isdisjoint(CONVERTED):
            self._conversion = BeerLambert(info, ppf)
            self._info = self._conversion.info
            # mne-lsl shows every callback the stream's own names, also one that comes after this.
            self._info["temp"] = self._ch_names
        self._fnirs: Ints = pick_fnirs(self._info)
        self._duration = check_duration(duration)
        self._n_seen = 0
        self._clock = StreamClock(self._sfreq)
        self._latest_onset = 0.0

    @property
    def info(self) -> mne.Info:
        """The channels of the output: those of the input, with haemoglobin for light intensity.

        Build a regressor or filter that takes this one's output from it.
        """
        return self._info.copy()

    @property
    def time(self) -> float:
        """The time of the next sample, in seconds from the first."""
        return self._n_seen / self._sfreq

    def process(self, chunk: Floats) -> Floats:
        """Process the next samples.

        Parameters
        ----------
        chunk : array, shape (n_channels, n_times)
            Every channel of the input, in its order. NaN marks a missing sample.

        Returns
        -------
        array, shape (n_channels, n_times)
            A new array, with the channels of `info`. It depends neither on later samples nor on
            where the chunks were cut, and a sample that was missing stays so.
        """
        out = np.asarray(chunk)
        if out.dtype.kind not in "fiu":
            raise TypeError(f"chunk must be an array of real numbers, not of {out.dtype}.")
        if out.ndim != 2 or len(out) != len(self._ch_names):
            raise ValueError(
                f"chunk must have the shape ({len(self._ch_names)} channels, n_times), not "
                f"{out.shape}. Pass every channel of info, bad ones too (in mne-lsl, "
                "get_data(exclude=())), and one sample as a column."
            )
        out = out.astype(np.float64, order="C")
        if self._conversion:
            self._conversion.convert(out)
        data = out[self._fnirs]
        missing = ~np.isfinite(data)
        data[missing] = np.nan
        out[self._fnirs] = np.where(missing, np.nan, self._advance(data))
        self._n_seen += out.shape[1]
        return out

    def callback(self, data: Floats, timestamps: Floats, info: mne.Info) -> tuple[Floats, Floats]:
        """Process the samples of an mne-lsl stream: pass this method to its ``add_callback``.

        Parameters
        ----------
        data : array, shape (n_times, n_channels)
            The new samples.
        timestamps : array, shape (n_times,)
            Their times on the stream's clock. Where they skip, the lost samples count as missing,
            with a warning, so that `time` and the markers stay in step.
        info : mne.Info
            The stream's channels.

        Returns
        -------
        data, timestamps : array
            The processed samples, and the same times.
        """
        if info.ch_names not in (self._ch_names, self._info.get("temp")):
            raise ValueError(
                f"The stream's channels are not those that this {type(self).__name__} was built "
                "for. Pick the channels first, then build it from stream.info."
            )
        if self._conversion and data.dtype.kind != "f":
            raise TypeError(
                "This stream holds whole numbers, so its buffer would round haemoglobin to zero. "
                "Pass its new samples to process, in place of adding a callback."
            )
        if np.shape(timestamps) != (len(data),):
            raise ValueError(f"timestamps must have a value for each of the {len(data)} samples.")
        places = self._clock.place(np.asarray(timestamps, float), self._n_seen)
        if not places.size or places[-1] < places.size:
            return self.process(data.T).T, timestamps
        whole = np.full((data.shape[1], places[-1] + 1), np.nan)
        whole[:, places] = data.T
        return self.process(whole)[:, places].T, timestamps

    def _check_marker(
        self, onset: Any, timestamp: Any, duration: Any, delay: float
    ) -> tuple[float, float]:
        """Return a marker's onset and duration. Each argument may be None for its default."""
        if timestamp is not None:
            onset = self._from_timestamp(timestamp, onset)
        elif onset is None:
            onset = self.time
        else:
            onset = self._recognise(check_number("onset (seconds from the first sample)", onset))
        latest = self.time + 3600 * MAX_HOURS
        onset = check_number("onset (seconds from the first sample)", onset, high=latest)
        suspect = timestamp is not None and self.time - onset > OTHER_CLOCK  # and warned of
        if self.time - max(onset + delay, 0) > HARMLESS_LATENESS and not suspect:
            warn(
                f"A marker came more than {delay:g} s after its onset, so its response's start "
                "was taken for noise and the estimates are biased. Mark each trial as it begins."
            )
        self._latest_onset = max(self._latest_onset, onset)
        return onset, self._duration if duration is None else check_duration(duration)

    def _from_timestamp(self, timestamp: Any, onset: Any) -> float:
        if onset is not None:
            raise ValueError("A marker has either an onset or a timestamp. Give only one.")
        if self._clock.origin is None:
            raise ValueError(
                "No sample has come through callback yet, so a timestamp cannot be placed. Mark "
                "after the first chunk, or give the onset in seconds from the first sample."
            )
        onset = check_number("timestamp (seconds)", timestamp) - self._clock.origin
        if abs(lead := onset - self.time) > OTHER_CLOCK:
            message = (
                f"A marker's timestamp is {abs(lead):,.0f} s {'after' if lead > 0 else 'before'} "
                "the latest sample's, so it is probably from another clock, and its response will "
                'be missed. Connect both streams with processing_flags=["clocksync"], or call '
                "mark() without a time as each trial begins."
            )
            if lead > 3600 * MAX_HOURS:
                raise ValueError(message)
            warn(message)
        return onset

    def _recognise(self, onset: float) -> float:
        """Return an onset, converted if it can only be a timestamp; warn if it may be one."""
        origin = self._clock.origin or 0.0
        leaps = onset - max(self.time, self._latest_onset) > LEAP
        from_now = abs(onset - origin - self.time)
        if leaps and from_now < min(LEAP, onset - self.time):
            warn(
                "A marker's onset is a time on the stream's clock, and was taken as one. Pass it "
                "as timestamp= to say so."
            )
            return onset - origin
        if leaps or onset < -LEAP or (abs(origin) > 2 * RECENT and from_now < RECENT):
            warn(
                f"A marker's onset is {onset:.1f} s, and the samples are at {self.time:.1f} s. "
                "Onsets count from the first sample: pass a time on the stream's clock as "
                "timestamp=."
            )
        return onset

    @abstractmethod
    def _advance(self, data: Floats) -> Floats:
        """Return the processed fNIRS channels. ``data`` may be overwritten."""
