"""fit_hr's speed beside MNE-NIRS's autoregressive GLM in one run, and the cost of starting up.

python benchmarks/speed.py
"""

import os
import subprocess
import sys
import tempfile
import time

import mne
import numpy as np
from _data import real_recordings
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


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    raw = real_recordings()[0]
    jobs = {
        "GLM": lambda: glm(raw),
        "fit_hr": lambda: kfa.fit_hr(raw).to_dataframe(),
        "regress_physiology": lambda: kfa.regress_physiology(raw),
        "estimate_hr": lambda: kfa.estimate_hr(raw),
    }
    for method in ("kfa", "remcoba", "rca"):
        jobs[method] = lambda method=method: kfa.estimate_hr(raw, method=method, tmax=12)
    times = np.array([[seconds(job) for job in jobs.values()] for _ in range(16)])[1:]
    for name, own in zip(jobs, times.T, strict=True):
        low, ratio, high = np.percentile(times[:, 0] / own, [25, 50, 75])
        print(
            f"{name}: {np.median(own):.3f} s, {ratio:.1f} ({low:.1f} to {high:.1f}) times the GLM"
        )

    print(f"import mne_kfa after mne: {in_new_process('import mne', 'import mne_kfa'):.3f} s")
    with tempfile.TemporaryDirectory() as cache:
        for label in ("compiling", "cached"):
            print(f"first fit, {label}: {in_new_process(*FIRST_FIT, NUMBA_CACHE_DIR=cache):.1f} s")
