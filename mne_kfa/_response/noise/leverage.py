"""How much of a single trial's departure the couplings take for physiology."""

import numpy as np

from ..._arrays import Floats
from ..design.regressors import Design
from .screening import Screening

DRAWS = 6


def trial_leverage(scalp: Floats, design: Design, first: Screening) -> float:
    """Return x'Z (Z'Z + ridge)^-1 Z'x / x'x after whitening, for usual trials of random sign."""
    lengths = np.diff(design.bounds)
    trial = np.repeat(np.arange(lengths.size), lengths)
    rows = design.first_row[trial] + np.arange(trial.size) - design.bounds[trial]
    usual = np.array([basis.usual_shape for basis in design.bases])[design.condition[trial]]
    values = np.einsum("tk,tk->t", design.pieces, usual)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (DRAWS, lengths.size))
    x = first.whiten(np.array([np.bincount(rows, values * s[trial], len(scalp)) for s in signs]))
    z = first.whiten(scalp.T)
    gram = z @ z.T + np.diag(first.ridges[:, : len(z)].min(axis=0))
    return float(np.sum(np.linalg.solve(gram, z @ x.T) * (z @ x.T)) / np.sum(x**2))
