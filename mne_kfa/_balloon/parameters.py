"""The parameters: their names, typical values, priors, and the scales on which they are free."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from .._arrays import Floats, Mask
from .._recording.checks import check_number, check_type, listing

# Nepomuceno (2017), table 2.1, with the two time constants put right. Times are in seconds.
TYPICAL = {"tau_s": 1.54, "tau_f": 2.46, "tau_0": 0.98, "E0": 0.34, "epsilon": 0.54}
SCALE_NAMES = ("scale_hbt", "scale_hbr")
SERIES = {"bold": ("bold",), "haemo": ("hbo", "hbr")}

# Prior SDs on the free scale. Two SDs span a factor of 2.2 in tau_s and tau_f and of 2.7 in tau_0,
# 0.13 to 0.63 in E0, and a factor of 20 in a scale.
PRIOR_SD = {"tau_s": 0.4, "tau_f": 0.4, "tau_0": 0.5, "E0": 0.6, "epsilon": 1.0, "scale": 1.5}
# Centres and SDs for fNIRS, whose responses to finger tapping are slower than the above allow.
SLOWER = {"tau_f": (TYPICAL["tau_f"], 0.7), "tau_0": (2.0, 0.8)}
WIDEST_PRIOR = 10.0  # times the default SD: as good as flat, and still a usable unit of steps
VOLUME_SD = 0.05  # the swing in v that an fNIRS signal's own SD is first taken to stand for
REDUCED_SHARE = 1 / 3  # of total haemoglobin at rest
NEURAL_NOISE = 0.01  # s^-1.5, which alone moves BOLD by about 0.05 %
NOISE_SD = 3.0  # prior SD of the logarithm of a noise level: next to no opinion
NOISE_SHARE = 0.3  # of a series' SD: the first guess at each of its three noise levels
COLOURED_SECONDS = 4.0  # first guess at the memory of the coloured noise
COLOURED_SECONDS_SD = 1.5  # prior SD of its logarithm
DRIFT_SECONDS = 100.0  # drift is sized by how far it departs from a straight line in this time

_RANGES = {"E0": (0.01, 0.99), "epsilon": (-math.inf, math.inf), "neural_noise": (0.0, 10.0)}
_RANGES |= dict.fromkeys(("tau_s", "tau_f", "tau_0"), (0.05, 100.0))
_RANGES |= dict.fromkeys(SCALE_NAMES, (0.0, math.inf))

# To the free scale and back. Every other parameter is positive, and free as its logarithm.
_LINKS: dict[str, Any] = {
    "epsilon": (np.asarray, np.asarray),
    "E0": (logit, expit),
    "white_correlation": (np.arctanh, np.tanh),
    "slow_correlation": (np.arctanh, np.tanh),
}

Key = tuple[str, str]  # a parameter's name, and its condition or series ("" if it has none)
Choice = tuple[float, float]  # a user's centre and SD, in natural units; an SD of zero fixes it
NEURAL: Key = ("neural_noise", "")


def model_keys(signal: str, conditions: Sequence[str]) -> list[Key]:
    """Return the model's parameters in the order that the compiled equations take them."""
    shared = ["tau_s", "tau_f", "tau_0", "E0", *(SCALE_NAMES if signal == "haemo" else ())]
    return [(name, "") for name in shared] + [("epsilon", name) for name in conditions]


def to_free(name: str, value: Any) -> Any:
    """Map a value to the scale on which any number is allowed."""
    with np.errstate(divide="ignore"):
        return _LINKS.get(name, (np.log, np.exp))[0](value)


def to_natural(name: str, free: Any) -> Any:
    """Undo `to_free`."""
    return _LINKS.get(name, (np.log, np.exp))[1](free)


def natural_slope(name: str, value: float) -> float:
    """Return the change in a model parameter per unit of its free scale."""
    if name == "epsilon":
        return 1.0
    return value * (1 - value) if name == "E0" else value


@dataclass(frozen=True)
class Prior:
    """Independent Gaussians on the free scales: the model's parameters, then the noise's.

    An SD of zero fixes a parameter.
    """

    keys: list[Key]
    mean: Floats
    sd: Floats
    n_model: int

    @property
    def free(self) -> Mask:
        """Which parameters are estimated."""
        return self.sd > 0

    def move(self, values: Floats, step: Floats) -> Floats:
        """Add a step, or a stack of steps, given in prior SDs of the free parameters.

        fNIRS tells epsilon times the scale far better than either. So epsilon follows the curve on
        which that product changes linearly: the same step to first order, but it stays on the
        likelihood's ridge.
        """
        change = np.zeros((*step.shape[:-1], values.size))
        change[..., self.free] = step * self.sd[self.free]
        moved = values + change
        epsilons, rescale = self._epsilons(change)
        moved[..., epsilons] += values[epsilons] * rescale
        moved[..., epsilons] *= np.exp(-rescale)
        return moved

    def step_between(self, values: Floats, other: Floats) -> Floats:
        """Return the step that `move` takes from ``values`` to ``other``."""
        change = np.subtract(other, values, out=np.zeros(values.size), where=self.free)
        epsilons, rescale = self._epsilons(change)
        change[epsilons] = other[epsilons] * np.exp(rescale) - values[epsilons] * (1 + rescale)
        return change[self.free] / self.sd[self.free]

    def _epsilons(self, change: Floats) -> tuple[Mask, Floats]:
        """Return the free epsilons, and the change in the logarithm of the scale, if any."""
        names = np.array([name for name, _ in self.keys])
        rescale = change[..., names == SCALE_NAMES[0]].sum(axis=-1, keepdims=True)
        return self.free & (names == "epsilon"), rescale


def build_prior(
    signal: str, durations: Mapping[str, float], series_sd: Floats, choices: Mapping[Key, Choice]
) -> Prior:
    """Return the prior for series of these SDs, and conditions of these typical durations."""
    entries = {}
    for key in model_keys(signal, list(durations)):
        name, condition = key
        if name == "epsilon":
            # Centred on zero, so that noise alone draws no response. A stimulus of under a second
            # needs a larger epsilon for the same response.
            entries[key] = 0.0, PRIOR_SD[name] / min(durations[condition] or 1.0, 1.0)
        elif name in SCALE_NAMES:
            share = REDUCED_SHARE if name == "scale_hbr" else 1.0
            entries[key] = share * math.hypot(*series_sd) / VOLUME_SD, PRIOR_SD["scale"]
        elif signal == "haemo" and name in SLOWER:
            entries[key] = SLOWER[name]
        else:
            entries[key] = TYPICAL[name], PRIOR_SD[name]
    n_model = len(entries)
    entries[NEURAL] = 0.0, 0.0  # see noise_prior
    entries["coloured_seconds", ""] = COLOURED_SECONDS, COLOURED_SECONDS_SD
    for name in ("white_noise", "coloured_noise", "drift"):
        for series, sd in zip(SERIES[signal], series_sd, strict=True):
            entries[name, series] = NOISE_SHARE * sd, NOISE_SD
    if signal == "haemo":
        entries["white_correlation", ""] = entries["slow_correlation", ""] = 0.0, 1.0
    for key, (value, sd) in choices.items():
        widest = WIDEST_PRIOR * (entries[key][1] or NOISE_SD)
        free_sd = sd / natural_slope(key[0], value) if sd else 0.0
        entries[key] = value, min(free_sd, widest)
    mean = np.array([to_free(name, value) for (name, _), (value, _) in entries.items()])
    return Prior(list(entries), mean, np.array([sd for _, sd in entries.values()]), n_model)


def noise_prior(prior: Prior, values: Floats) -> Prior:
    """Return a prior that holds the model's parameters at ``values`` and frees the neural noise.

    Were both free at once, the time constants would bend to fit the noise's spectrum, which in
    real data outweighs the response and is seldom neural.
    """
    mean = prior.mean.copy()
    sd = prior.sd.copy()
    n = prior.n_model
    mean[:n], sd[:n] = values[:n], 0.0
    mean[n], sd[n] = math.log(NEURAL_NOISE), NOISE_SD
    return Prior(prior.keys, mean, sd, n)


def read_choices(fixed: Any, priors: Any, keys: list[Key]) -> dict[Key, Choice]:
    """Check the ``fixed`` and ``priors`` options."""
    keys = [*keys, NEURAL]
    choices = {key: (value, 0.0) for key, value in read_values("fixed", fixed, keys).items()}
    for key, pair in _by_key("priors", priors, keys).items():
        label = f"priors[{key[0]!r}]"
        if key in choices:
            raise ValueError(f"{key[0]} is both in fixed and in priors. Keep one of the two.")
        if not isinstance(pair, Sequence | np.ndarray) or np.shape(pair) != (2,):
            raise TypeError(f"{label} must be a pair (centre, sd), not {pair!r}.")
        choices[key] = (
            check_number(f"The centre of {label}", pair[0], *_RANGES[key[0]], strict=True),
            check_number(f"The sd of {label}", pair[1], 0, strict=True),
        )
    return choices


def read_values(option: str, given: Any, keys: list[Key]) -> dict[Key, float]:
    """Check a dict of parameter values."""
    return {
        (name, label): check_number(
            f"{option}[{name!r}]", value, *_RANGES[name], strict=name in SCALE_NAMES
        )
        for (name, label), value in _by_key(option, given, keys).items()
    }


def _by_key(option: str, given: Any, keys: list[Key]) -> dict[Key, Any]:
    """Spread a dict by name over ``keys``; epsilon may hold a dict by condition."""
    if given is None:
        return {}
    check_type(option, given, Mapping, "a dict by parameter name")
    spread = {}
    for name, entry in given.items():
        labels = [label for known, label in keys if known == name]
        if not labels:
            names = listing(dict.fromkeys(known for known, _ in keys))
            raise ValueError(f"{option} names {name!r}, but the parameters are {names}.")
        by_condition = name == "epsilon" and isinstance(entry, Mapping)
        for label, value in (entry if by_condition else dict.fromkeys(labels, entry)).items():
            if label not in labels:
                raise ValueError(
                    f"{option} has an epsilon for {label!r}, not among {listing(labels)}."
                )
            spread[name, label] = value
    return spread
