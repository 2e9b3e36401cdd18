"""The default model beside MNE-NIRS's GLM, on planted responses and on real ones."""

from collections import defaultdict
from functools import partial

import mne
import numpy as np
import pandas as pd
from _data import BLOCK, HANDS, double_gamma, fit_person, keep_pairs, long_pairs, real_recordings
from _glm import fit_long_channels, glm_design
from _halves import PEOPLE, block_averages, curves_by, relative_error, split_people
from _script import run
from _tables import both, write_table
from mne_nirs.statistics import run_glm
from nilearn.glm.first_level import compute_regressor
from scipy.stats import gamma, mannwhitneyu, t

import mne_kfa as kfa

TMAX = 20.0  # s of a planted response that are scored
N_PAIRS = 36  # one recording has 100 long pairs; this many keep the GLM's time bearable
BRIEFEST = 1.0  # s; MNE-NIRS shrinks the regressor of a stimulus without duration to nothing
CENTRES, WIDTH = np.arange(2, TMAX - 1, 2), 1.5  # s, of the GLM's Gaussian bases
CANONICAL = "GLM, canonical shape"
NULL_DESIGNS = {"Trials of 5 s": (5, (10, 20)), "Blocks of 30 s": (30, (25, 35))}  # with pauses, s


def bump(times, peak, order):
    return gamma.pdf(times, order, scale=peak / (order - 1)) * peak / order**0.5


# Each response's shapes: one for each draw in a recording
SHAPES = {
    "Canonical": [double_gamma(peak) for peak in np.linspace(4, 7, 7)],
    "Peak at 11 s": [lambda s: bump(s, 11, 18)] * 2,
    "Two peaks": [lambda s: bump(s, 4, 10) + bump(s, 12, 40)] * 2,
    "Inverted": [lambda s: -bump(s, 5, 7)] * 2,
}


def spm_response(times, duration):
    """Return one trial's regressor, on the scale of MNE-NIRS's design matrix."""
    return compute_regressor(np.array([[0.0], [duration], [1.0]]), "spm", times)[0][:, 0]


def plant(raw, shape, rng):
    """Let half the long pairs respond, with sizes and latencies that vary."""
    pairs = sorted(long_pairs(raw))[:N_PAIRS]
    raw = keep_pairs(raw, pairs).set_annotations(None)
    picks = rng.permutation(pairs)[: N_PAIRS // 2]
    varied = {"amplitude_jitter": 0.2, "latency_jitter": 0.2, "spread": 0.3}
    return kfa.add_responses(raw, amplitude=0.15e-6, shape=shape, picks=picks, seed=rng, **varied)


def two_sided(result):
    """Return the p-value of the first regressor in one channel's GLM."""
    return 2 * t.sf(abs(np.ravel(result.t(0))[0]), result.df_residuals)


def glm_estimates(raw, times):
    """Fit once with the canonical shape, and once with Gaussian bases."""
    design = glm_design(raw, BRIEFEST)
    nuisance = design.drop(columns="task").to_numpy()

    def fit(regressors, bases):
        matrix = pd.DataFrame(np.column_stack([regressors, nuisance])).rename(columns=str)
        glm = fit_long_channels(raw, matrix)
        results = [glm.data[name] for name in glm.ch_names]
        curves = np.array([each.theta[: len(bases), 0] @ bases for each in results])
        return mne.EvokedArray(curves, glm.info), results

    evoked, results = fit(design["task"], spm_response(times, BRIEFEST)[None])
    yield CANONICAL, evoked, list(map(two_sided, results))
    bases = np.exp(-0.5 * ((times - CENTRES[:, None]) / WIDTH) ** 2)
    onsets = raw.time_as_index(raw.annotations.onset - raw.first_time, use_rounding=True)
    train = np.bincount(onsets, minlength=raw.n_times)
    regressors = np.transpose([np.convolve(train, basis)[: raw.n_times] for basis in bases])
    yield "GLM, Gaussian bases", fit(regressors, bases)[0], np.nan


def estimates(raw):
    """Yield each method's name, its mean responses, and its p-values if it has a test."""
    fit, own = (kfa.fit_hr(raw, tmax=TMAX, shape=shape) for shape in (None, "own"))
    for name, each, column in (
        ("fit_hr", fit, "p_value"),
        ("fit_hr, p_any_shape", fit, "p_any_shape"),
        ('fit_hr, shape="own"', own, "p_value"),
    ):
        yield name, each.to_evokeds()["task"], each.to_dataframe()[column].to_numpy()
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


def null(n_draws=6):
    """Count p < 0.05 for invented markers, which nothing responds to."""
    rng, rows = np.random.default_rng(1), []
    for design, (duration, pause) in NULL_DESIGNS.items():
        hits = defaultdict(list)
        for raw in real_recordings() * n_draws:
            raw = keep_pairs(raw, sorted(long_pairs(raw))[:N_PAIRS])
            onsets = np.cumsum(duration + rng.uniform(*pause, 100)) - duration
            onsets = onsets[onsets < raw.times[-1] - duration - 15]
            raw.set_annotations(mne.Annotations(onsets, duration, "task"))
            table = kfa.fit_hr(raw).to_dataframe()
            glm = fit_long_channels(raw, glm_design(raw, duration))
            p = [two_sided(glm.data[name]) for name in glm.ch_names]
            hits["fit_hr"].append(table.assign(hit=table["p_value"] < 0.05))
            hits[CANONICAL].append(table.assign(hit=np.less(p, 0.05)))
        shares = (pd.concat(own).groupby("Chroma")["hit"].mean() for own in hits.values())
        rows.append([design, *(both(100 * share) for share in shares)])
    write_table("accuracy_null", rows, ["Design", *hits])


def glm_evokeds(epochs, noise_model):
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
    return {
        name: mne.EvokedArray(np.outer(weights, response[after]), epochs.info)
        for name, weights in zip(HANDS, theta.T, strict=True)
    }


def real():
    methods = {
        "fit_hr": lambda epochs: fit_person(epochs).to_evokeds(),
        CANONICAL: partial(glm_evokeds, noise_model="auto"),
        f"{CANONICAL}, white noise": partial(glm_evokeds, noise_model="ols"),
    }
    curves = {name: curves_by(method, split_people()) for name, method in methods.items()}
    averages = curves["Block average"] = block_averages()
    pooled = {"axis": (0, 1, 2, 4), "keepdims": True}  # leaves a least-squares factor per channel
    factor = np.sum(averages * averages[::-1], **pooled) / np.sum(averages**2, **pooled)
    curves["Block average, best shrinkage"] = factor * averages
    rows = [
        [name, *(both(relative_error(own[:, who], averages[:, who]), 2) for who in PEOPLE.values())]
        for name, own in curves.items()
    ]
    write_table("accuracy_real", rows, ["Method", *PEOPLE])


if __name__ == "__main__":
    run(planted, null, real)
