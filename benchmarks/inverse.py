"""Source imaging: the experiments of Li, Liu and Shi (2009), harder ones, real EEG, and cost."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import mne
import numpy as np
import pandas as pd
from _data import data_folder
from _script import run
from _tables import write_table
from mne.minimum_norm import apply_inverse, make_inverse_operator

import mne_kfa as kfa

RADII = np.array([79.983, 84.427, 91.181]) / 1e3  # m: the paper's brain, skull and scalp
CONDUCTIVITIES = (0.33, 0.0042, 0.33)  # S/m
MOMENT = 1e-8  # A m
SEED = 2009
SAMPLES = np.arange(20)
COURSES = {
    "constant": np.ones(20),
    "bump": np.exp(-0.5 * ((SAMPLES - 9.5) / 3) ** 2),
    "oscillating": np.sin(2 * np.pi * SAMPLES / 8),
}
NAMES = {"sparse": "Default", "MNE": "Minimum norm"}
NAMES |= dict.fromkeys(("static", "dynamic"), "Paper's filter")


@cache
def head():
    """Return the paper's sphere, and 256 even electrodes down to 20 degrees below its equator."""
    index = np.arange(256) + 0.5
    height, azimuth = 1 - 1.35 * index / 256, np.pi * (3 - np.sqrt(5)) * index
    ring = np.sqrt(1 - height**2)
    positions = RADII[-1] * np.c_[ring * np.cos(azimuth), ring * np.sin(azimuth), height]
    places = {f"E{i}": position for i, position in enumerate(positions)}
    evoked = mne.EvokedArray(np.zeros((256, 1)), mne.create_info(list(places), 250.0, "eeg"))
    evoked.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    sphere = mne.make_sphere_model(
        (0, 0, 0), RADII[-1], relative_radii=RADII / RADII[-1], sigmas=CONDUCTIVITIES
    )
    return evoked.set_eeg_reference(projection=True).info, sphere


def grid_forward(info, sphere, spacing):
    src = mne.setup_volume_source_space(pos=spacing, sphere=sphere, mindist=3.0, exclude=5.0)
    return mne.make_forward_solution(info, None, src, sphere)


def point_forward(positions):
    info, sphere = head()
    normals = np.tile([0.0, 0.0, 1.0], (len(positions), 1))
    src = mne.setup_volume_source_space(pos={"rr": positions, "nn": normals})
    return mne.make_forward_solution(info, None, src, sphere)


@cache
def peers():
    """Return the 6 mm forward model and MNE's operator. The noise is white throughout."""
    info, sphere = head()
    forward = grid_forward(info, sphere, 6.0)
    return forward, make_inverse_operator(info, forward, mne.make_ad_hoc_cov(info))


def directions(n, rng):
    vectors = rng.normal(size=(n, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def draw_positions(n, rng):
    """Return points in the upper half of the head, evenly from 35 to 70 mm from its centre."""
    positions = directions(n, rng) * rng.permutation(np.linspace(0.035, 0.07, n))[:, None]
    positions[:, 2] = np.abs(positions[:, 2])
    return positions


def topographies(positions, orientations):
    gain = point_forward(positions)["sol"]["data"].reshape(256, -1, 3)
    fields = MOMENT * (gain * orientations).sum(axis=2)
    return fields - fields.mean(axis=0)


def measure(signal, level, rng):
    """Add white noise of ``level`` times the signal's RMS; return the Evoked and the covariance."""
    info, _ = head()
    deviation = level * np.sqrt(np.mean(signal**2))
    evoked = mne.EvokedArray(signal + deviation * rng.normal(size=signal.shape), info)
    return evoked, mne.make_ad_hoc_cov(info, std={"eeg": deviation})


def solve(evoked, cov, paper, n_dipoles):
    """Yield each method's name, positions, amplitudes over time and residual."""
    forward, operator = peers()
    grid = forward["source_rr"]
    for method in ("sparse", paper):
        stc, rest = kfa.apply_kalman_inverse(
            evoked, forward, cov, method=method, return_residual=True
        )
        yield NAMES.get(method, method), grid, stc.data, rest
    for method in ("MNE", "sLORETA"):
        stc, rest = apply_inverse(evoked, operator, method=method, return_residual=True)
        yield NAMES.get(method, method), grid, stc.data, rest
    dipoles, rest = mne.beamformer.rap_music(evoked, forward, cov, n_dipoles, return_residual=True)
    amplitudes = np.abs([dipole.amplitude for dipole in dipoles])
    yield "RAP-MUSIC", np.array([dipole.pos[0] for dipole in dipoles]), amplitudes, rest


def distances(positions, truth):
    return 1e3 * np.linalg.norm(positions[:, None] - truth, axis=2)


def score(evoked, cov, truth, paper="dynamic"):
    """Yield each method's error (mm), spread about the true dipoles (mm) and residual (%)."""
    for method, positions, amplitudes, rest in solve(evoked, cov, paper, len(truth)):
        power, apart = (amplitudes**2).sum(axis=1), distances(positions, truth)
        # Each dipole is looked for among the points nearer to it than to the other.
        own = apart.argmin(axis=1) == np.arange(len(truth))[:, None]
        peaks = [
            (power * mine).argmax() if (power * mine).any() else power.argmax() for mine in own
        ]
        yield {
            "method": method,
            "error": apart[peaks, np.arange(len(truth))].mean(),
            "spread": np.sqrt(np.average(apart.min(axis=1) ** 2, weights=power)),
            "residual": 100 * np.sqrt(rest.data.var(axis=0).sum() / evoked.data.var(axis=0).sum()),
        }


def by_method(rows, column, values, digits=1):
    """Return the mean of ``values`` as text: a row for each method, a column for each level."""
    means = pd.DataFrame(rows).pivot_table(values, "method", column, sort=False)
    return means.map(lambda mean: f"{mean:.{digits}f}").rename_axis("Method")


def single_dipoles(n, levels, rng):
    """Yield each case's description, position, Evoked and noise covariance."""
    positions = draw_positions(n, rng)
    fields = topographies(positions, directions(n, rng))
    nearest = distances(peers()[0]["source_rr"], positions).min(axis=0).mean()
    print(f"{n} single dipoles; the nearest grid point is {nearest:.1f} mm away on average")
    for level in levels:
        for i, position in enumerate(positions):
            name, course = list(COURSES.items())[i % 3]
            case = {"noise": level, "course": name}
            yield case, position, *measure(np.outer(fields[:, i], course), level / 100, rng)


def accuracy(n=24):
    """Score the default when it is told nothing true about the level of the noise."""
    rng, forward, rows = np.random.default_rng([SEED, 4]), peers()[0], []
    for case, position, evoked, _ in single_dipoles(n, (30, 50, 200), rng):
        evoked.nave = int(rng.choice([1, 10, 300]))
        stc = kfa.apply_kalman_inverse(evoked, forward, mne.make_ad_hoc_cov(evoked.info))
        peak = forward["source_rr"][stc.get_peak(vert_as_index=True)[0]]
        rows.append(case | {"error": 1e3 * np.linalg.norm(peak - position)})
    cells = []
    for level, own in pd.DataFrame(rows).groupby("noise"):
        error, courses = own["error"], own.groupby("course")["error"].mean()
        means = [f"{value:.1f}" for value in (error.max(), *courses[list(COURSES)])]
        cells.append([level, f"{error.mean():.1f} ± {error.sem():.1f}", *means])
    header = ["Noise (%)", "Mean ± s.e.", "Largest", *map(str.capitalize, COURSES)]
    write_table("inverse_accuracy", cells, header)


def noise(n=6):
    rng, rows = np.random.default_rng([SEED, 0]), []
    for case, position, evoked, cov in single_dipoles(n, (5, 15, 30, 50), rng):
        paper = "static" if case["course"] == "constant" else "dynamic"
        rows += [case | row for row in score(evoked, cov, position[None], paper)]
    columns = {
        f"{name.capitalize()} ({unit})": by_method(rows, "noise", name, 0 if unit == "%" else 1)
        for name, unit in (("error", "mm"), ("spread", "mm"), ("residual", "%"))
    }
    joined = {heading: cells.agg(", ".join, axis=1) for heading, cells in columns.items()}
    write_table("inverse_noise", pd.DataFrame(joined).reset_index())


def correlated(n=4):
    rng, rows = np.random.default_rng([SEED, 1]), []
    phase = 2 * np.pi * SAMPLES / 10
    for _ in range(n):
        pair = draw_positions(20, rng)[:2]
        while np.linalg.norm(pair[0] - pair[1]) < 0.04:
            pair = draw_positions(20, rng)[:2]
        fields = topographies(pair, directions(2, rng))
        for correlation in (0.7, 1.0):
            courses = np.sin([phase, phase + np.arccos(correlation)])
            case = {"correlation": correlation}
            rows += [case | row for row in score(*measure(fields @ courses, 0.3, rng), pair)]
    table = by_method(rows, "correlation", "error").rename(columns="Correlation {:g}".format)
    write_table("inverse_correlated", table.reset_index())


def moving(n=3):
    rng, rows = np.random.default_rng([SEED, 2]), []
    for _ in range(n):
        angle = rng.uniform(0, 2 * np.pi) + np.linspace(0, 1.2, 50)
        path = np.c_[0.05 * np.cos(angle), 0.05 * np.sin(angle), np.full(50, 0.032)]
        evoked, cov = measure(topographies(path, directions(1, rng)), 0.3, rng)
        for method, positions, amplitudes, _ in solve(evoked, cov, "dynamic", 3):
            errors = np.linalg.norm(positions[amplitudes.argmax(axis=0)] - path, axis=1)
            rows.append({"method": method, "case": "Moving dipole", "error": 1e3 * errors.mean()})
    write_table("inverse_moving", by_method(rows, "case", "error").reset_index())


def alpha():
    raws = {}
    for eyes in ("open", "closed"):
        raw = mne.io.read_raw_edf(data_folder() / "eeg" / f"eyes_{eyes}.edf", preload=True)
        mne.datasets.eegbci.standardize(raw)
        raws[eyes] = (
            raw.set_montage("colin27_1005").set_eeg_reference(projection=True).filter(8, 13)
        )
    sphere = mne.make_sphere_model("auto", "auto", raw.info)
    forward = grid_forward(raw.info, sphere, 10.0)
    forwards = 1e3 * (forward["source_rr"] - sphere["r0"])[:, 1]
    rows = []
    for eyes, raw in raws.items():
        stc = kfa.apply_kalman_inverse(raw, forward, mne.make_ad_hoc_cov(raw.info))
        power = 1e18 * np.mean(stc.data**2, axis=1)
        back = 100 * power[forwards < 0].sum() / power.sum()
        figures = round(power.sum(), -3), back, -np.average(forwards, weights=power)
        rows.append([eyes.capitalize(), *(f"{figure:,.0f}" for figure in figures)])
    header = ["Eyes", "Total power ((nA·m)²)", "In the back half (%)"]
    write_table("inverse_alpha", rows, [*header, "Centroid behind the centre (mm)"])


def timed(forward, signal):
    """Return CPU seconds and the process's peak memory in GB."""
    evoked, cov = measure(signal, 0.3, np.random.default_rng(SEED))
    start = time.process_time()
    kfa.apply_kalman_inverse(evoked, forward, cov)
    seconds = time.process_time() - start
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def timed_case(n_sources, n_times, n_active):
    mne.set_log_level("ERROR")  # this is a new process
    rng = np.random.default_rng([SEED, 3])
    radii = 0.075 * rng.uniform(0.001, 1, (n_sources, 1)) ** (1 / 3)
    fields = topographies(draw_positions(n_active, rng), directions(n_active, rng))
    signal = fields @ rng.normal(size=(n_active, n_times))
    return timed(point_forward(radii * directions(n_sources, rng)), signal)


def cost():
    """Time each case in a new process, for the sake of the peak memory."""
    rows = []
    for case in ((5000, 1000, 3), (5000, 4000, 3), (20_000, 1000, 3), (20_000, 1000, 300)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, memory = pool.submit(timed_case, *case).result()
        rows.append([*(f"{count:,}" for count in case), f"{seconds:.1f}", f"{memory:.2f}"])
    header = ["Sources", "Samples", "Active dipoles", "CPU time (s)", "Memory (GB)"]
    write_table("inverse_cost", rows, header)


if __name__ == "__main__":
    run(accuracy, noise, correlated, moving, alpha, cost)
