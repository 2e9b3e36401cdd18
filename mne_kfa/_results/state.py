"""Everything that a fit consists of, as plain data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import mne
import numpy as np
import pandas as pd

from .._arrays import Floats, Ints
from .._recording.trials import USABLE
from .._response.curves import Curves

T = TypeVar("T")


@dataclass(frozen=True)
class ChannelFits:
    """Arrays whose first axis is the long channel; NaN for a channel without a result.

    Slopes count as conditions here. Weights refer to each one's `Curves`.
    Amplitudes are in the data's units.

    Attributes
    ----------
    mean, covariance : array, shape (n, n_conditions, n_curves[, n_curves])
        The posterior of the mean responses' weights.
    score, information : array, shape (n, n_conditions, n_curves[, n_curves])
        Their log-likelihood, without the prior: ``score @ w - w @ information @ w / 2``.
    theta, theta_covariance : array, shape (n, n_conditions[, n_conditions])
        Unshrunk peak amplitudes.
    df : array, shape (n,)
    p_any_shape, scalp_theta : array, shape (n, n_conditions)
    physiology_share : array, shape (n,)
    noise_patterns : array, shape (n, any)
        Unit rows whose dot products are the correlations between channels' errors in ``theta``.
    shape, estimate : array, shape (n, n_conditions, n_curves), or None
        The weights of the shape that ``theta`` is measured along, and of the unshrunk response.
        These and the rest are None in a fit by release 0.1.0.
    estimate_blocks : array, shape (n, n_conditions, n_curves, n_curves)
        The covariance that the noise gives each condition's ``estimate``.
    estimate_covariance : array, shape (n or 1, n_conditions, n_curves, n_conditions, n_curves)
        The same between conditions, or with many of them a typical channel's, at any scale.
    added_covariance : array, shape (n, n_conditions, n_conditions)
        What trials and the scalp add to that, along ``shape``.
    """

    mean: Floats
    covariance: Floats
    score: Floats
    information: Floats
    theta: Floats
    theta_covariance: Floats
    df: Floats
    p_any_shape: Floats
    scalp_theta: Floats
    physiology_share: Floats
    noise_patterns: Floats
    shape: Floats | None = None
    estimate: Floats | None = None
    estimate_blocks: Floats | None = None
    estimate_covariance: Floats | None = None
    added_covariance: Floats | None = None


class TrialFits(NamedTuple):
    """How single trials differ from their condition's mean, in the manner of `ChannelFits`.

    Attributes
    ----------
    modes : array, shape (n, n_conditions, 2, n_curves)
        The weights of a change in a trial's size, and in its timing.
    departures : array, shape (n, n_trials, 2)
        How much of each mode a trial has.
    amplitudes : array, shape (n, n_trials, 6), or None
        A trial's measured amplitude and its variance, the smoothed one and its variance, the
        trend, and the variance that a condition's trials share. Slopes' parts are left out.
    """

    modes: Floats
    departures: Floats
    amplitudes: Floats | None = None


class Signals(NamedTuple):
    """The fit on its working grid: data = coefficients @ design.T + residuals.

    Attributes
    ----------
    times, run : array, shape (n_points,)
    data : array, shape (n, n_points)
    design : array, shape (n_points, n_columns)
    coefficients : array, shape (n, n_columns)
    names : list of str
    n_responses : int
        How many of the columns, the first, are responses'. The rest are physiology.
    heart_rate : array, shape (n_points,), or None
        In beats a minute; NaN where the pulse was lost.
    """

    times: Floats
    run: Ints
    data: Floats
    design: Floats
    coefficients: Floats
    names: list[str]
    n_responses: int
    heart_rate: Floats | None = None


class TrialCount(NamedTuple):
    """How many of a condition's trials were marked, were rejected, and were kept and had data."""

    marked: int
    rejected: int
    usable: int


class Deferred(Generic[T]):
    """A part of a fit that is computed when first needed, since tables and groups do without it."""

    def __init__(self, source: T | Callable[[], T]) -> None:
        self._source = source

    def get(self) -> T:
        """Return it, and let go of what it was computed from."""
        source = self._source
        values = self._source = source() if callable(source) else source
        return values


@dataclass(frozen=True)
class FitState:
    """A fit of one recording.

    Attributes
    ----------
    info : mne.Info
        The long channels.
    times : array, shape (n_times,)
    event_id : dict
        Each condition's event code, in the order of the arrays.
    slopes : dict
        Each slope's condition, as an index. In the arrays they follow the conditions. A continuous
        signal is a slope without a condition or trials, and has its own index.
    rejected : dict
        How many trials each condition lost, even if that was all. The arrays hold the kept ones.
    curves : list of Curves
    lasting : array, shape (n_conditions,)
        The stimuli's durations as modelled, which exceed the curves' where markers were too brief.
    channels : ChannelFits
    single_trials, signals : Deferred
    scalp_p : array, shape (n_conditions,)
        The p-value of a response in the short channels; 1 without any.
    events : array, shape (n_trials, 3)
    condition, onset, duration, coverage : array, shape (n_trials,)
    modulators : array, shape (n_trials, n_slopes)
        The centred values.
    metadata : DataFrame
    notes : list of str
    options : dict
        The arguments that shaped the fit, as JSON's types.
    version : str
        The release of this package that made it.
    """

    info: mne.Info
    times: Floats
    event_id: dict[str, int]
    slopes: dict[str, int]
    rejected: dict[str, int]
    curves: list[Curves]
    lasting: Floats
    channels: ChannelFits
    single_trials: Deferred[TrialFits]
    signals: Deferred[Signals] | None
    scalp_p: Floats
    events: Ints
    condition: Ints
    duration: Floats
    onset: Floats
    coverage: Floats
    modulators: Floats
    metadata: pd.DataFrame
    notes: list[str]
    options: dict[str, Any]
    version: str

    @property
    def effects(self) -> list[str]:
        """The names along the arrays' axis of conditions."""
        return [*self.event_id, *self.slopes]

    @property
    def parents(self) -> Ints:
        """The condition that each of those belongs to."""
        return np.array([*range(len(self.event_id)), *self.slopes.values()], np.int64)

    @property
    def usable_trials(self) -> Ints:
        """How many of each one's trials had usable data."""
        usable = self.condition[self.coverage >= USABLE]
        return np.bincount(usable, minlength=len(self.effects))[self.parents]

    @property
    def trial_counts(self) -> dict[str, TrialCount]:
        """The trials of each condition, and of any whose trials were all rejected."""
        counts = {name: TrialCount(n, n, 0) for name, n in self.rejected.items()}
        each = zip(self.event_id, np.bincount(self.condition), self.usable_trials, strict=False)
        for name, kept, usable in each:
            lost = self.rejected.get(name, 0)
            counts[name] = TrialCount(int(kept) + lost, lost, int(usable))
        return {name: counts[name] for name in [*self.event_id, *self.rejected]}

    def require_trials(self) -> None:
        """Refuse a fit that has only continuous signals."""
        if not self.event_id:
            raise ValueError("This fit has only continuous signals, and so no single trials.")

    def too_old(self, what: str) -> ValueError:
        """Return the error for a fit from a release that did not keep something."""
        return ValueError(
            f"This fit was made by release {self.version}, which did not keep {what}. Fit the "
            "recording again."
        )
