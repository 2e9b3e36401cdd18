"""What filters, gaps, motion and missing short channels cost fit_hr, on real recordings."""

import mne
import numpy as np
from _data import is_short, long_pairs, real_recordings
from _script import run
from _tables import write_table
from scipy.stats import gmean

import mne_kfa as kfa

DRAWS, TMAX = 5, 20.0


def planted(recordings, share=0.5):
    """Yield copies in which a share of the long pairs respond, with their truth."""
    for i, raw in enumerate(recordings):
        pairs = sorted(long_pairs(raw))
        for draw in range(DRAWS):
            rng = np.random.default_rng([i, draw])
            yield kfa.add_responses(
                raw.copy().set_annotations(None),
                amplitude=0.15e-6,
                picks=rng.permutation(pairs)[: round(share * len(pairs))],
                amplitude_jitter=0.2,
                spread=0.3,
                seed=rng,
            )


def during(raw, start, stop):
    return slice(*raw.time_as_index([start, stop]))


def gap(raw, _):
    raw[:, during(raw, 100, 112)] = np.nan
    return raw


def dead_shorts(raw, rng):
    raw[rng.permutation(np.flatnonzero(is_short(raw)))[::2]] = 0.0
    return raw


def garbage(raw, rng):
    span = during(raw, 100, 130)
    raw[:, span] = rng.normal(0, 1e-4, raw[:, span][0].shape)
    raw.annotations.append(100 + raw.first_time, 30, "bad_garbage")
    return raw


def motion(raw, rng):
    data = raw.get_data()
    for at in rng.uniform(5, raw.times[-1] - 5, 8):
        artefact = 3e-6 * (np.abs(raw.times - at) < 0.4) + 1.5e-6 * (raw.times > at)
        data += np.outer(rng.choice([-1, 1], len(data)), artefact)
    raw[:] = data
    return raw


def join(raw, _):
    first, second = raw.copy().crop(0, 190, include_tmax=False), raw.crop(190)
    return mne.concatenate_raws([first, second.apply_function(lambda x: x + 20e-6)])


STEPS = {
    "as recorded": lambda raw, _: raw,
    "12 s of NaN": gap,
    "half the short channels flat": dead_shorts,
    "30 s of garbage, marked bad": garbage,
    "eight unmarked spikes with steps": motion,
    "two runs 20 µM apart": join,
    "cleaned first": lambda raw, _: kfa.regress_physiology(raw),
    "cleaned, short channels dropped": lambda raw, _: kfa.regress_physiology(raw).pick(
        np.flatnonzero(~is_short(raw))
    ),
    "no short channels": lambda raw, _: raw.pick(np.flatnonzero(~is_short(raw))),
    "low-passed at 0.2 Hz": lambda raw, _: raw.filter(None, 0.2, h_trans_bandwidth=0.1),
    "high-passed at 0.01 Hz": lambda raw, _: raw.filter(0.01, None),
    "high-passed at 0.05 Hz": lambda raw, _: raw.filter(0.05, None, l_trans_bandwidth=0.02),
    "resampled to 0.6 Hz": lambda raw, _: raw.resample(0.6),
    "cut into epochs": lambda raw, _: mne.Epochs(raw, tmin=-2, tmax=TMAX),
}


def score(draws, step, **options):
    """Return HbO's RMSE, and cells for the amplitude recovered, coverage and false positives."""
    errors, kept, covered, alarms = [], [], [], []
    for seed, (raw, truth) in enumerate(draws):
        fit = kfa.fit_hr(step(raw.copy(), np.random.default_rng(seed)), tmax=TMAX, **options)
        on = [name for name in truth.responding["task"] if name.endswith("hbo")]
        true = truth.evokeds["task"]
        true = np.array([np.interp(fit.times, true.times, row) for row in true.get_data(on)])
        mean, sd = (fit.to_evokeds(kind=kind)["task"].get_data(on) for kind in ("mean", "sd"))
        errors.append(np.median(np.sqrt(np.mean((mean - true) ** 2, axis=1))))
        kept.append(np.sum(mean * true) / np.sum(true**2))
        covered.append(np.mean((np.abs(mean - true) < 1.96 * sd)[:, 1:]))
        table = fit.to_dataframe()
        alarms += list(table.p_value[(table.Chroma == "hbo") & ~table.ch_name.isin(on)] < 0.05)
    shares = f"{100 * np.mean(kept):.0f}", f"{100 * np.mean(covered):.0f}"
    return gmean(errors), *shares, f"{100 * np.mean(alarms):.1f}"


def inputs():
    recordings = real_recordings()
    draws = list(planted(recordings))
    rows = [[name[0].upper() + name[1:], *score(draws, step)] for name, step in STEPS.items()]
    for share in (0.1, 0.5, 0.9):
        figures = score(planted(recordings, share), STEPS["no short channels"], short="common")
        rows.append([f"Common signal, {100 * share:.0f} % of pairs respond", *figures])
    unchanged = rows[0][1]
    rows = [[name, f"{error / unchanged:.2f}", *rest] for name, error, *rest in rows]
    header = ["Input", "Relative RMSE", "Amplitude recovered (%)", "Coverage (%)"]
    write_table("robustness", rows, [*header, "False positives (%)"])


if __name__ == "__main__":
    run(inputs)
