"""Find the changes that are motion: those that neither scalp nor responses can explain."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._arrays import Floats, Mask
from .._recording.grid import robust_spread, with_tails

OUTLIER = 5.0  # robust SDs beyond which an unexplained change is motion
TAIL = 0.5  # of that limit, beyond which the change next to it is motion too
TRIAL_ROWS = 11  # over which one trial's gain is taken to hold
# In units of a channel's scale:
FIRST_CAP = 7.0  # changes are clipped here for the very first fit
SETTLED = 0.2  # a channel whose mended changes move less is not fitted again


def reject_motion(
    changes: Floats, columns: Floats, ridge: Floats, n_scalp: int
) -> tuple[Mask, Floats]:
    """Return which changes are sound, and the coefficients of a least-squares fit to those.

    Outliers are replaced by the fit, which lets one factorisation serve all channels.
    """
    known = np.ascontiguousarray(~np.isnan(changes))
    present = columns * (known.sum(axis=0) > 0)[:, None]
    solver = present @ np.linalg.inv(present.T @ present + np.diag(ridge))
    working = np.where(known, np.clip(changes, -FIRST_CAP, FIRST_CAP), 0.0)
    coefficients, rows = np.empty((len(changes), ridge.size)), np.arange(len(changes))
    for _ in range(3):
        coefficients[rows] = working[rows] @ solver
        fitted = coefficients[rows] @ columns.T
        response = coefficients[rows, n_scalp:] @ columns[:, n_scalp:].T
        sound = _is_sound(changes[rows] - fitted, response)
        mended = np.where(sound, changes[rows], fitted)
        moved = np.max(np.abs(mended - working[rows]), axis=1, initial=0) > SETTLED
        working[rows], known[rows], rows = mended, sound, rows[moved]
    return known, coefficients


def _is_sound(errors: Floats, response: Floats) -> Mask:
    """Trials differ, so a miss is no motion if a later, earlier or larger response explains it."""
    noise, nearby = (OUTLIER * robust_spread(errors)[:, None] + 1e-3) ** 2, response**2
    nearby[:, 1:-1] = np.maximum(nearby[:, 1:-1], np.maximum(nearby[:, 2:], nearby[:, :-2]))
    size = errors**2 / (noise + 2 * nearby)
    rows = np.flatnonzero((size > 1).sum(axis=1))
    errors, response = np.nan_to_num(errors[rows]), response[rows]
    overlap, power = uniform_filter1d([errors * response, response**2], TRIAL_ROWS, mode="constant")
    # A response that is lost in the noise can explain nothing.
    gain = overlap / (np.abs(power) + noise[rows] / OUTLIER**2 / 4)
    left = (errors - gain * response) ** 2 / (noise[rows] + (2 + gain**2 / 8) * nearby[rows])
    size[rows] = np.minimum(size[rows], left)
    return ~(with_tails(size > 1, size > TAIL**2) | np.isnan(size))
