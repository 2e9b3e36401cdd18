"""Physiological regression on a stream."""

import mne
import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, Mask, compiled
from .._recording.channels import (
    Names,
    chromas,
    explain_no_short,
    find_roles,
    marked_bad,
    require_long,
)
from .._recording.checks import check_choice, check_names, listing, warn
from .._recording.samples import HELD_SAMPLES, HELD_SECONDS
from .._settings import BRIEF
from .boynton import Stimulus
from .couplings import Couplings
from .intensity import Origin
from .scalp import ShortRepair, Tracker
from .stream import Processor

MOST_SHORT = 32  # the nearest short channels that a long one is regressed on; cost is its square
BLOCK_SAMPLES = 4096  # samples worked on at once, which bounds the memory that a long chunk takes
UNNAMED = "task"  # the condition's name if none is given
HBR_WEIGHT = 1e-6  # HbO and HbR can cancel in a mean, so HbR counts only while no HbO is usable


class OnlineRegressor(Processor):
    """Remove scalp physiology from the long channels as the samples arrive.

    A forward extended Kalman filter tracks the oscillations of the short channels, and a Kalman
    filter learns each long channel's couplings to them and to the short channels themselves.
    There is no calibration: removal begins after 5 s and has settled after about two minutes.
    Memory does not grow with time. See :doc:`/methods/realtime`.

    Parameters
    ----------
    info : mne.Info
        The channels of the chunks: haemoglobin, optical density, or light intensity, which comes
        out as haemoglobin. Only the long channels are cleaned. Short pairs in ``info["bads"]`` are
        not used.
    ppf : float | tuple of float
        For light intensity, the partial pathlength factor, or one for each wavelength.
    conditions : str | list of str | None
        The conditions that `mark` may announce. By default there is one, named ``"task"``.
    duration : float
        The seconds that a stimulus lasts, if `mark` is given none. Less than 1 s counts as 1 s.
    short : list of str | None
        The short channels or pairs. By default, those under 15 mm.

    Examples
    --------
    >>> haemo, truth = simulate_recording(n_trials=18, sfreq=4, seed=0)
    >>> regressor = OnlineRegressor(haemo.info)
    >>> for start in range(0, 400, 4):
    ...     clean = regressor.process(haemo.get_data(start=start, stop=start + 4))
    """

    def __init__(
        self,
        info: mne.Info,
        *,
        ppf: float | tuple[float, ...] = 6.0,
        conditions: Names = None,
        duration: float = BRIEF,
        short: Names = None,
    ) -> None:
        super().__init__(info, duration, ppf)
        info = self._info
        conditions = [UNNAMED] if conditions is None else check_names("conditions", conditions)
        if not conditions:
            raise ValueError("conditions is empty. Name some, or leave it out.")
        self._stimuli = {name: Stimulus(self._sfreq) for name in conditions}
        long, usable = _choose_channels(info, short)
        # Rows of the fNIRS channels, which are all that _advance is given.
        self._long = np.searchsorted(self._fnirs, long)
        self._short = np.searchsorted(self._fnirs, usable)
        self._names = np.array(info.ch_names)[self._fnirs]
        self._chromas = np.array(chromas(info))[self._fnirs]
        self._bad = marked_bad(info)[self._fnirs]

        shares = np.where(self._chromas[self._short] == "hbr", HBR_WEIGHT, 1.0)
        self._repair = ShortRepair(self._sfreq, shares)
        self._tracker = Tracker(self._sfreq, info["lowpass"] or np.inf)
        counts = usable.size, 1 + self._tracker.n_outputs, len(self._stimuli)
        self._couplings = Couplings(self._sfreq, _nearest(info, long, usable), *counts)
        self._origin = Origin(long.size)
        self._last, self._n_still = np.zeros((2, self._fnirs.size))
        self._reported = np.zeros(self._fnirs.size, bool)

    def mark(
        self,
        onset: float | None = None,
        *,
        condition: str | None = None,
        duration: float | None = None,
        timestamp: float | None = None,
    ) -> None:
        """Announce a stimulus, whose response is then estimated together with the couplings.

        That keeps a scalp signal which follows the task from taking the response with it.

        Parameters
        ----------
        onset, duration, timestamp
            As in `OnlineFilter.mark`, with a delay of 2 s and the regressor's ``duration``.
        condition : str | None
            One of ``conditions``. It may be left out if there is only one.
        """
        if condition is None and len(self._stimuli) != 1:
            raise ValueError(f"Say with condition= which of {listing(self._stimuli)} this is.")
        name = next(iter(self._stimuli)) if condition is None else condition
        stimulus = self._stimuli[check_choice("condition", name, self._stimuli)]
        stimulus.add(*self._check_marker(onset, timestamp, duration, stimulus.delay))

    def to_dataframe(self) -> pd.DataFrame:
        """Return the response amplitudes as they stand.

        Returns
        -------
        pandas.DataFrame
            A row for each long channel and condition, with ``ch_name``, ``Chroma``,
            ``Condition``, ``theta``, its standard error ``se``, and their ratio ``t``. ``theta``
            is the peak of Boynton's response to a trial of the mean duration, in the data's
            units. It is NaN until a response has begun. ``bad`` says whether the channel or its
            partner is in ``info["bads"]``.
        """
        gains, errors = self._couplings.responses()
        peaks = np.array([stimulus.mean_peak() for stimulus in self._stimuli.values()])
        theta, se = gains * peaks, errors * peaks
        return pd.DataFrame(
            {
                "ch_name": np.repeat(self._names[self._long], peaks.size),
                "Chroma": np.repeat(self._chromas[self._long], peaks.size),
                "Condition": np.tile(list(self._stimuli), self._long.size),
                "theta": theta.ravel(),
                "se": se.ravel(),
                "t": np.ravel(theta / se),
                "bad": np.repeat(self._bad[self._long], peaks.size),
            }
        )

    def _advance(self, data: Floats) -> Floats:
        for start in range(0, data.shape[1], BLOCK_SAMPLES):
            block = data[:, start : start + BLOCK_SAMPLES]
            live = self._without_dropouts(block)
            shorts, mean, known = self._repair.advance(live[self._short])
            responses = [
                stimulus.respond(self._n_seen + start, block.shape[1])
                for stimulus in self._stimuli.values()
            ]
            oscillators = self._tracker.advance(np.where(known, mean, np.nan))
            regressors = np.vstack([shorts, mean, oscillators, *responses])
            long = self._origin.subtract(live[self._long])
            scalp = self._couplings.advance(long, regressors, known)
            block[self._long] -= np.where(np.isnan(long), 0.0, scalp)
        return data

    def _without_dropouts(self, data: Floats) -> Floats:
        """Return a copy with NaN wherever a channel has been stuck for long; warn of each once."""
        live = data.copy()
        limit = max(HELD_SECONDS * self._sfreq, HELD_SAMPLES)
        dead = _blank_stuck(live, limit, self._last, self._n_still) & ~self._reported
        if dead.any():
            self._reported |= dead
            warn(
                f"Flat or NaN for {limit / self._sfreq:.0f} s, and left out of the regression "
                f"while that lasts: {listing(self._names[dead], 200)}."
            )
        return live


def _choose_channels(info: mne.Info, short: Names) -> tuple[Ints, Ints]:
    """Return the long channels, and the good short ones by name, so that order changes nothing."""
    roles = find_roles(info, short)
    require_long(info, roles)
    if roles.common:
        raise ValueError(
            f'short="{short}" works only offline, in regress_physiology. Name the short '
            "channels, or use OnlineFilter alone, which works without them."
        )
    usable = roles.short[~marked_bad(info)[roles.short]]
    if not usable.size:
        raise ValueError(
            f"{explain_no_short(info, roles)} Name usable ones with short=[...], or use "
            "OnlineFilter alone, which works without them."
        )
    return roles.long, usable[np.argsort(np.array(info.ch_names)[usable])]


@compiled
def _blank_stuck(data: Floats, limit: float, last: Floats, n_still: Floats) -> Mask:
    """Set NaN where a channel has not moved for ``limit`` samples, and flag those channels."""
    stuck = np.zeros(len(data), np.bool_)
    for i in range(len(data)):
        for k in range(data.shape[1]):
            if np.isnan(data[i, k]) or data[i, k] == last[i]:
                n_still[i] += 1
            else:
                last[i] = data[i, k]
                n_still[i] = 0
            if n_still[i] >= limit:
                data[i, k] = np.nan
                stuck[i] = True
    return stuck


def _nearest(info: mne.Info, long: Ints, short: Ints) -> Ints:
    """Return the rows of ``short`` nearest to each long channel; without positions, the first."""
    places = np.array([channel["loc"][3:9] for channel in info["chs"]])
    middles = (places[:, :3] + places[:, 3:]) / 2
    apart = np.linalg.norm(middles[long, None] - middles[short], axis=2)
    return np.sort(np.argsort(apart, axis=1, kind="stable")[:, :MOST_SHORT], axis=1)
