"""Find the changes that are motion: those that neither scalp nor responses can explain."""

import numpy as np

from .._arrays import Floats, Mask, compiled, zero_nan
from .._recording.sizes import robust_spread, with_tails
from .matrices import invert

OUTLIER = 5.0  # robust SDs beyond which an unexplained change is motion
TAIL = 0.5  # of that limit, beyond which the change next to it is motion too
TRIAL_ROWS = 11  # over which one trial's gain is taken to hold
# In units of a channel's scale:
FIRST_CAP = 7.0  # changes are clipped here for the very first fit
SETTLED = 0.2  # a channel whose mended changes move less is not fitted again


def reject_motion(
    changes: Floats, columns: Floats, ridge: Floats, n_scalp: int
) -> tuple[Mask, Floats, Floats]:
    """Return which changes are sound, a least-squares fit's coefficients, and the mended changes.

    Mending replaces the others by the fit, which lets one factorisation serve all channels.
    """
    known = np.ascontiguousarray(~np.isnan(changes))
    present = columns * known.any(axis=0)[:, None]
    solver = present @ invert(present.T @ present + np.diag(ridge))[0]
    latest = zero_nan(changes).clip(-FIRST_CAP, FIRST_CAP)
    mended = np.empty(changes.shape)
    coefficients, rows = np.empty((len(changes), ridge.size)), np.arange(len(changes))
    for _ in range(3):
        own = coefficients[rows] = latest @ solver
        fitted = own @ columns.T
        sound = _is_sound(changes - fitted, own[:, n_scalp:] @ columns[:, n_scalp:].T)
        mended[rows] = np.where(sound, changes, fitted)
        known[rows] = sound
        moved = np.any(np.abs(mended[rows] - latest) > SETTLED, axis=1)
        if not moved.any():
            break
        rows, changes = rows[moved], changes[moved]
        latest = mended[rows]
    return known, coefficients, mended


def _is_sound(errors: Floats, response: Floats) -> Mask:
    size = np.empty(errors.shape)
    _measure_misses(errors, response, (OUTLIER * robust_spread(errors) + 1e-3) ** 2, size)
    return ~(with_tails(size > 1, size > TAIL**2) | np.isnan(size))


@compiled
def _measure_misses(errors: Floats, response: Floats, limits: Floats, size: Floats) -> None:
    """Fill ``size`` with the squared errors over what is allowed, which is at least ``limits``.

    Trials differ, so a miss is no motion if a later, earlier or larger response explains it.
    """
    n = errors.shape[1]
    for i, limit in enumerate(limits):
        for t in range(n):
            size[i, t] = errors[i, t] ** 2 / limit
            if not size[i, t] > TAIL**2:
                continue
            nearby = response[i, t] ** 2
            if 0 < t < n - 1:
                nearby = max(nearby, response[i, t - 1] ** 2, response[i, t + 1] ** 2)
            # A response that is lost in the noise can explain nothing.
            overlap, power = 0.0, TRIAL_ROWS * limit / OUTLIER**2 / 4
            for s in range(max(t - TRIAL_ROWS // 2, 0), min(t + TRIAL_ROWS // 2 + 1, n)):
                overlap += 0.0 if np.isnan(errors[i, s]) else errors[i, s] * response[i, s]
                power += response[i, s] ** 2
            gain = overlap / power
            shifted = errors[i, t] ** 2 / (limit + 2 * nearby)
            left = errors[i, t] - gain * response[i, t]
            size[i, t] = min(shifted, left**2 / (limit + (2 + gain**2 / 8) * nearby))
