"""How fit_hr's time and memory grow with a recording's length, channels and conditions.

python benchmarks/scaling.py
"""

import resource
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import mne
import numpy as np
from _tables import write_table
from scipy.signal import lfilter

import mne_kfa as kfa

SFREQ = 10.0


def recording(minutes, n_channels):
    """Return noise with responses in half the pairs; one pair in ten is short."""
    rng = np.random.default_rng(0)
    n_times, n_pairs = int(60 * minutes * SFREQ), n_channels // 2
    names = [f"S{p}_D{p} {kind}" for p in range(1, n_pairs + 1) for kind in ("hbo", "hbr")]
    data = lfilter([2e-8], [1, -0.97], rng.standard_normal((n_channels + 1, n_times)))
    data[1:] += 5 * data[0]
    raw = mne.io.RawArray(data[1:], mne.create_info(names, SFREQ, [name[-3:] for name in names]))
    short = names[: n_channels // 10]
    return kfa.add_responses(raw, amplitude_jitter=0.3, short=short, seed=0)[0], short


def many_conditions(count):
    """Return the CPU time of a fit with 600 trials, the peak memory in GB and the file's MB."""
    (raw, short), rng = recording(60, 100), np.random.default_rng(0)
    labels = [f"c{k % count}" for k in rng.permutation(600)]
    raw.set_annotations(mne.Annotations(np.cumsum(rng.uniform(4, 7.8, 600)), 0, labels))
    start = time.process_time()
    fit = kfa.fit_hr(raw, short=short)
    fit.to_dataframe()
    seconds = time.process_time() - start
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "many-hr.h5"))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kB on Linux
        return f"{seconds:.1f} s", f"{peak:.2f} GB", f"{path.stat().st_size / 1e6:.0f} MB"


def measure(minutes, n_channels):
    """Return the best of three times in s, and the peak memory beyond the data in GB."""
    raw, short = recording(minutes, n_channels)

    def seconds():
        start = time.perf_counter()
        fit = kfa.fit_hr(raw, short=short)
        fit.to_dataframe(), fit.to_epochs()
        return time.perf_counter() - start

    best = min(seconds() for _ in range(2))
    tracemalloc.start()
    seconds()
    peak = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    return np.array([best, peak])


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    warnings.filterwarnings("ignore", category=RuntimeWarning)  # the fits' notes
    measure(2, 20)  # compiles
    rows = [[count, *many_conditions(count)] for count in (6, 60)]  # first, for the peak memory
    write_table("speed_conditions", rows, ["Conditions", "Time", "The process's memory", "File"])
    base = measure(10, 100)
    rows = [["10 min, 100 channels", f"{base[0]:.2f} s", f"{base[1]:.3f} GB"]]
    for label, size in (("length", (100, 100)), ("channels", (10, 1000))):
        rows.append([f"Ten times the {label}", *(f"{x:.1f} times" for x in measure(*size) / base)])
    seconds, memory = measure(60, 1000)
    rows.append(["60 min, 1,000 channels", f"{seconds:.1f} s", f"{memory:.2f} GB"])
    write_table("speed_scaling", rows, ["Recording", "Time", "Memory"])
