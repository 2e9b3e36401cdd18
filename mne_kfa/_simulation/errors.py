"""The error measures of Ambrosin (2013), equations 6.1 to 6.4."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from mne import Evoked

from .._arrays import Floats
from .._recording.channels import chromas
from .._recording.checks import check_number, check_type, listing
from .truth import GroundTruth

Evokeds: TypeAlias = Evoked | Mapping[str, Evoked]

SAME_TIME = 1e-6  # s; times that differ by less are the same


def response_errors(
    estimate: Evokeds, truth: GroundTruth | Evokeds, *, tmax: float | None = None
) -> pd.DataFrame:
    """Measure how far estimated responses lie from the true ones.

    See :doc:`/methods/simulation`.

    Parameters
    ----------
    estimate : mne.Evoked | dict of mne.Evoked
        The estimate for each condition of ``truth``. Each of its channels is scored.
    truth : GroundTruth | mne.Evoked | dict of mne.Evoked
        The true responses. They are interpolated if their sampling rate differs.
    tmax : float | None
        Errors are taken from the onset to this time in seconds; Ambrosin (2013) uses 12.
        By default, for as long as both last.

    Returns
    -------
    errors : pandas.DataFrame
        A row for each ``Condition`` and ``ch_name``, with its ``Chroma``, and:

        - ``responding``: whether the true response is anything but zero;
        - ``E``: the squared error as a percentage of the true response's energy;
        - ``amplitude_error``, ``latency_error``: the absolute error of the peak, in per cent;
        - ``rmse``: the root mean square error, in the data's units.

        The percentages are NaN where nothing responds, and all four are NaN for a dead channel.

    Notes
    -----
    The true peak is the largest deflection. The estimate's is its extreme in that direction:
    the maximum for a usual HbO response and the minimum for HbR.

    Examples
    --------
    >>> haemo, truth = simulate_recording(n_trials=18, sfreq=4, seed=0)
    >>> errors = response_errors(fit_hr(haemo).to_evokeds(), truth)
    """
    true = _as_dict("truth", truth.evokeds if isinstance(truth, GroundTruth) else truth)
    found = _as_dict("estimate", estimate)
    if isinstance(estimate, Evoked) and len(true) == 1:
        found = dict.fromkeys(true, estimate)
    if missing := [name for name in true if name not in found]:
        raise ValueError(
            f"There is no estimate for {listing(missing)}, only for {listing(found)}. Pass a dict "
            "with each condition of the truth, or pick from truth.evokeds."
        )
    tables = [_score(name, found[name], true[name], tmax) for name in true]
    return pd.concat(tables, ignore_index=True)


def relative_error(estimate: Floats, true: Floats) -> Floats:
    """Return E in per cent along the last axis (equation 6.1); NaN where the truth is zero."""
    return _percent(np.sum((true - estimate) ** 2, axis=-1), np.sum(true**2, axis=-1))


def _percent(error: Floats, size: Floats) -> Floats:
    return 100 * np.abs(error) / np.where(size != 0, np.abs(size), np.nan)


def _as_dict(name: str, evokeds: Evokeds) -> Mapping[str, Evoked]:
    if isinstance(evokeds, Evoked):
        return {evokeds.comment: evokeds}
    check_type(name, evokeds, Mapping, "an Evoked or a dict of them")
    for evoked in evokeds.values():
        check_type(f"Each value of {name}", evoked, Evoked, "an Evoked")
    if not evokeds:
        raise ValueError(f"{name} is empty. Pass an Evoked for each condition.")
    return evokeds


def _score(condition: str, estimate: Evoked, truth: Evoked, tmax: float | None) -> pd.DataFrame:
    rows = dict(zip(truth.ch_names, truth.data, strict=True))
    if unknown := [name for name in estimate.ch_names if name not in rows]:
        raise ValueError(
            f"The truth has no {listing(unknown, 5)}. Pick the estimate's long channels, and keep "
            "both as haemoglobin or both as optical density."
        )
    slack = 0.5 / estimate.info["sfreq"]
    end = min(estimate.times[-1], truth.times[-1])
    if tmax is not None:
        end = check_number("tmax (within both responses)", tmax, 0, end + 2 * slack, strict=True)
    first = max(0, truth.times[0]) - SAME_TIME
    last = min(end + slack, truth.times[-1] + SAME_TIME)
    inside = (estimate.times >= first) & (estimate.times <= last)
    if inside.sum() < 2:
        raise ValueError("The estimate and the truth share no time after the onset. Check tmin.")
    times = estimate.times[inside]
    found = estimate.data[:, inside]
    true = np.array([np.interp(times, truth.times, rows[name]) for name in estimate.ch_names])

    at_true = np.abs(true).argmax(axis=1)
    peak = true[np.arange(len(true)), at_true]
    upright = np.sign(peak)[:, None] * found
    scored = (peak != 0) & np.isfinite(found).all(axis=1)
    lateness = np.where(scored, times[upright.argmax(axis=1)] - times[at_true], np.nan)
    return pd.DataFrame(
        {
            "Condition": condition,
            "ch_name": estimate.ch_names,
            "Chroma": chromas(estimate.info),
            "responding": peak != 0,
            "E": relative_error(found, true),
            "amplitude_error": _percent(upright.max(axis=1) - np.abs(peak), peak),
            "latency_error": _percent(lateness, times[at_true]),
            "rmse": np.sqrt(np.mean((true - found) ** 2, axis=1)),
        }
    )
