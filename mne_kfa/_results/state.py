"""Everything that a fit consists of, as plain data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import mne
import pandas as pd

from .._arrays import Floats, Ints
from .._response.design.curves import Curves

T = TypeVar("T")


@dataclass(frozen=True)
class ChannelFits:
    """Arrays whose first axis is the long channel; NaN for a channel without a result.

    Weights refer to each condition's `Curves`. Amplitudes are in the data's units.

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
        These and the next are None in a fit by release 0.1.0.
    estimate_covariance : array, shape (n, n_conditions, n_curves, n_conditions, n_curves), or None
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
    estimate_covariance: Floats | None = None


class TrialFits(NamedTuple):
    """How single trials differ from their condition's mean, in the manner of `ChannelFits`.

    Attributes
    ----------
    modes : array, shape (n, n_conditions, 2, n_curves)
        The weights of a change in a trial's size, and in its timing.
    departures : array, shape (n, n_trials, 2)
        How much of each mode a trial has.
    """

    modes: Floats
    departures: Floats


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
    curves : list of Curves
    channels : ChannelFits
    single_trials : Deferred
    scalp_p : array, shape (n_conditions,)
        The p-value of a response in the short channels; 1 without any.
    events : array, shape (n_trials, 3)
    condition, duration, coverage : array, shape (n_trials,)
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
    curves: list[Curves]
    channels: ChannelFits
    single_trials: Deferred[TrialFits]
    scalp_p: Floats
    events: Ints
    condition: Ints
    duration: Floats
    coverage: Floats
    metadata: pd.DataFrame
    notes: list[str]
    options: dict[str, Any]
    version: str

    @property
    def effects(self) -> list[str]:
        """The names along the arrays' axis of conditions."""
        return list(self.event_id)
