"""What a group needs of one fit, which does not grow with the length of the recording."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._recording.channels import chromas, marked_bad
from .._response.design.curves import Curves
from .._results.state import FitState

# The SD of the prior on a curve, in units of the channel's own amplitude. It is too wide to shrink
# anything that the data show, and only keeps finite what they do not.
VAGUE = 30.0


@dataclass(frozen=True)
class Run:
    """One fit's unshrunk estimates; NaN for a channel that is dead or marked bad.

    Attributes
    ----------
    locations : array, shape (n_channels, 12)
    window : tuple of float
        The first and last time in seconds.
    theta, covariance : array, shape (n_channels, n_conditions[, n_conditions])
    weights : array, shape (n_channels, n_conditions, n_curves)
    correlation : float
        The mean correlation between the errors of two channels of one chromophore.
    """

    ch_names: list[str]
    ch_types: list[str]
    locations: Floats
    sfreq: float
    window: tuple[float, float]
    conditions: list[str]
    curves: list[Curves]
    theta: Floats
    covariance: Floats
    weights: Floats
    correlation: float

    @property
    def variance(self) -> Floats:
        """The variance of ``theta``."""
        return np.diagonal(self.covariance, axis1=1, axis2=2)


def reduce_fit(state: FitState) -> Run:
    """Keep the estimates without their prior, whose pull toward zero would not average out."""
    fits, info = state.channels, state.info
    good = ~np.array(marked_bad(info)) & ~np.isnan(fits.df)
    theta = np.where(good[:, None], fits.theta, np.nan)
    covariance = np.where(good[:, None, None], fits.theta_covariance, np.nan)

    prior = VAGUE**2 * (theta**2 + np.diagonal(covariance, axis1=1, axis2=2))[good]
    precision = fits.information[good] + np.eye(fits.score.shape[2]) / prior[..., None, None]
    weights = np.full(fits.score.shape, np.nan)
    weights[good] = np.linalg.solve(precision, fits.score[good][..., None])[..., 0]
    return Run(
        ch_names=list(info.ch_names),
        ch_types=info.get_channel_types(),
        locations=np.array([channel["loc"] for channel in info["chs"]]),
        sfreq=info["sfreq"],
        window=(state.times[0], state.times[-1]),
        conditions=list(state.event_id),
        curves=state.curves,
        theta=theta,
        covariance=covariance,
        weights=weights,
        correlation=_mean_correlation(fits.noise_patterns[good], np.array(chromas(info))[good]),
    )


def _mean_correlation(patterns: Floats, kinds: np.ndarray) -> float:
    groups = [patterns[kinds == kind] for kind in np.unique(kinds)]
    total = sum(np.sum(group.sum(axis=0) ** 2) - len(group) for group in groups)
    count = sum(len(group) * (len(group) - 1) for group in groups)
    return float(np.clip(total / max(count, 1), 0, 1))
