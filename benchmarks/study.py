"""Memory and parallel speed of ``mne-kfa run`` on a simulated study.

python benchmarks/study.py [memory] [workers] [--subjects 200]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from _tables import write_table

import mne_kfa as kfa

SHORT, LONG = 20, 200  # trials in a recording
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
POLL = 0.1  # s


class Usage(NamedTuple):
    """What one run of the command took."""

    seconds: float
    path: float  # CPU seconds of the main process and its busiest worker, whatever the load
    others: float  # cores that other programs used meanwhile
    main: float  # peak MB
    worker: float


def write_study(folder, n_subjects, n_trials):
    """Return the recordings' paths, and the last one's length in minutes."""
    paths = [folder / f"sub-{seed:03}_raw.fif" for seed in range(n_subjects)]
    for seed, path in enumerate(paths):
        raw = kfa.simulate_recording(n_trials=n_trials, seed=seed)[0]
        raw.save(path, overwrite=True, verbose="error")
    return paths, raw.times[-1] / 60


def run(paths, *options):
    """Run the command, and watch it and its workers."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "mne_kfa", "run", *paths, "--out", out, *options]
        with open(Path(out, "log"), "w+") as log:
            environment = os.environ | dict.fromkeys(THREADS, "1")
            start, idle = time.perf_counter(), psutil.cpu_times().idle
            main = psutil.Popen(command, env=environment, stdout=log, stderr=subprocess.STDOUT)
            peaks, used = {}, {}
            while main.poll() is None:
                with suppress(psutil.Error):
                    for process in (main, *main.children(recursive=True)):
                        size = process.memory_info().rss / 1e6
                        peaks[process.pid] = max(size, peaks.get(process.pid, 0))
                        used[process.pid] = sum(process.cpu_times()[:2])
                time.sleep(POLL)
            seconds, idle = time.perf_counter() - start, psutil.cpu_times().idle - idle
            if main.returncode:
                log.seek(0)
                raise SystemExit(log.read())
    others = psutil.cpu_count() - (idle + sum(used.values())) / seconds
    path = used.pop(main.pid) + max(used.values(), default=0)
    return Usage(seconds, path, others, peaks.pop(main.pid), max(peaks.values(), default=0))


def memory(folder, n_subjects):
    rows = []
    for n_trials in (SHORT, LONG):
        paths, minutes = write_study(folder, n_subjects, n_trials)
        total = sum(path.stat().st_size for path in paths) / 1e6
        usage = run(paths, "--n-jobs", "2", "--no-reports")
        sizes = {"All on disk": total, "Main process": usage.main, "A worker": usage.worker}
        row = {"Recordings": f"{n_subjects} of {minutes:.0f} min"}
        rows.append(row | {name: f"{size:.0f} MB" for name, size in sizes.items()})
    write_table("study_memory", rows)


def workers(folder, n_subjects, options):
    paths, minutes = write_study(folder, n_subjects, SHORT)
    run(paths[:2], "--no-reports")  # fills the compiler's cache
    usages = [run(paths, "--n-jobs", n_jobs, *options) for n_jobs in "12"]
    rows = [
        {
            "Recordings": f"{n_subjects} of {minutes:.0f} min",
            "Workers": k,
            "Time (s)": f"{usage.seconds:.0f}",
            "Speed-up": f"{usages[0].seconds / usage.seconds:.2f}",
            "By CPU time": f"{usages[0].path / usage.path:.2f}",
            "Cores used by others": f"{usage.others:.2f}",
        }
        for k, usage in enumerate(usages, 1)
    ]
    write_table("study_workers", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["memory", "workers"])
    parser.add_argument("--subjects", type=int, default=200)
    parser.add_argument("--no-reports", action="store_true", help="time the workers without them")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if "memory" in arguments.parts:
            memory(Path(name), arguments.subjects)
        if "workers" in arguments.parts:
            workers(Path(name), arguments.subjects, ["--no-reports"] * arguments.no_reports)
