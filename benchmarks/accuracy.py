"""The default model beside MNE-NIRS's GLM, on planted responses and on real ones.

Usage: python benchmarks/accuracy.py [planted] [real]
"""

import argparse
import warnings
from collections import defaultdict

import mne
import numpy as np
import pandas as pd
from _data import BLOCK, HANDS, person_epochs, read_people, real_recordings
from _tables import both, write_table
from mne_nirs.experimental_design import make_first_level_design_matrix
from mne_nirs.statistics import run_glm
from nilearn.glm.first_level import compute_regressor
from scipy.stats import gamma, mannwhitneyu, t
from threadpoolctl import threadpool_limits

import mne_kfa as kfa

TMAX = 20.0  # s of a planted response that are scored
N_PAIRS = 36  # one recording has 100 long pairs; this many keep the GLM's time bearable
BRIEFEST = 1.0  # s; MNE-NIRS shrinks the regressor of a stimulus without duration to nothing
CENTRES, WIDTH = np.arange(2, TMAX - 1, 2), 1.5  # s, of the GLM's Gaussian bases
N_SCORED = 120  # samples of a real response, from its onset
N_TUNED = 25  # the model's constants were chosen on this many of the people
CANONICAL = "GLM, canonical shape"


def bump(times, peak, order):
    return gamma.pdf(times, order, scale=peak / (order - 1)) * peak / order**0.5


def double_gamma(peak):
    return lambda s: gamma.pdf(s, 6, scale=peak / 5) - gamma.pdf(s, 16, scale=peak / 5) / 6


# Each response's shapes: one for each draw in a recording
SHAPES = {
    "Canonical": [double_gamma(peak) for peak in np.linspace(4, 7, 7)],
    "Peak at 11 s": [lambda s: bump(s, 11, 18)] * 2,
    "Two peaks": [lambda s: bump(s, 4, 10) + bump(s, 12, 40)] * 2,
    "Inverted": [lambda s: -bump(s, 5, 7)] * 2,
}


def is_short(raw):
    return mne.preprocessing.nirs.short_channels(raw.info, 0.015)


def spm_response(times, duration):
    """Return one trial's regressor, on the scale of MNE-NIRS's design matrix."""
    return compute_regressor(np.array([[0.0], [duration], [1.0]]), "spm", times)[0][:, 0]


def plant(raw, shape, rng):
    """Let half the long pairs respond, with sizes and latencies that vary."""
    pairs = sorted({name.split()[0] for name in np.array(raw.ch_names)[~is_short(raw)]})
    extra = [name for name in raw.ch_names if name.split()[0] in pairs[N_PAIRS:]]
    raw = raw.copy().drop_channels(extra).set_annotations(None)
    picks = rng.permutation(pairs[:N_PAIRS])[: N_PAIRS // 2]
    varied = {"amplitude_jitter": 0.2, "latency_jitter": 0.2, "spread": 0.3}
    return kfa.add_responses(raw, amplitude=0.15e-6, shape=shape, picks=picks, seed=rng, **varied)


def glm_estimates(raw, times):
    """Fit with autoregressive noise and every short channel: once on each kind of basis."""
    long = raw.copy().pick(np.flatnonzero(~is_short(raw)))
    design = make_first_level_design_matrix(raw, BRIEFEST, hrf_model="spm", high_pass=0.01)
    for k, row in enumerate(raw.get_data()[is_short(raw)]):
        design[f"short{k}"] = (row - row.mean()) / row.std()
    nuisance = design.drop(columns="task").to_numpy()

    def fit(regressors, bases):
        matrix = pd.DataFrame(np.column_stack([regressors, nuisance])).rename(columns=str)
        results = run_glm(long, matrix, noise_model="auto").data
        results = [results[name] for name in long.ch_names]
        curves = np.array([each.theta[: len(bases), 0] @ bases for each in results])
        return mne.EvokedArray(curves, long.info), results

    evoked, results = fit(design["task"], spm_response(times, BRIEFEST)[None])
    p = [2 * t.sf(abs(np.ravel(each.t(0))[0]), each.df_residuals) for each in results]
    yield CANONICAL, evoked, p
    bases = np.exp(-0.5 * ((times - CENTRES[:, None]) / WIDTH) ** 2)
    onsets = raw.time_as_index(raw.annotations.onset - raw.first_time, use_rounding=True)
    train = np.bincount(onsets, minlength=raw.n_times)
    regressors = np.transpose([np.convolve(train, basis)[: raw.n_times] for basis in bases])
    yield "GLM, Gaussian bases", fit(regressors, bases)[0], np.nan


def estimates(raw):
    """Yield each method's name, its mean responses, and its p-values if it has a test."""
    fit = kfa.fit_hr(raw, tmax=TMAX)
    yield "fit_hr", fit.to_evokeds()["task"], fit.to_dataframe()["p_value"].to_numpy()
    yield from glm_estimates(raw, fit.times)
    yield "rCA", kfa.estimate_hr(raw, tmax=TMAX, method="rca").average(), np.nan


def summarise(scores):
    """Return the cells of one method on one kind of response."""
    figures = defaultdict(dict)
    for chroma, own in scores.groupby("Chroma"):
        on, off = own[own["responding"]], own[~own["responding"]]
        figures["rmse"][chroma] = 1e9 * on["rmse"].median()
        figures["auc"][chroma] = mannwhitneyu(off["p"], on["p"]).statistic / len(on) / len(off)
        figures["false"][chroma] = 100 * np.mean(off["p"] < 0.05)
    tested = scores["p"].notna().any()
    tests = (both(figures["auc"], 2), both(figures["false"])) if tested else (None, None)
    return both(figures["rmse"]), *tests


def planted():
    recordings, rng, rows = real_recordings(), np.random.default_rng(0), []
    for response, shapes in SHAPES.items():
        scores = defaultdict(list)
        for raw, truth in (plant(raw, shape, rng) for raw in recordings for shape in shapes):
            for method, evoked, p in estimates(raw):
                scores[method].append(kfa.response_errors(evoked, truth).assign(p=p))
        rows += [[response, name, *summarise(pd.concat(own))] for name, own in scores.items()]
    header = ["Response", "Method", "RMSE (nM)", "Area under the ROC curve", "False positives (%)"]
    write_table("accuracy_planted", rows, header)


def half_of(trials, condition, parity):
    """Return every second trial of each condition."""
    rank = pd.Series(condition).groupby(condition).cumcount().to_numpy()
    return person_epochs(trials[rank % 2 == parity], condition[rank % 2 == parity])


def curves_of(evokeds):
    return np.array([evokeds[name].copy().crop(0).data[:, :N_SCORED] for name in HANDS])


def glm_curves(epochs, noise_model):
    """Fit the epochs end to end, with the canonical shape and a constant for each."""
    after = epochs.times >= 0
    response = np.zeros(after.size)
    response[after] = spm_response(epochs.times[after], BLOCK)
    kinds = np.equal.outer(epochs.events[:, 2], [epochs.event_id[name] for name in HANDS])
    constants = np.kron(np.eye(len(epochs)), np.ones((after.size, 1)))
    design = pd.DataFrame(np.hstack([np.kron(kinds, response[:, None]), constants]))
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    results = run_glm(raw, design.rename(columns=str), noise_model=noise_model).data
    theta = np.array([results[name].theta[: len(HANDS), 0] for name in raw.ch_names])
    return theta.T[..., None] * response[after][:N_SCORED]


def predictions(people):
    """Return each method's curves, (people, conditions, channels, times), from their epochs."""
    fits = [kfa.fit_hr(epochs, short=[]) for epochs in people]
    return {
        "fit_hr": [curves_of(fit.to_evokeds()) for fit in fits],
        CANONICAL: [glm_curves(epochs, "auto") for epochs in people],
        f"{CANONICAL}, white noise": [glm_curves(epochs, "ols") for epochs in people],
        "Block average": [curves_of({n: e[n].average() for n in HANDS}) for e in people],
    }


def relative_error(predicted, averages):
    """Return the squared error in predicting the other half, relative to a block average's.

    The halves' noise is independent, so two block averages differ by twice its variance, and any
    prediction differs from the other half's average by its own error plus that variance.
    """
    errors = {}
    for chroma, rows in (("hbo", np.s_[..., 0::2, :]), ("hbr", np.s_[..., 1::2, :])):
        noise = np.mean((averages[0] - averages[1])[rows] ** 2) / 2
        errors[chroma] = np.mean((predicted - averages[::-1])[rows] ** 2) / noise - 1
    return errors


def real():
    people = list(zip(*read_people(), strict=True))
    halves = [predictions([half_of(*person, parity) for person in people]) for parity in (0, 1)]
    curves = {name: np.array([half[name] for half in halves]) for name in halves[0]}
    curves = {name: each - each.mean(axis=-1, keepdims=True) for name, each in curves.items()}
    averages = curves["Block average"]
    pooled = {"axis": (0, 1, 2, 4), "keepdims": True}  # leaves a least-squares factor per channel
    factor = np.sum(averages * averages[::-1], **pooled) / np.sum(averages**2, **pooled)
    curves["Block average, best shrinkage"] = factor * averages
    groups = {
        "All 50 people": np.s_[:, :],
        f"First {N_TUNED}": np.s_[:, :N_TUNED],
        f"Other {len(people) - N_TUNED}": np.s_[:, N_TUNED:],
    }
    rows = [
        [name, *(both(relative_error(each[who], averages[who]), 2) for who in groups.values())]
        for name, each in curves.items()
    ]
    write_table("accuracy_real", rows, ["Method", *groups])


if __name__ == "__main__":
    parts = {"planted": planted, "real": real}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    mne.set_log_level("ERROR")
    warnings.filterwarnings("ignore", category=RuntimeWarning)  # the fits' notes
    threadpool_limits(1)  # on a busy machine, the GLM's threads make it ten times slower
    for part in parser.parse_args().parts or parts:
        parts[part]()
