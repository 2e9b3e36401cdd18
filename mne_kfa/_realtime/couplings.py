"""The Kalman filter on each long channel's couplings to the scalp, and on its response.

    W y = c' W z + a' W s + e

z holds the scalp regressors and s the conditions' unit responses. W is a band-pass that roughly
whitens fNIRS noise; without it, slow drift would decide the couplings c. Each coupling reverts
slowly to its prior, so that none winds up in a direction that the data never visit. The response
gains a are constant. All variances are running estimates, so the data's scale does not matter.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints, Mask, compiled
from .._kalman.steps import update
from .._recording.checks import check_memory
from .baselines import SectionFilter, moving_average
from .boynton import (
    CLIP,
    DECAYED,
    DIFFUSE_VARIANCE,
    GATE,
    N_LAGS,
    TAU,
    VARIANCE_SECONDS,
    settling_samples,
)
from .scalp import LEVEL_SECONDS

# The first four were chosen on real recordings. Halving or doubling one changes little.
SMOOTH_SECONDS = 0.3  # time constant of W's low-pass (0.5 Hz), which keeps sensor noise out
PRIOR_SECONDS = 0.75  # of data that each coupling's prior is worth, for every coupling there is
REVERSION_SECONDS = 3600.0  # in which a coupling would return to its prior
BASELINE_SECONDS = 100.0  # after which a regressor's drift is settled, at the couplings it had
LAG_SECONDS = 20.0  # by which the couplings in use trail the estimates: a response's length
EARLY_LAG = 0.25  # at first they trail by no more than this share of the time so far


class _Rates(NamedTuple):
    """The time constants above as rates a sample; the prior's weight; the samples to settle."""

    level: float
    smooth: float
    variance: float
    reversion: float
    baseline: float
    lag: float
    prior: float
    settle: int


class Couplings:
    """The filters of all long channels.

    The regressors are ``n_short`` short channels, of which each long channel takes those in its
    row of ``nearest``; ``n_common`` for all, a signal and then its parts; and the responses.
    """

    def __init__(
        self, sfreq: float, nearest: Ints, n_short: int, n_common: int, n_conditions: int
    ) -> None:
        n_long = len(nearest)
        n_regressors = n_short + n_common + n_conditions
        for_all = np.tile(np.arange(n_short, n_regressors), (n_long, 1))
        self._chosen = np.hstack([nearest, for_all]).astype(np.int64)
        self._common = slice(n_short, n_short + n_common)
        n = self._chosen.shape[1]
        self._n_couplings = n - n_conditions
        check_memory("The regressor", n_long * n**2, "Use fewer channels or conditions.")
        seconds = [LEVEL_SECONDS, SMOOTH_SECONDS, VARIANCE_SECONDS, REVERSION_SECONDS]
        rates = -np.expm1(-1 / sfreq / np.array([*seconds, BASELINE_SECONDS, LAG_SECONDS]))
        prior = 1 / (PRIOR_SECONDS * self._n_couplings * sfreq)
        self._rates = _Rates._make([*rates, prior, settling_samples(sfreq)])
        self._means, self._covariances = np.zeros((n_long, n)), np.zeros((n_long, n, n))
        self._in_use = np.zeros((n_long, self._n_couplings))  # the couplings that trail
        self._memory = np.zeros((n_long, 6))  # as _regress unpacks it
        self._regressor_memory = np.zeros((n_regressors, 5))  # as _prepare unpacks it

        # The errors as a response would see them: through W's high-pass and Boynton's lags.
        high_pass = [[1, -1, 0, 1, self._rates.level - 1, 0]]
        sections = np.vstack([high_pass, *[moving_average(2 * TAU, sfreq)] * N_LAGS])
        impulse = SectionFilter(sections, 1).advance(np.eye(1, math.ceil(DECAYED * TAU * sfreq)))
        sections[0, :3] /= np.linalg.norm(impulse)
        self._in_band = SectionFilter(sections, n_long)
        self._band_power = np.zeros((2, n_long))

    def advance(self, long: Floats, regressors: Floats, informative: Mask) -> Floats:
        """Return the scalp's part of (n_long, n_times), learning at the ``informative`` times."""
        shared = _prepare(regressors, self._rates, self._regressor_memory)
        # A part takes the prior of the whole. One that is faint would otherwise get a huge
        # coupling, and blow up when a refit makes it large.
        precision = shared[1][:, self._common]
        precision[:] = precision[:, :1]
        state = self._means, self._covariances, self._in_use, self._memory
        scalp, errors = _regress(long, informative, shared, self._chosen, self._rates, state)
        self._band_power[0] += np.sum(self._in_band.advance(errors) ** 2, axis=1)
        self._band_power[1] += np.count_nonzero(errors, axis=1)
        return scalp

    def responses(self) -> tuple[Floats, Floats]:
        """Return the gains and their standard errors, (n_long, n_conditions); NaN before any data.

        The filter takes the errors to be white, and they are not. Its variances are scaled by the
        power that the errors have in the response's band, over that of white ones. These are the
        errors of the couplings in use, since the newest ones flatter the fit.
        """
        variances = np.diagonal(self._covariances, axis1=1, axis2=2)[:, self._n_couplings :]
        colour = self._band_power[0] / np.maximum(self._band_power[1], 1)
        variances = variances * colour[:, None]
        gains = np.where(variances > 0, self._means[:, self._n_couplings :], np.nan)
        return gains, np.sqrt(np.where(variances > 0, variances, np.nan))


@compiled
def _prepare(regressors: Floats, rates: _Rates, memory: Floats) -> tuple[Floats, ...]:
    """Return W z, 1 / var(W z), z less its baseline, and that one's step; (n_times, n_regressors).

    The precision is 0 until a regressor has been live long enough to have one.
    """
    out = np.empty((4, regressors.shape[1], len(regressors)))
    whitened, precision, recent, settled = out[0], out[1], out[2], out[3]
    for j in range(len(regressors)):
        level, smooth, baseline, power, count = memory[j]
        for k in range(regressors.shape[1]):
            swing = regressors[j, k] - level
            level += rates.level * swing
            smooth += rates.smooth * (swing - smooth)
            power += smooth**2
            count += power > 0
            whitened[k, j] = smooth
            precision[k, j] = count / power if count >= rates.settle else 0.0
            recent[k, j] = regressors[j, k] - baseline
            settled[k, j] = rates.baseline * recent[k, j]
            baseline += settled[k, j]
        for i, kept in enumerate((level, smooth, baseline, power, count)):
            memory[j, i] = kept
    return whitened, precision, recent, settled


@compiled
def _regress(
    long: Floats,
    informative: Mask,
    regressors: tuple[Floats, ...],
    chosen: Ints,
    rates: _Rates,
    state: tuple[Floats, ...],
) -> tuple[Floats, Floats]:
    """Return the scalp's part and the standardised errors, 0 if unused, shaped like ``long``."""
    scalp, errors = np.empty(long.shape), np.zeros(long.shape)
    whitened, precision, recent, settled = regressors
    means, covariances, in_use, memory = state
    n = chosen.shape[1]
    n_couplings = in_use.shape[1]
    row = np.empty(n)
    work = np.empty((2, n))
    for c in range(len(long)):
        level, smooth, drift, noise, count, n_unused = memory[c]
        mean, covariance, columns = means[c], covariances[c], chosen[c]
        for k in range(long.shape[1]):
            # Couplings that have just seen a response begin bend towards it, and would remove a
            # third of it. Those in use are older.
            lag = max(rates.lag, 1 / (1 + EARLY_LAG * count))
            # Subtracting c' z itself would turn each change of c into a step the size of all of
            # z's drift so far. So old drift is settled, and only the recent part is reweighed.
            total = drift
            predicted = 0.0
            lead = 0.0  # of the newest couplings' prediction over that of those in use
            for j in range(n_couplings):
                in_use[c, j] += lag * (mean[j] - in_use[c, j])
                lead += (mean[j] - in_use[c, j]) * whitened[k, columns[j]]
                total += in_use[c, j] * recent[k, columns[j]]
                drift += in_use[c, j] * settled[k, columns[j]]
            scalp[c, k] = total
            for j in range(n):
                row[j] = whitened[k, columns[j]]
                predicted += mean[j] * row[j]

            # The swing from the level that would cause no error. W goes on with it across gaps
            # and artefacts, and takes one that lasts for a new level.
            expected = smooth + (predicted - smooth) / rates.smooth
            if n_unused >= rates.settle and not math.isnan(long[c, k]):
                level = long[c, k] - expected
                n_unused = 0.0
            swing = long[c, k] - level
            error = rates.smooth * (swing - expected)
            usable = informative[k] and not math.isnan(error)
            if usable:
                square = error**2
                if count >= rates.settle and noise > 0:
                    _revert(mean, covariance, precision[k], columns, n_couplings, noise, rates)
                    variance = update(mean, covariance, row, error, noise, GATE, work)
                    usable = square <= GATE**2 * variance
                    square = min(square, CLIP**2 * noise)
                    errors[c, k] = (error + lead) / math.sqrt(variance) if usable else 0.0
                count += 1
                noise += max(1 / count, rates.variance) * (square - noise)
            swing, n_unused = (swing, 0.0) if usable else (expected, n_unused + 1)
            level += rates.level * swing
            smooth += rates.smooth * (swing - smooth)
        for i, kept in enumerate((level, smooth, drift, noise, count, n_unused)):
            memory[c, i] = kept
    return scalp, errors


@compiled
def _revert(
    mean: Floats,
    covariance: Floats,
    precision: Floats,
    columns: Ints,
    n_couplings: int,
    noise: float,
    rates: _Rates,
) -> None:
    """Predict: the couplings decay towards their prior, which a state takes whole at its start."""
    n = mean.size
    kept = 1 - rates.reversion
    for i in range(n):
        own = kept if i < n_couplings else 1.0
        mean[i] *= own
        for j in range(n_couplings):
            covariance[i, j] *= own * kept
        for j in range(n_couplings, n):
            covariance[i, j] *= own
        prior = rates.prior * precision[columns[i]] if i < n_couplings else DIFFUSE_VARIANCE
        covariance[i, i] += noise * prior * (1 - own**2 if covariance[i, i] > 0 else 1.0)
