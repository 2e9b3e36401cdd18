"""The Balloon model: on simulated and real BOLD, on real fNIRS, and its speed."""

import sys
import time
import warnings
from functools import partial
from math import exp, log
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from _data import data_folder, real_recordings
from _script import run
from _tables import write_columns, write_table
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from mne_nirs.channels import get_long_channels
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm

import mne_kfa as kfa
from mne_kfa._balloon.fit import BALLOON_FILTERS
from mne_kfa._balloon.model import build_model, build_stimulus
from mne_kfa._balloon.parameters import build_prior, to_free
from mne_kfa._recording.timeline import read_timeline
from mne_kfa._recording.trials import read_trials

sys.path.append(str(Path(__file__).parents[1] / "tests" / "balloon"))
from reference import DEFAULTS, design, record

DURATIONS = (0, 2, 5, 10, 20)  # s
HEADER = ["Quantity", *(method.upper() for method in BALLOON_FILTERS)]
STIFFNESS = 1 / 0.33 - 1


def score(fit, parameters, truth):
    table = fit.to_dataframe().set_index("parameter").loc[list(parameters)]
    true = pd.Series(parameters)
    row = {f"error {name}": value for name, value in (table.estimate / true - 1).abs().items()}
    row |= {f"covered {k}": v for k, v in true.between(table.ci_low, table.ci_high).items()}
    error = fit.states["v"].get_data()[0] - truth["v"]
    row["RMSE v"] = np.sqrt(np.mean(error**2))
    row["covered v"] = np.mean(np.abs(error) < 1.96 * fit.states_sd["v"].get_data()[0])
    return row | {"converged": fit.converged.all()}


def recovery():
    """600 s at 4 Hz, 10 % noise, parameters 20 to 25 % from the defaults: the worst of 20."""
    rng, rows = np.random.default_rng(10), []
    for duration in 4 * DURATIONS:
        shift = rng.choice([-1, 1], 5) * rng.uniform(0.2, 0.25, 5)
        parameters = dict(pd.Series(DEFAULTS) * (1 + shift))
        raw, truth = record(design(rng, 600, duration), 600, 4, parameters, 0.1, rng)
        for method in BALLOON_FILTERS:
            started, fit = time.process_time(), kfa.fit_balloon(raw, method=method)
            spent = {"method": method, "CPU s": time.process_time() - started}
            rows.append(score(fit, parameters, truth) | spent)
    table = pd.DataFrame(rows).groupby("method")
    worst = table.max()
    rows = [["v (RMSE)", *worst["RMSE v"].map("{:.3f}".format)]]
    rows += [[f"{k} (%)", *(100 * worst[f"error {k}"]).map("{:.1f}".format)] for k in DEFAULTS]
    write_table("balloon_errors", rows, HEADER)
    print("Median CPU seconds a fit:", table["CPU s"].median().round(2).to_dict())


def coverage():
    """100 parameter sets within a factor of 1.5 of the defaults; 300 s; 5 to 50 % noise."""
    rng, rows = np.random.default_rng(11), []
    for duration in 20 * DURATIONS:
        parameters = dict(pd.Series(DEFAULTS) * 1.5 ** rng.uniform(-1, 1, 5))
        sfreq, noise = 1 / rng.choice([0.25, 0.5, 1, 1.5, 2]), rng.uniform(0.05, 0.5)
        raw, truth = record(design(rng, 300, duration), 300, sfreq, parameters, noise, rng)
        for method in BALLOON_FILTERS:
            fit = kfa.fit_balloon(raw, method=method)
            mean, sd = (part[-1] for part in fit._fits["roi"].track)
            true = [to_free(name, parameters[name]) for name, _ in fit._keys]
            joint = {"covered One joint pass": np.mean(np.abs(mean - true) < 1.96 * sd)}
            rows.append(score(fit, parameters, truth) | joint | {"method": method})
    means = pd.DataFrame(rows).groupby("method").mean()
    names = ["v", *DEFAULTS, "One joint pass"]
    rows = [[k, *(100 * means[f"covered {k}"]).map("{:.0f}".format)] for k in names]
    rows.append(["Fits that converged", *(100 * means["converged"]).map("{:.0f}".format)])
    write_table("balloon_coverage", rows, HEADER)


def fmri():
    """Share of one half's variance explained from the stimulus, by a fit to the other."""
    table, halves = pd.read_csv(data_folder() / "fmri" / "event_related_fmri.csv"), []
    for half in (table[: len(table) // 2], table[len(table) // 2 :]):
        raw = mne.io.RawArray(half.bold.to_numpy()[None], mne.create_info(["roi"], 0.5, "misc"))
        onsets = np.flatnonzero(half.events)
        labels = [f"c{code:.0f}" for code in half.events.to_numpy()[onsets]]
        halves.append(raw.set_annotations(mne.Annotations(raw.times[onsets], 0, labels)))

    def regressors(raw, hrf, drift):
        events = raw.annotations.to_data_frame(time_format=None)
        events = events.rename(columns={"description": "trial_type"})
        with warnings.catch_warnings(action="ignore"):  # of events without duration
            return make_first_level_design_matrix(raw.times, events, hrf, drift).to_numpy()

    explained = {}
    for heading, (train, test) in {"Second half": halves, "First half": halves[::-1]}.items():
        predictions, held_out = {}, test.get_data()[0]
        for method in BALLOON_FILTERS:
            fit = kfa.fit_balloon(train, method=method, units="percent")
            predictions[f"Balloon, {method.upper()}"] = fit.predict(test).get_data()[0]
        for hrf in ("glover", "spm"):
            for noise, drift in (("ar1", "cosine"), ("ols", "cosine"), ("ols", None)):
                labels, fits = run_glm(train.get_data().T, regressors(train, hrf, drift), noise)
                weights = fits[labels[0]].theta[:6, 0]
                label = f"nilearn: {hrf}, {noise}, {drift or 'no'} drift"
                predictions[label] = regressors(test, hrf, None)[:, :6] @ weights
        explained[heading] = {
            k: f"{1 - np.var(held_out - p) / held_out.var():.3f}" for k, p in predictions.items()
        }
        print(dict(fit.to_dataframe()[:4][["parameter", "estimate"]].round(2).to_numpy()))
    write_columns("balloon_fmri", "Model", explained)


def tapping():
    """Flow in each run's eight pairs with the largest HbO t above 3 in fit_hr."""
    rows = []
    for raw in real_recordings()[:4]:
        found = kfa.fit_hr(raw).to_dataframe().query("Chroma == 'hbo' and t > 3")
        picks = list(dict.fromkeys(found.nlargest(8, "t").ch_name))
        if not picks:
            continue
        clean = kfa.regress_physiology(raw)
        for stimulus, duration in {"5 s": 5, "Impulse": 0}.items():
            fit = kfa.fit_balloon(clean, picks=picks, duration=duration)
            epsilon = fit.to_dataframe().query("parameter == 'epsilon'")
            flow = mne.Epochs(fit.states["f"], tmin=-3, tmax=10, event_repeated="drop")
            rise = flow.get_data(tmin=2).mean(axis=(0, 2)) - flow.get_data(tmax=0).mean(axis=(0, 2))
            rows.append(
                {
                    "Stimulus": stimulus,
                    "Pairs": len(picks),
                    "Flow rises": sum(rise > 0),
                    "epsilon above 0": sum(epsilon.estimate > 0),
                    "Its interval above 0": sum(epsilon.ci_low > 0),
                    "Its interval below 0": sum(epsilon.ci_high < 0),
                }
            )
    write_table("balloon_tapping", pd.DataFrame(rows).groupby("Stimulus").sum().reset_index())


def null():
    """Invented events on a real fNIRS recording without any: 100 fits, each with its own."""
    clean = get_long_channels(kfa.regress_physiology(real_recordings()[-1]).crop(0, 400))
    rng, rows = np.random.default_rng(12), []
    for duration in 20 * DURATIONS:
        clean.set_annotations(design(rng, 400, duration))
        fit = kfa.fit_balloon(clean, picks=rng.choice(clean.ch_names), fixed={"neural_noise": 0})
        rows.append(fit.to_dataframe().iloc[-1])
    table = pd.DataFrame(rows)
    excluded = (table.ci_low * table.ci_high > 0).sum()
    header = ["Fits", "Converged", "epsilon's interval excludes 0"]
    write_table("balloon_null", [[len(table), table.converged.sum(), excluded]], header)


def numpy_rates(x, theta, stimulus):
    """Return the derivative of [state | its slopes], and the fastest rate."""
    damping, feedback, transit = np.exp(-theta[:3]).tolist()
    s, f, log_v, log_q = x[:, 0].tolist()
    e0, outflow = 1 / (1 + exp(-theta[3])), transit * exp(STIFFNESS * log_v)
    left, per_v, per_q = (1 - e0) ** (1 / f), transit * exp(-log_v), transit * exp(-log_q)
    v_in, q_in, by_v = f * per_v, f * (1 - left) / e0 * per_q, STIFFNESS * outflow
    out = np.empty_like(x)
    out[:, 0] = (
        theta[4] * stimulus - damping * s - feedback * (f - 1), s, v_in - outflow, q_in - outflow
    )  # fmt: skip
    if x.shape[1] > 1:
        by_f = (1 - left + left * log(1 - e0) / f) / e0 * per_q
        system = [
            [-damping, -feedback, 0, 0],
            [1, 0, 0, 0],
            [0, per_v, -v_in - by_v, 0],
            [0, by_f, -by_v, -q_in],
        ]
        out[:, 1:] = np.array(system) @ x[:, 1:]
        out[0, 5:] += damping * s, feedback * (f - 1), 0, 0, stimulus
        out[2:, 7] -= out[2:, 0]
        out[3, 8] += left * per_q - (1 - e0) * q_in
    return out, max(v_in + by_v, q_in, damping)


def numpy_advance(state, constants, span, value, jacobian):
    """The joint transition for BOLD and one condition, as one would write it for filterpy."""
    linear, theta = np.eye(state.size), state[7:]
    linear[4, 5], linear[6, 6] = constants[3:5]
    x = np.column_stack([state[:4], np.eye(4, 9)]) if jacobian.size else state[:4, None]
    for duration, stimulus in constants[10:].reshape(-1, 2)[int(span[0]) : int(span[1])].tolist():
        while duration > 0:
            k1, fastest = numpy_rates(x, theta, stimulus)
            h = min(duration, 0.25, 1 / fastest)
            k2 = numpy_rates(x + h / 2 * k1, theta, stimulus)[0]
            k3 = numpy_rates(x + h / 2 * k2, theta, stimulus)[0]
            k4 = numpy_rates(x + h * k3, theta, stimulus)[0]
            x, duration = x + h / 6 * (k1 + 2 * (k2 + k3) + k4), duration - h
    value[:4], value[4:] = x[:, 0], linear[4:] @ state
    if jacobian.size:
        jacobian[:] = linear
        jacobian[:4, :4], jacobian[:4, 7:] = x[:, 1:5], x[:, 5:]


def filterpy_pass(method, data, model, start, advance):
    """Filter with filterpy and the transition ``advance``, and return the last mean."""
    transition, observation = model
    n, spans, observe = start.mean.size, transition.inputs, observation.function

    def call(function, x, inputs, size, slopes=False):
        value, jacobian = np.empty(size), np.zeros((size * slopes, n))
        function(np.ascontiguousarray(x), transition.constants, inputs, value, jacobian)
        return (value, jacobian) if slopes else value

    if method == "ekf":
        peer = ExtendedKalmanFilter(n, 1)
    else:
        points = MerweScaledSigmaPoints(n, alpha=1, beta=2, kappa=1 - n)
        peer = UnscentedKalmanFilter(
            n, 1, 1.0,
            lambda x: call(observe, x, spans[0], 1),
            lambda x, _, span: call(advance, x, span, n),
            points,
        )  # fmt: skip
    peer.x, peer.P = start.mean.copy(), start.covariance.copy()
    peer.Q, peer.R = transition.noise, observation.noise
    for k, sample in enumerate(data):
        if method == "ekf":
            if k:
                value, peer.F = call(advance, peer.x, spans[k - 1], n, True)
                peer.predict()
                peer.x = value
            value, jacobian = call(observe, peer.x, spans[0], 1, True)
            peer.update(sample, lambda _, h=jacobian: h, lambda _, y=value: y)
        else:
            if k:
                peer.predict(span=spans[k - 1])
            peer.sigmas_f = points.sigma_points(peer.x, peer.P)
            peer.update(sample)
    return peer.x


def best_of_three(function, *arguments):
    spent = []
    for _ in range(3):
        started, result = time.process_time(), function(*arguments)
        spent.append(time.process_time() - started)
    return min(spent), result


def speed():
    """CPU time of a joint pass over 600 s at 4 Hz, against filterpy; neither keeps a history."""
    raw = kfa.simulate_balloon(design(np.random.default_rng(13), 600, 10), seed=13)[0]
    data, timeline = raw.get_data().T, read_timeline(raw)
    stimulus, spreads = build_stimulus(read_trials(raw, timeline), timeline), data.std(axis=0)
    # With this prior no sigma point reaches zero flow, which numpy_rates does not guard against.
    prior = build_prior("bold", {"task": 10}, spreads, {("epsilon", "task"): (0.4, 0.2)})
    model, start = build_model(prior.mean, prior, stimulus, spreads, joint=True)
    rows = []
    for method, run_filter in BALLOON_FILTERS.items():
        ours, found = best_of_three(partial(run_filter, history=False), data, model, start)
        for label, advance in (("NumPy", numpy_advance), ("compiled", model.transition.function)):
            theirs, expected = best_of_three(filterpy_pass, method, data, model, start, advance)
            differs = np.abs(found.filtered.mean[-1] - expected).max()
            figures = f"{1e3 * ours:.0f}", f"{theirs / ours:.0f}", f"{differs:.0e}"
            rows.append([method.upper(), label, *figures])
    header = ["Filter", "filterpy's transition", "Our CPU time (ms)", "filterpy's, relative"]
    write_table("balloon_speed", rows, [*header, "Difference in the last state"])


if __name__ == "__main__":
    run(recovery, coverage, fmri, tapping, null, speed)
