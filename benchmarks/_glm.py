"""The peer: MNE-NIRS's GLM, with autoregressive noise and every short channel as a regressor."""

import numpy as np
from _data import is_short
from mne_nirs.experimental_design import make_first_level_design_matrix
from mne_nirs.statistics import run_glm


def glm_design(raw, duration):
    """Return SPM's response to stimuli of ``duration`` seconds, drifts and the short channels."""
    design = make_first_level_design_matrix(raw, duration, hrf_model="spm", high_pass=0.01)
    for k, row in enumerate(raw.get_data()[is_short(raw)]):
        design[f"short{k}"] = (row - row.mean()) / row.std()
    return design


def fit_long_channels(raw, design):
    return run_glm(raw.copy().pick(np.flatnonzero(~is_short(raw))), design, noise_model="auto")
