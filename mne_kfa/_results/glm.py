"""A fit as MNE-NIRS's results class."""

from typing import Any

import mne
import numpy as np
import pandas as pd

from .._arrays import Floats
from .._recording.channels import pair_of
from .._recording.checks import listing, warn
from .state import FitState


def build_glm(state: FitState) -> Any:
    """Return a ``RegressionResults`` of the pairs that have a result."""
    from mne_nirs.statistics import RegressionResults

    fits = state.channels
    pairs = np.array(list(map(pair_of, state.info.ch_names)))
    # One NaN channel breaks MNE-NIRS's table, regions and plots, and the last need whole pairs.
    dead = np.isin(pairs, pairs[np.isnan(fits.df)])
    if dead.all():
        raise ValueError("Every pair has a dead channel. Fit one chromophore at a time.")
    if dead.any():
        warn(
            "MNE-NIRS cannot hold channels without a result, so these pairs were left out: "
            f"{listing(dict.fromkeys(pairs[dead]))}. Take indices from the returned object."
        )
    rows = np.flatnonzero(~dead)
    info = mne.pick_info(state.info, rows, verbose="error")
    data = {
        name: _channel_result(fits.theta[i], fits.theta_covariance[i], float(fits.df[i]))
        for name, i in zip(info.ch_names, rows, strict=True)
    }
    conditions = state.effects
    design = pd.DataFrame(np.eye(len(conditions)), columns=conditions)
    return RegressionResults(info, data, design)


def _channel_result(theta: Floats, covariance: Floats, df: float) -> Any:
    """Return nilearn's result for a regression that observes each amplitude directly."""
    from nilearn.glm import OLSModel, RegressionResults

    # nilearn guards its divisions at a fixed size, so the scale goes in the dispersion.
    dispersion = np.diag(covariance).mean(keepdims=True)
    observed = theta[:, None].copy()
    model = OLSModel(np.eye(theta.size))
    result = RegressionResults(
        observed, observed, model, observed, 0 * observed, covariance / dispersion, dispersion
    )
    # MNE-NIRS tests with df_model in its tables, and with df_residuals in its contrasts.
    result.df_model = result.df_residuals = df
    result.MSE = dispersion
    return result
