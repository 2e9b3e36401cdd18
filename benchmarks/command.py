"""The time of ``mne-kfa run``, with its reports, beside a bare MNE-NIRS script's in the same run.

python benchmarks/command.py [--rounds 3]
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _data import data_folder
from _tables import write_table
from study import THREADS

FURTHER = 8  # recordings of a study, beyond the first
PEER = """
import sys, mne
from mne.preprocessing import nirs
from mne_nirs.channels import get_long_channels, get_short_channels
from mne_nirs.experimental_design import make_first_level_design_matrix
from mne_nirs.statistics import run_glm

haemo = nirs.beer_lambert_law(nirs.optical_density(mne.io.read_raw(sys.argv[1], preload=True)), 6.0)
design = make_first_level_design_matrix(haemo, stim_dur=10.0, high_pass=0.01)
for k, row in enumerate(get_short_channels(haemo, 0.015).get_data()):
    design[f"short{k}"] = (row - row.mean()) / row.std()
glm = run_glm(get_long_channels(haemo, 0.015), design, noise_model="auto")
glm.to_dataframe().to_csv("table.csv")
"""


def measure(*arguments, **variables):
    """Return the wall and CPU seconds of a new Python process in an empty folder."""
    environment = os.environ | dict.fromkeys(THREADS, "1") | variables
    with tempfile.TemporaryDirectory() as folder:
        start = np.array([time.perf_counter(), sum(os.times()[2:4])])
        call = [sys.executable, *arguments]
        subprocess.run(call, cwd=folder, env=environment, check=True, capture_output=True)
        return np.array([time.perf_counter(), sum(os.times()[2:4])]) - start


def one_round(paths):
    peer = measure("-c", PEER, paths[0])
    with tempfile.TemporaryDirectory() as cache:
        first, one, study = (
            measure("-m", "mne_kfa", "run", *own, NUMBA_CACHE_DIR=cache)
            for own in (paths[:1], paths[:1], paths)
        )
        bare = measure("-m", "mne_kfa", "run", paths[0], "--no-reports", NUMBA_CACHE_DIR=cache)
    return [peer, one, bare, (study - one) / FURTHER, first]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    source = data_folder() / "vendors" / "tapping_sub1_run2.snirf"
    with tempfile.TemporaryDirectory() as name:
        paths = [shutil.copy(source, Path(name, f"sub-{k}.snirf")) for k in range(1 + FURTHER)]
        times = np.array([one_round(paths) for _ in range(rounds)])
    labels = ["The MNE-NIRS script", "The command", "Without its report", "Each further recording"]
    labels.append("The first run after installing, which compiles")
    medians = zip(labels, np.median(times, 0), np.median(times / times[:, :1], 0), strict=True)
    rows = [
        {
            "What": label,
            "Time (s)": f"{wall:.2f}",
            "Of the script's": f"{shares[0]:.2f}",
            "CPU time (s)": f"{cpu:.2f}",
            "Of the script's CPU time": f"{shares[1]:.2f}",
        }
        for label, (wall, cpu), shares in medians
    ]
    write_table("study_speed", rows)
