"""What each Kalman step of the default model is worth, by leaving it out on real recordings."""

from collections import defaultdict
from unittest.mock import patch

import mne
import numpy as np
from _data import PAIRS, in_common_montage, is_short
from _script import run
from _tables import both, write_columns
from scipy.stats import gmean

import mne_kfa as kfa
from mne_kfa._physiology import scalp
from mne_kfa._response.trends import smooth_trials
from mne_kfa._settings import NEW

DRAWS, FADING_DRAWS = 12, 3  # in each recording
TMAX = 20.0  # s
FIRST, LAST = 0.3e-6, 0.06e-6  # M; the peaks of a response that fades
RESPONDING = PAIRS[::2]
CHROMAS = ("hbo", "hbr")
SHORTS = {"No short channels": 0, "One short pair": 1, "All short pairs": None}


def keep_shorts(raw, count, rng):
    """Return a copy with this many of the short pairs, drawn at random."""
    pairs, short = np.array([name.split()[0] for name in raw.ch_names]), is_short(raw)
    kept = rng.permutation(np.unique(pairs[short]))[:count]
    return raw.copy().pick(np.flatnonzero(~short | np.isin(pairs, kept)))


def theta_squares(raw, **options):
    table = kfa.fit_hr(raw, **options).to_dataframe()
    return np.array([np.mean(table["theta"][table["Chroma"] == kind] ** 2) for kind in CHROMAS])


def without_response(raw, rng):
    """Yield each step's name, and theta's mean squares with the step and without it."""
    raw = kfa.add_responses(raw, amplitude=0.0, seed=rng)[0]
    full = theta_squares(raw)
    yield "Tracked pulse", full, theta_squares(raw, pulse=False)
    if is_short(raw).any():
        steps = {"Tracked scalp oscillators": "_oscillators", "Drifting couplings": "_drifting"}
        for name, function in steps.items():
            with patch.object(scalp, function, lambda signal, *_: np.empty((0, signal.size))):
                reduced = theta_squares(raw)
            yield name, full, reduced


def fading(raw, rng):
    """Yield the same for single trials, whose response fades in a straight line."""
    onsets = kfa.add_responses(raw, seed=rng)[0].annotations.onset - raw.first_time
    names = [f"trial{k}" for k in range(onsets.size)]
    raw, truth = kfa.add_responses(
        raw,
        amplitude=dict(zip(names, np.linspace(FIRST, LAST, onsets.size), strict=True)),
        onsets=dict(zip(names, onsets[:, None], strict=True)),
        picks=RESPONDING,
        seed=rng,
    )
    raw.set_annotations(mne.Annotations(onsets, 0.0, "task"))
    picks = [f"{pair} {kind}" for pair in RESPONDING for kind in CHROMAS]
    trials = kfa.estimate_hr(raw, tmax=TMAX).get_data(picks)
    true = np.array([truth.evokeds[name].get_data(picks)[:, : trials.shape[-1]] for name in names])
    with (
        patch("mne_kfa._response.trials.TREND", (0.0,)),  # each channel's own trend
        patch.object(smooth_trials, "__defaults__", (NEW, (0.0,))),  # and the shared gain's
    ):
        level = kfa.estimate_hr(raw, tmax=TMAX).get_data(picks)

    def squares(found):
        return np.mean((found - true) ** 2, axis=(0, 2)).reshape(-1, 2).mean(axis=0)

    yield "Fading trials: the smoother's trend", squares(trials), squares(level)
    yield "Fading trials: against a constant response", squares(trials), squares(trials.mean(0))


def steps():
    columns = defaultdict(dict)
    for score, n_draws in ((without_response, DRAWS), (fading, FADING_DRAWS)):
        for heading, count in SHORTS.items():
            totals = defaultdict(lambda: np.zeros((len(in_common_montage()), 2, len(CHROMAS))))
            for i, raw in enumerate(in_common_montage()):
                for draw in range(n_draws):
                    chosen = keep_shorts(raw, count, np.random.default_rng([i, draw, 0]))
                    for name, *squares in score(chosen, np.random.default_rng([i, draw, 1])):
                        totals[name][i] += squares
            for name, total in totals.items():
                ratios = gmean(np.sqrt(total[:, 0] / total[:, 1]))
                columns[name][heading] = both(dict(zip(CHROMAS, ratios, strict=True)), 2)
    table = {h: {name: row.get(h) for name, row in columns.items()} for h in SHORTS}
    write_columns("kalman_steps", "Step", table)


if __name__ == "__main__":
    run(steps)
