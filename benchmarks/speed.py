"""fit_hr's speed beside MNE-NIRS's autoregressive GLM in one run, and the cost of starting up.

python benchmarks/speed.py
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import mne
import numpy as np
from _data import real_recordings
from _tables import write_table
from mne_nirs.experimental_design import make_first_level_design_matrix
from mne_nirs.statistics import run_glm
from threadpoolctl import threadpool_limits

import mne_kfa as kfa

FIRST_FIT = "import mne_kfa as k; raw = k.simulate_recording(seed=0)[0]", "k.fit_hr(raw)"


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def glm(raw):
    """Run the GLM with every short channel, on one BLAS thread, its fastest setting."""
    short = mne.preprocessing.nirs.short_channels(raw.info, 0.015)
    with threadpool_limits(1):
        design = make_first_level_design_matrix(raw, stim_dur=5.0, high_pass=0.01)
        for k, row in enumerate(raw.get_data()[short]):
            design[f"short{k}"] = (row - row.mean()) / row.std()
        run_glm(raw.copy().pick(np.flatnonzero(~short)), design, noise_model="auto")


def in_new_process(setup, statement, **environment):
    clock = "__import__('time').perf_counter()"
    code = f"{setup}; start = {clock}; {statement}; print({clock} - start)"
    output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment)
    return float(output.split()[-1])


def six_conditions(raw):
    """Return the recording with a trial every 4 to 8 s, of six conditions."""
    rng = np.random.default_rng(0)
    onsets = np.cumsum(rng.uniform(4, 8, 60))
    return raw.copy().set_annotations(mne.Annotations(onsets, 0, list("abcdef") * 10))


def many_channels(raw, n_long=1000):
    """Return the recording with its long pairs repeated, each copy shifted in time."""
    short = mne.preprocessing.nirs.short_channels(raw.info, 0.015)
    rows = np.r_[np.resize(np.flatnonzero(~short), n_long), np.flatnonzero(short)]
    kinds = np.array(raw.get_channel_types())[rows].tolist()
    names = [f"S{i // 2 + 1}_D1 {kind}" for i, kind in enumerate(kinds)]
    info, data = mne.create_info(names, raw.info["sfreq"], kinds), raw.get_data(rows)
    for i, (channel, row) in enumerate(zip(info["chs"], rows, strict=True)):
        channel["loc"][:] = raw.info["chs"][row]["loc"]
        data[i] = np.roll(data[i], 50 * (i // (~short).sum()) * (i < n_long))
    return mne.io.RawArray(data, info).set_annotations(
        mne.Annotations(raw.annotations.onset - raw.first_time, 0, "tap")
    )


def compare(raw, calls, rounds):
    """Return a row for each call: its median time, and the ratio to the GLM's in each round."""
    jobs = [partial(call, raw) for call in (glm, *calls.values())]
    for job in jobs[1:]:
        job()
    times = np.array([[seconds(job) for job in jobs] for _ in range(rounds)])
    each = zip(
        calls,
        np.median(times, axis=0)[1:],
        np.median(times[:, :1] / times, axis=0)[1:],
        strict=True,
    )
    return [[name, f"{own:.3f}", f"{ratio:.1f}"] for name, own, ratio in each]


def fit(raw):
    return kfa.fit_hr(raw).to_dataframe()


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    warnings.filterwarnings("ignore", category=RuntimeWarning)  # the fits' notes
    raw = real_recordings()[0]
    calls = {
        "``fit_hr`` and its table": fit,
        "``regress_physiology``": kfa.regress_physiology,
        "``estimate_hr``": kfa.estimate_hr,
    }
    for method in ("rca", "remcoba", "kfa"):
        calls[f"``estimate_hr``, method {method}"] = partial(
            kfa.estimate_hr, method=method, tmax=12
        )
    rows = compare(raw, calls, 9)
    rows += compare(six_conditions(raw), {"``fit_hr``, six conditions": fit}, 5)
    rows += compare(many_channels(raw), {"``fit_hr``, 1,000 long channels": fit}, 1)
    write_table("speed", rows, ["Call", "Time (s)", "Times the GLM's speed"])

    rows = [
        ["``import mne_kfa``, after MNE", f"{in_new_process('import mne', 'import mne_kfa'):.3f}"]
    ]
    with tempfile.TemporaryDirectory() as cache:
        for label in ("The first fit, which compiles", "The first fit of a later process"):
            rows.append([label, f"{in_new_process(*FIRST_FIT, NUMBA_CACHE_DIR=cache):.1f}"])
    write_table("speed_start", rows, ["Step", "Time (s)"])
