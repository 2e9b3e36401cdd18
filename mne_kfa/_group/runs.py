"""What a group needs of one fit, which does not grow with the length of the recording."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from .._arrays import Floats, Ints, diagonal, matvec, outer
from .._recording.channels import chromas, marked_bad, pair_of
from .._response.curves import Curves
from .._response.shapes import OWN, Shape, expect, read_kernel
from .._results.pooling import parts_of, split_covariance
from .._results.state import FitState
from .._results.unshrunk import Window, unshrunk, window_readout, window_refusal
from .._settings import CANONICAL


@dataclass(frozen=True)
class Run:
    """One fit's unshrunk estimates; NaN for a channel that is dead or marked bad.

    Attributes
    ----------
    info : mne.Info
    locations : array, shape (n_channels, 12)
        Those of ``info``, but NaN for a pair that is out of place.
    window : tuple of float
        The first and last time in seconds.
    lasting, parents, df, shape
        As in the fit.
    n_trials : array, shape (n_conditions,)
        Those with usable data; infinite for a continuous signal.
    theta, covariance : array, shape (n_channels, n_conditions[, n_conditions])
    parts : array, shape (2, n_channels, n_conditions, n_conditions), or None
        The noise's part of ``covariance``, and the rest.
    weights : array, shape (n_channels, n_conditions, n_curves)
    weight_covariance : array, shape (n_channels, n_conditions, n_curves, n_curves)
    score, information : array, shape (n_channels, n_conditions, n_curves[, n_curves])
        The weights' likelihood.
    digest : str
        Tells this fit from others, after saving or refining too.
    correlations : tuple of float
        The mean correlation between the errors of two channels of one chromophore, and between
        those of two channels of one pair.
    no_windows : ValueError or None
        Why the fit cannot give the mean over a window.
    measure : str
        What ``theta`` is measured along, in words.
    """

    info: mne.Info
    locations: Floats
    window: tuple[float, float]
    conditions: list[str]
    curves: list[Curves]
    lasting: Floats
    parents: Ints
    n_trials: Floats
    df: Floats
    shape: Any
    theta: Floats
    covariance: Floats
    parts: Floats | None
    weights: Floats
    weight_covariance: Floats
    score: Floats
    information: Floats
    digest: str
    correlations: tuple[float, float]
    no_windows: ValueError | None
    measure: str

    @property
    def ch_names(self) -> list[str]:
        """The long channels' names."""
        return self.info.ch_names

    @property
    def variance(self) -> Floats:
        """The variance of ``theta``."""
        return diagonal(self.covariance)

    def without(self, pairs: list[str]) -> "Run":
        """Return the run with no result for these pairs, and no position."""
        if not pairs:
            return self
        dropped = np.isin(list(map(pair_of, self.ch_names)), pairs)
        arrays: dict[str, Any] = {}
        for name in ("locations", "theta", "covariance", "weights", "weight_covariance"):
            arrays[name] = getattr(self, name).copy()
            arrays[name][dropped] = np.nan
        return replace(self, **arrays)

    def select(self, kept: Ints) -> "Run":
        """Return the run with some conditions, among which is that of any slope."""
        names = "theta", "weights", "weight_covariance", "score", "information"
        return replace(
            self,
            **{name: getattr(self, name)[:, kept] for name in names},
            conditions=[self.conditions[k] for k in kept],
            curves=[self.curves[k] for k in kept],
            lasting=self.lasting[kept],
            parents=np.searchsorted(kept, self.parents[kept]),
            n_trials=self.n_trials[kept],
            covariance=self.covariance[:, kept[:, None], kept],
            parts=None if self.parts is None else self.parts[..., kept[:, None], kept],
        )

    @property
    def has_fixed_shape(self) -> bool:
        """Whether the user stated the shape of ``theta``."""
        return self.shape not in (None, OWN)

    def along(self, shape: Shape) -> "Run":
        """Return the run with ``theta`` = g's / g'J h along a stated shape, for each condition."""
        kernel = read_kernel(shape, self.info["sfreq"])
        each = zip(self.curves, self.lasting, strict=True)
        h, g = np.array([expect(*own).along(kernel) for own in each]).swapaxes(0, 1)
        readout = matvec(self.information, g)
        gain = np.vecdot(readout, h)
        # What trials and the scalp added to the fit's own variance stays.
        added = 0.0 if self.parts is None else diagonal(self.parts[1])
        scale = np.sqrt((np.vecdot(readout, g) / gain**2 + added) / self.variance)
        theta = np.vecdot(self.score, g) / gain + 0 * self.theta  # NaN where it was
        covariance = self.covariance * outer(scale)
        return replace(self, theta=theta, covariance=covariance, measure=_describe_shape(shape))

    def amplitudes(self, window: Window | None) -> tuple[Floats, Floats, Floats]:
        """Return ``theta`` or the means over a window, their covariance, and its parts.

        A covariance only sets weights in the group, so a window's needs only its diagonal.
        """
        theta, covariance = self.theta, self.covariance
        if window is not None:
            if self.no_windows is not None:
                raise self.no_windows
            readout = window_readout(self.curves, window)
            variance = np.einsum("ck,nckl,cl->nc", readout, self.weight_covariance, readout)
            theta = np.sum(self.weights * readout, axis=2)
            covariance = variance[..., None] * np.eye(len(readout))
        return theta, covariance, parts_of(covariance, self.parts)


def along_one_shape(runs: list[Run], shape: Shape) -> list[Run]:
    """Read every run again, unless all were fitted along this shape. The two ways differ."""
    named = isinstance(shape, str | float | int)
    if named and all(run.measure == _describe_shape(shape) for run in runs):
        return runs
    return [run.along(shape) for run in runs]


def reduce_fit(state: FitState) -> Run:
    """Keep the estimates without their prior, whose shrinkage would not average out."""
    fits, info = state.channels, state.info
    good = ~marked_bad(info) & ~np.isnan(fits.df)
    blank = np.where(good, 1.0, np.nan)[:, None, None]
    weights, covariance = unshrunk(fits)
    alike, partners = (
        _mean_correlation(fits.noise_patterns[good], np.array(labels)[good])
        for labels in (chromas(info), list(map(pair_of, info.ch_names)))
    )
    return Run(
        info=info.copy(),
        locations=np.array([channel["loc"] for channel in info["chs"]]),
        window=(state.times[0], state.times[-1]),
        conditions=state.effects,
        curves=state.curves,
        lasting=state.lasting,
        parents=state.parents,
        n_trials=np.where(state.parents < len(state.event_id), state.usable_trials, np.inf),
        df=fits.df,
        shape=state.options.get("shape"),
        theta=blank[:, 0] * fits.theta,
        covariance=blank * fits.theta_covariance,
        parts=split_covariance(fits),
        weights=blank * weights,
        weight_covariance=blank[..., None] * covariance,
        score=fits.score.copy(),
        information=fits.information.copy(),
        digest=hashlib.sha256(np.nan_to_num(fits.score).tobytes()).hexdigest(),
        correlations=(max(alike, 0.0), partners),
        measure=_describe_measure(state),
        no_windows=window_refusal(state),
    )


def _describe_measure(state: FitState) -> str:
    shape = state.options.get("shape")
    if shape is None and state.version in ("0.1.0", "0.2.0"):
        return f"the shapes that release {state.version} chose"
    return _describe_shape(CANONICAL[0] if shape is None else shape)


def _describe_shape(shape: Shape) -> str:
    if isinstance(shape, float | int):
        return f"the canonical response that peaks at {shape:g} s"
    return f"the shape {shape!r}" if isinstance(shape, str) else "a curve that was given"


def _mean_correlation(patterns: Floats, kinds: np.ndarray) -> float:
    groups = [patterns[kinds == kind] for kind in np.unique(kinds)]
    total = sum(np.sum(group.sum(axis=0) ** 2) - len(group) for group in groups)
    count = sum(len(group) * (len(group) - 1) for group in groups)
    return float(np.clip(total / max(count, 1), -1, 1))
