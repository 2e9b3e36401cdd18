"""One channel's parameters and states, from passes of a filter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.signal import fftconvolve
from scipy.signal.windows import parzen
from scipy.special import expit

from .._arrays import Floats
from .._kalman.filter import kalman_filter
from .._kalman.model import Filtered
from .._kalman.smoother import smooth
from .dynamics import N_BALLOON, N_CONSTANTS, positive_flow
from .model import Stimulus, build_model, read_out
from .parameters import Prior, noise_prior

FINITE_STEP = 1e-5  # prior SDs, for derivatives by finite differences
SHIFT = 0.01  # standard errors, for the same in the states
CONVERGED_STEP = 0.1  # standard errors; the parameters have settled when the next step is shorter
ROUGH_STEP = 0.5  # the same for comparing two starts, and for the neural noise
SLOW_START = np.array([1.0, 2.0, 1.5])  # prior SDs added to tau_s, tau_f and tau_0
N_REMEMBERED, NEARBY = 5, 1.5  # so many steps, of under so many standard errors, tell the curvature
LONGEST_STEP = 1.0  # prior SDs
MOST_TRIES = 20  # ever more damped steps, before a point is given up as having no way down
FARTHEST = 10.0  # on the free scale; time constants beyond it are not worth integrating
MEMORY_SECONDS = 40.0  # correlation left in the innovations is sought up to this lag


@dataclass(frozen=True)
class Problem:
    """A channel's data, shape (n_samples, n_series), and all that a pass over them needs."""

    data: Floats
    stimulus: Stimulus
    series_sd: Floats
    prior: Prior
    filter: Callable[..., Filtered]

    def run(self, values: Floats, *, joint: bool = False, history: bool = False) -> Filtered:
        """Make one pass."""
        model = build_model(values, self.prior, self.stimulus, self.series_sd, joint=joint)
        return self.filter(self.data, *model, history=history)


class Point(NamedTuple):
    """Parameter values, and what a pass makes of them."""

    values: Floats
    errors: Floats  # the innovations; 0 where data are missing
    variances: Floats  # theirs; 1 there
    offsets: Floats  # from the prior's centre, in SDs
    cost: float  # the negative log posterior; infinite if the filter broke down


class Posterior(NamedTuple):
    """The mode, its cost, and a root of the covariance, whose columns are `Prior.move` steps."""

    values: Floats
    root: Floats
    cost: float
    converged: bool


class ChannelFit(NamedTuple):
    """A channel's result."""

    prior: Prior
    posterior: Posterior
    out: Floats  # (4 + n_series, n_times): s, f, v, q and the fitted series
    sd: Floats  # (4, n_times)
    track: tuple[Floats, Floats]  # the joint pass's means and SDs, (n_samples, n_model)


@np.errstate(all="ignore")  # a breakdown shows in the result
def fit_channel(
    problem: Problem, full: Stimulus, max_iter: int, learn_neural: bool
) -> ChannelFit | None:
    """Learn the parameters, then the neural noise, then the states on the grid of ``full``.

    None if the filter breaks down.
    """
    posterior = learn_parameters(problem, max_iter)
    if posterior is None:
        return None
    track = track_parameters(problem, posterior.values)
    if learn_neural:
        prior = noise_prior(problem.prior, posterior.values)
        start = np.r_[prior.mean[: prior.n_model + 1], posterior.values[prior.n_model + 1 :]]
        noise = maximise_posterior(replace(problem, prior=prior), start, max_iter, ROUGH_STEP)
        if noise is None:
            return None
        converged = posterior.converged and noise.converged
        posterior = posterior._replace(values=noise.values, converged=converged)
    data = np.full((len(full.samples), len(problem.series_sd)), np.nan)
    data[problem.stimulus.samples] = problem.data
    out, sd = smooth_states(replace(problem, data=data, stimulus=full), posterior)
    finite = np.isfinite(out).all() and np.isfinite(sd).all()
    return ChannelFit(problem.prior, posterior, out, sd, track) if finite else None


def learn_parameters(problem: Problem, max_iter: int) -> Posterior | None:
    """Climb from the prior's centre and from a slow response, and settle on the higher peak.

    From the centre alone, a late response can end up as the rebound of an early, inverted one.
    The end of a joint pass is a worse start than either.
    """
    prior = problem.prior
    extended = replace(problem, filter=kalman_filter)
    first = maximise_posterior(extended, prior.mean, max_iter, ROUGH_STEP)
    if first is None:
        return None
    slow = np.r_[prior.mean[: prior.n_model], first.values[prior.n_model :]]
    slow[: len(SLOW_START)] += SLOW_START * prior.sd[: len(SLOW_START)]
    second = maximise_posterior(extended, slow, max_iter, ROUGH_STEP) or first
    best, other = (first, second) if first.cost <= second.cost else (second, first)
    posterior = maximise_posterior(problem, best.values, max_iter, CONVERGED_STEP)
    if posterior is None:
        return None
    # A second peak that is nearly as high widens the uncertainty in its direction.
    gap = prior.step_between(posterior.values, other.values)
    weight = expit(best.cost - other.cost)
    return posterior._replace(root=np.column_stack([posterior.root, np.sqrt(weight) * gap]))


def track_parameters(problem: Problem, values: Floats) -> tuple[Floats, Floats]:
    """Filter states and parameters jointly, from the prior and with the noise of ``values``."""
    n = problem.prior.n_model
    start = np.r_[problem.prior.mean[:n], values[n:]]
    mean, covariance = problem.run(start, joint=True, history=True).filtered
    return mean[:, -n:], np.sqrt(np.abs(np.einsum("kii->ki", covariance)[:, -n:]))


def evaluate(problem: Problem, values: Floats) -> Point:
    """Make a pass with the parameters held at ``values``."""
    prior = problem.prior
    seen = ~np.isnan(problem.data)
    offsets = (values[prior.free] - prior.mean[prior.free]) / prior.sd[prior.free]
    if not (np.abs(values[:N_CONSTANTS]) < FARTHEST).all():
        return Point(values, problem.data, problem.data, offsets, np.inf)
    forward = problem.run(values)
    errors = np.where(seen, forward.innovation, 0.0)
    variances = np.where(seen, forward.innovation_variance, 1.0)
    cost = 0.5 * (np.sum(errors**2 / variances + np.log(variances)) + offsets @ offsets)
    return Point(values, errors, variances, offsets, cost if np.isfinite(cost) else np.inf)


def maximise_posterior(
    problem: Problem, values: Floats, max_iter: int, tolerance: float
) -> Posterior | None:
    """Climb the posterior of parameters and noise by damped Fisher scoring.

    A joint pass linearises early samples about parameters that later prove wrong, and cannot take
    that back; a second one from where it ended would count the data twice. Here every pass sees
    all the data at one set of values, and the prior counts once. None if the filter breaks down.
    """
    if problem.filter is not kalman_filter:
        # The extended filter gets most of the way at a fifth of the cost.
        extended = replace(problem, filter=kalman_filter)
        rough = maximise_posterior(extended, values, max_iter, tolerance)
        values = rough.values if rough else values
    point = evaluate(problem, values)
    damping = 0.0
    steps: list[Floats] = []
    gradients: list[Floats] = []
    if point.cost == np.inf:
        return None
    while True:
        slopes, residuals = _linearise(problem, point)
        flat = slopes.reshape(len(slopes), -1)
        gradient = flat @ residuals.ravel() + point.offsets
        information = flat @ flat.T + np.eye(len(flat))
        if not np.isfinite(information).all():
            return None
        converged = gradient @ np.linalg.solve(information, gradient) < tolerance**2
        if converged or len(steps) == max_iter:
            break
        gradients.append(gradient)
        curvature = _refine(information, steps, gradients)
        point, step, damping = _descend(problem, point, gradient, curvature, damping)
        if not step.any():
            break
        steps.append(step)
    root = _covariance_root(problem, information, slopes, residuals)
    return Posterior(point.values, root, point.cost, bool(converged))


def smooth_states(problem: Problem, posterior: Posterior) -> tuple[Floats, Floats]:
    """Return `read_out` of the smoothed states, and the SDs of s, f, v and q.

    The SDs add what the parameters' uncertainty does to the states to the smoother's own.
    """

    def run(values: Floats, covariances: bool) -> tuple[Floats, Floats, Floats]:
        model, start = build_model(values, problem.prior, problem.stimulus, problem.series_sd)
        forward = problem.filter(problem.data, model, start)
        mean, covariance = smooth(forward, covariances=covariances)
        return read_out(model.observation.constants, mean, len(problem.series_sd)), mean, covariance

    out, mean, covariance = run(posterior.values, True)
    slopes = np.array([np.ones(len(mean)), [positive_flow(f)[1] for f in mean[:, 1]], *out[2:4]])
    variance = slopes**2 * np.abs(np.einsum("kii->ik", covariance)[:N_BALLOON])
    rows = posterior.root[: problem.prior.free[: problem.prior.n_model].sum()]
    for direction in np.linalg.qr(rows.T, mode="r"):
        direction = np.pad(direction, (0, len(posterior.root) - direction.size))
        moved = run(problem.prior.move(posterior.values, SHIFT * direction), False)[0]
        variance += ((moved - out)[:N_BALLOON] / SHIFT) ** 2
    return out, np.sqrt(variance)


def _linearise(problem: Problem, point: Point) -> tuple[Floats, Floats]:
    """Return slopes (n_free, 2, n_samples, n_series) and residuals of unit variance.

    The two halves are the innovations and their log variances. The slopes times the residuals are
    the gradient of the negative log-likelihood, and the slopes' squares Fisher's information.
    """
    sd = np.sqrt(point.variances)
    slopes = []
    for step in FINITE_STEP * np.eye(point.offsets.size):
        near = evaluate(problem, problem.prior.move(point.values, step))
        log_ratio = np.log(near.variances / point.variances)
        slopes.append([(near.errors - point.errors) / sd, log_ratio / np.sqrt(2)])
    standard = point.errors / sd
    variance_residual = np.where(np.isnan(problem.data), 0.0, 1 - standard**2) / np.sqrt(2)
    return np.array(slopes) / FINITE_STEP, np.array([standard, variance_residual])


def _refine(information: Floats, steps: list[Floats], gradients: list[Floats]) -> Floats:
    """Correct the expected curvature by that met in the last steps, with BFGS updates.

    The two differ where the model fits loosely, as on real data, and scoring alone then crawls.
    """
    first = len(steps)
    while first and steps[first - 1] @ information @ steps[first - 1] < NEARBY**2:
        first -= 1
    first = max(first, len(steps) - N_REMEMBERED)
    for step, change in zip(steps[first:], np.diff(gradients[first:], axis=0), strict=True):
        expected = information @ step
        if change @ step > 0.05 * expected @ step:
            met = np.outer(change, change) / (change @ step)
            information = information + met - np.outer(expected, expected) / (expected @ step)
    return information


def _descend(
    problem: Problem, point: Point, gradient: Floats, information: Floats, damping: float
) -> tuple[Point, Floats, float]:
    """Take a Levenberg-Marquardt step; a step of zero if none is downhill."""
    for _ in range(MOST_TRIES):
        step = -np.linalg.solve(information + damping * np.eye(gradient.size), gradient)
        step /= max(1.0, np.abs(step).max() / LONGEST_STEP)
        trial = evaluate(problem, problem.prior.move(point.values, step))
        gain_ratio = (trial.cost - point.cost) / (gradient @ step + 0.5 * step @ information @ step)
        if gain_ratio > 0.75:
            damping /= 4
        elif not gain_ratio > 0.25:  # NaN too
            damping = 4 * damping + 1
        if gain_ratio > 0:
            return trial, step, damping
    return point, 0 * gradient, damping


def _covariance_root(
    problem: Problem, information: Floats, slopes: Floats, residuals: Floats
) -> Floats:
    """Return a root of the inverse information, widened if the innovations are not white.

    This is the sandwich estimate, with the residuals' tapered autocovariance in the middle. It
    is noisy, so in no direction may it narrow the plain one.
    """
    n_lags = min(round(MEMORY_SECONDS / problem.stimulus.interval), len(problem.data) - 1)
    products = fftconvolve(residuals, residuals[:, ::-1], axes=1)
    lags = len(problem.data) - 1 + np.arange(-n_lags, n_lags + 1)
    counts = np.sum(~np.isnan(problem.data), axis=0)
    kernel = products[:, lags] / counts * parzen(lags.size)[:, None]
    smoothed = fftconvolve(slopes, kernel[None], mode="same", axes=2)
    middle = np.tensordot(slopes, smoothed, ((1, 2, 3), (1, 2, 3))) + np.eye(len(slopes))
    ratios, directions = eigh(middle, information)
    return directions * np.sqrt(np.maximum(ratios, 1.0))
