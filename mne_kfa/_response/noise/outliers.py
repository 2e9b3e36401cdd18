"""Find the changes that are motion: those that neither scalp nor responses can explain."""

import numpy as np

from ..._arrays import Floats, Ints, Mask, compiled, index, zero_nan
from ..._recording.sizes import robust_spread
from ..matrices import invert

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
    present = columns * known.any(axis=0, keepdims=True).T
    covariance = invert(present.T @ present + np.diag(ridge))[0]
    mended = zero_nan(changes).clip(-FIRST_CAP, FIRST_CAP)
    coefficients, rows = np.empty((len(changes), ridge.size)), np.arange(len(changes))
    for _ in range(3):
        own = coefficients[rows] = mended[rows] @ present @ covariance
        fitted = own @ columns.T
        errors, response = changes[rows] - fitted, own[:, n_scalp:] @ columns[:, n_scalp:].T
        moved = np.zeros(rows.size, bool)
        _mend(changes, rows, errors, fitted, response, robust_spread(errors), mended, known, moved)
        rows = rows[moved]
        if not rows.size:
            break
    return known, coefficients, mended


@compiled
def _mend(
    changes: Floats,
    rows: Ints,
    errors: Floats,
    fitted: Floats,
    response: Floats,
    spreads: Floats,
    mended: Floats,
    known: Mask,
    moved: Mask,
) -> None:
    """Renew ``rows`` of ``mended`` and ``known``, and flag those that ``moved``."""
    size = np.zeros(changes.shape[1] + 2)  # with a zero at each end
    for i in range(rows.size):
        _measure_misses(errors[i], response[i], (OUTLIER * spreads[i] + 1e-3) ** 2, size[1:])
        row, far = index(rows[i]), 0
        for t in range(changes.shape[1]):
            beside_motion = (size[t] > 1) | (size[t + 2] > 1)
            sound = size[t + 1] <= (TAIL**2 if beside_motion else 1.0)
            value = changes[row, t] if sound else fitted[i, t]
            far += abs(value - mended[row, t]) > SETTLED
            mended[row, t], known[row, t] = value, sound
        moved[i] = far > 0


@compiled
def _measure_misses(errors: Floats, response: Floats, limit: float, size: Floats) -> None:
    """Fill ``size`` with the squared errors over what is allowed, which is at least ``limit``.

    Trials differ, so a miss is no motion if a later, earlier or larger response explains it.
    """
    n = errors.size
    for t in range(n):
        size[t] = errors[t] ** 2 / limit
    for t in range(n):
        if size[t] > TAIL**2:
            nearby = response[t] ** 2
            if 0 < t < n - 1:
                nearby = max(nearby, response[t - 1] ** 2, response[t + 1] ** 2)
            # A response that is lost in the noise can explain nothing.
            overlap, power = 0.0, TRIAL_ROWS * limit / OUTLIER**2 / 4
            for s in range(max(t - TRIAL_ROWS // 2, 0), min(t + TRIAL_ROWS // 2 + 1, n)):
                overlap += 0.0 if np.isnan(errors[s]) else errors[s] * response[s]
                power += response[s] ** 2
            gain = overlap / power
            shifted = errors[t] ** 2 / (limit + 2 * nearby)
            left = errors[t] - gain * response[t]
            size[t] = min(shifted, left**2 / (limit + (2 + gain**2 / 8) * nearby))
