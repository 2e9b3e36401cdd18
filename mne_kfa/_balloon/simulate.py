"""Recordings drawn from the Balloon model."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw

from .._recording.channels import pair_of
from .._recording.checks import MAX_HOURS, check_choice, check_memory, check_number, check_type
from .._recording.timeline import read_timeline
from .._recording.trials import read_trials
from .._simulation.responses import Seed, random_generator
from .dynamics import N_BALLOON, N_CONSTANTS
from .model import build_stimulus, neural_covariance, run_model
from .parameters import NEURAL, REDUCED_SHARE, SERIES, TYPICAL, model_keys, read_values, to_free
from .results import state_raws

TOTAL_SCALE = 3e-6  # M; with the typical parameters, a long block then raises HbO by 1.3 µM
SEPARATION = 0.03  # m between the simulated source and detector


@mne.verbose
def simulate_balloon(
    annotations: mne.Annotations,
    *,
    length: float = 600.0,
    sfreq: float = 4.0,
    signal: str = "bold",
    parameters: Mapping[str, Any] | None = None,
    noise: float = 0.1,
    seed: Seed = None,
    rng: Seed = None,
    verbose: bool | str | int | None = None,
) -> tuple[BaseRaw, dict[str, BaseRaw]]:
    """Simulate one BOLD channel, or one fNIRS pair, with the Buxton-Friston model.

    Parameters
    ----------
    annotations : mne.Annotations
        The stimulus. An event of no duration is an impulse with the area of a 1 s stimulus.
    length : float
        Seconds to simulate, from rest.
    sfreq : float
        The sampling rate in Hz.
    signal : "bold" | "haemo"
        A ``misc`` channel ``"bold"`` in fractional change, or the pair ``"S1_D1"`` in molar.
    parameters : dict | None
        Changes to the defaults: ``epsilon`` 0.54 (or a dict by condition), ``tau_s`` 1.54 s,
        ``tau_f`` 2.46 s, ``tau_0`` 0.98 s, ``E0`` 0.34, ``neural_noise`` 0, and for fNIRS
        ``scale_hbt`` 3e-6 and ``scale_hbr`` 1e-6 molar.
    noise : float
        The SD of the white measurement noise, as a share of each channel's own.
    seed, rng : int | numpy.random.Generator | None
        For the noise.
    verbose : bool | str | int | None
        The level of MNE's logging.

    Returns
    -------
    raw : mne.io.Raw
        The noisy signal, with the annotations.
    states : dict of mne.io.Raw
        The true ``"s"``, ``"f"``, ``"v"`` and ``"q"``, as in `BalloonResults`.

    See Also
    --------
    fit_balloon
    """
    check_type("annotations", annotations, mne.Annotations, "mne.Annotations")
    check_choice("signal", signal, SERIES)
    sfreq = check_number("sfreq (Hz)", sfreq, 0, strict=True)
    length = check_number("length (seconds)", length, 2 / sfreq, 3600 * MAX_HOURS)
    noise = check_number("noise", noise, 0)
    rng = random_generator(seed, rng)
    check_memory("The simulation", 50 * length * sfreq, "Lower length or sfreq.")
    info = _create_info(signal, sfreq)
    n_times = round(length * sfreq)
    raw = mne.io.RawArray(np.zeros((info["nchan"], n_times)), info, verbose="error")
    raw.set_meas_date(annotations.orig_time).set_annotations(annotations)
    timeline = read_timeline(raw)
    trials = read_trials(raw, timeline)

    keys = model_keys(signal, trials.names)
    given = read_values("parameters", parameters, [*keys, NEURAL])
    defaults = TYPICAL | {"scale_hbt": TOTAL_SCALE, "scale_hbr": REDUCED_SHARE * TOTAL_SCALE}
    values = np.array([to_free(key[0], given.get(key, defaults[key[0]])) for key in keys])
    covariance = neural_covariance(values[:N_CONSTANTS], 1 / sfreq)
    process_noise = rng.multivariate_normal(np.zeros(N_BALLOON), covariance, n_times, method="eigh")
    process_noise *= given.get(NEURAL, 0.0)
    out = run_model(values, build_stimulus(trials, timeline), info["nchan"], process_noise)
    if not np.isfinite(out).all():
        raise ValueError("The flow grows too large to integrate. Lower epsilon, or raise tau_0.")
    clean = out[N_BALLOON:]
    raw[:, :] = clean + noise * clean.std(axis=1, keepdims=True) * rng.standard_normal(clean.shape)
    return raw, state_raws(raw, [pair_of(info.ch_names[0])], [], out[None, :N_BALLOON])


def _create_info(signal: str, sfreq: float) -> mne.Info:
    if signal == "bold":
        return mne.create_info(["bold"], sfreq, "misc")
    info = mne.create_info(["S1_D1 hbo", "S1_D1 hbr"], sfreq, ["hbo", "hbr"])
    for channel in info["chs"]:
        channel["loc"][:9] = SEPARATION / 2, 0, 0, 0, 0, 0, SEPARATION, 0, 0
    return info
