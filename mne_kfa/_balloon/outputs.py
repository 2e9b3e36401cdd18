"""The Balloon model's Raw objects and tables."""

from functools import cache

import mne
import numpy as np
from mne.io import BaseRaw
from scipy.stats import norm, qmc

from .._arrays import Floats
from .estimate import ChannelFit
from .parameters import natural_slope, to_natural

STATES = ("s", "f", "v", "q")
ESTIMATES = ("estimate", "se", "ci_low", "ci_high", "contraction")


def on_times_of(raw: BaseRaw, info: mne.Info, data: Floats) -> BaseRaw:
    """Return other channels on the times and annotations of ``raw``."""
    out = mne.io.RawArray(data, info, raw.first_samp, verbose="error")
    out.set_meas_date(raw.info["meas_date"])
    # An annotation on some channels only cannot be carried to other channels.
    shared = [set(names) <= set(info.ch_names) for names in raw.annotations.ch_names]
    annotations = raw.annotations[np.array(shared, bool)]
    if annotations.orig_time is None:  # then MNE adds the first sample's time again
        annotations.onset = annotations.onset - raw.first_time
    return out.set_annotations(annotations, emit_warning=False)


def state_raws(raw: BaseRaw, names: list[str], bads: list[str], data: Floats) -> dict[str, BaseRaw]:
    """Return (n_names, 4, n_times) as a Raw of ``misc`` channels for each state."""
    info = mne.create_info(names, raw.info["sfreq"], "misc")
    info["bads"] = bads
    return {name: on_times_of(raw, info, data[:, i].copy()) for i, name in enumerate(STATES)}


def summarise(fit: ChannelFit) -> Floats:
    """Return a row of `ESTIMATES` for each of the model's parameters."""
    prior = fit.prior
    values, root, _, _ = fit.posterior
    sd = np.zeros(values.size)
    sd[prior.free] = np.linalg.norm(root, axis=1)
    # A step's effect is curved for epsilon in fNIRS, so the intervals are quantiles of steps.
    draws = prior.move(values, _normal_points(root.shape[1]) @ root.T)
    bounds = np.quantile(draws[:, : prior.n_model], [0.025, 0.975], axis=0).T
    rows = []
    for i, (name, _) in enumerate(prior.keys[: prior.n_model]):
        estimate = float(to_natural(name, values[i]))
        se = natural_slope(name, estimate) * sd[i] * prior.sd[i]
        contraction = max(0.0, 1 - sd[i] ** 2) if prior.free[i] else np.nan
        rows.append([estimate, se, *to_natural(name, bounds[i]), contraction])
    return np.array(rows)


def noise_levels(fit: ChannelFit) -> dict[str, float]:
    """Return the noise's parameters by name."""
    entries = list(zip(fit.prior.keys, fit.posterior.values, strict=True))[fit.prior.n_model :]
    return {
        name if series in ("", "bold") else f"{name}_{series}": float(to_natural(name, value))
        for (name, series), value in entries
    }


@cache
def _normal_points(n: int) -> Floats:
    """Return 4096 evenly spread points of a standard normal, the same every time."""
    return norm.ppf(qmc.Sobol(n, scramble=False).random_base2(12) + 2.0**-13)
