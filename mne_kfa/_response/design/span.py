"""Hold the markers' durations against the data, and let the modelled span follow the data.

A stimulus of another duration is one more regressor, whose squared scores add up over the channels.
Its amplitudes are compared with the modelled response's, since one that goes on keeps its size.
"""

from functools import cache

import numpy as np
from scipy.special import chdtrc

from ..._arrays import Floats, Ints
from ..._recording.grid import Grid
from ..._recording.trials import Trials
from ..matrices import apply, invert
from ..noise.extension import score_columns
from ..noise.likelihood import Evidence, Likelihood
from ..statistics.shapes import member_scores
from .basis import STEP
from .curves import BRIEF, Curves
from .family import USUAL_LATENCY, gamma_response
from .regressors import LEAST_SPAN, Design, sum_trials

DURATIONS = np.r_[8:30:2, 30:60:3, 60:121:5].astype(float)  # s that are tried
SLACK = 8.0  # s by which a stimulus can outlast its marker within the usual span
JITTER, MOST = 2.0, 0.75  # s, and a share of the trials, for a marker to count as their end
UNSEEN = 1e-7  # of the information; it keeps finite the weights that no data show
EVIDENT = 1e-4  # the p-value at which the markers count as wrong
SUSTAINED = 0.35  # of the modelled amplitude; a smaller later part is not worth the precision


def find_durations(
    evidence: Evidence,
    design: Design,
    trials: Trials,
    lasting: Floats,
    counts: Floats,
    n_selected: int,
) -> Floats | None:
    """Lengthen the one of the durations ``lasting`` that needs it most; None if none does.

    ``counts`` is what each channel counts for. The first ``n_selected`` conditions come first.
    """
    found = []
    for k, longest in enumerate(_time_to_next(trials)):
        durations = DURATIONS[(lasting[k] + SLACK <= DURATIONS) & (longest + 1 >= DURATIONS)]
        if design.curves[k].cumulative or not durations.size:
            continue
        own, grid = trials.select(trials.condition == k), evidence.screening.grid
        model, freed = _hold_to_usual(evidence, design, _end_markers(trials, k, longest))
        z, later = score_columns(evidence, model, _stimuli(own, grid, durations), freed)
        best = np.argmax(counts @ z**2)
        weights, peaks = counts * z[:, best] ** 2, _modelled_peaks(evidence, design, k)
        statistic = weights.sum()
        sustained = weights @ (abs(later[:, best]) - SUSTAINED * peaks) > 0
        if sustained and chdtrc(counts.sum(), statistic) < EVIDENT:
            found.append((k < n_selected, statistic, k, durations[best]))
    if not found:
        return None
    *_, k, duration = max(found)
    return np.where(np.arange(lasting.size) == k, duration, lasting)


def lacks_constant_part(
    evidence: Evidence, design: Design, trials: Trials, k: int, counts: Floats
) -> bool:
    """Tell whether trials of unequal durations have a response that does not grow with them."""
    own, usual = trials.select(trials.condition == k), round(design.curves[k].duration)
    columns = _stimuli(own, evidence.screening.grid, np.clip([0, usual], BRIEF, DURATIONS[-1]))
    z = score_columns(evidence, design.matrix, columns)[0]
    return bool(chdtrc(counts.sum(), np.max(counts @ z**2)) < EVIDENT)


def _time_to_next(trials: Trials) -> Floats:
    """Return the usual time from a condition's onset to the next trial, which ends its stimulus.

    Markers that are more than twice as frequent, such as key presses, may lie within it.
    """
    counts = np.bincount(trials.condition)
    times = np.zeros(counts.size)
    for k, count in enumerate(counts):
        others = np.append(np.sort(trials.onset[counts[trials.condition] <= 2 * count]), np.inf)
        own = trials.onset[trials.condition == k]
        times[k] = np.median(others[np.searchsorted(others, own + 1.0)] - own)
    return times


def _end_markers(trials: Trials, k: int, delay: float) -> Ints:
    """Return the other conditions that follow nearly all of one's trials after ``delay`` s."""
    ends = np.sort(trials.onset[trials.condition == k]) + delay
    near = np.searchsorted(ends, trials.onset + JITTER) > np.searchsorted(
        ends, trials.onset - JITTER
    )
    return np.flatnonzero(
        np.bincount(trials.condition, near & (trials.condition != k)) > MOST * ends.size
    )


def _hold_to_usual(evidence: Evidence, design: Design, held: Ints) -> tuple[Floats, Floats | None]:
    """Return the model with some effects held to the usual shape, and their free fit.

    With any shape, a marker at the end of a block would pass for the fall of its response.
    """
    if not held.size:
        return design.matrix, None
    information, score = evidence.likelihood
    own = ~np.isin(np.arange(score.shape[1]) // design.bases[0].usual_shape.size, held)
    floor = UNSEEN * np.einsum("nii->n", information)[:, None, None] * np.eye(own.size)
    weights = apply(invert(information + floor)[0], score)
    model = np.hstack([design.matrix[:, own], design.usual[:, held]])
    return model, weights[:, ~own] @ design.matrix[:, ~own].T


@cache
def _usual_response(duration: float) -> Floats:
    times = np.arange(0, DURATIONS[-1] + LEAST_SPAN, STEP)
    return gamma_response(times, duration, USUAL_LATENCY, 7.0, 0.0)[0]


def _stimuli(trials: Trials, grid: Grid, durations: Floats) -> Floats:
    """Return the changes, (n_rows, n_durations), that each would cause with a usual response."""
    table = np.column_stack([_usual_response(duration) for duration in durations])
    table = table[: round((durations[-1] + LEAST_SPAN) / STEP)]
    return sum_trials([Curves(table, STEP, False, 0.0)], trials, np.ones((len(trials), 1)), grid)[0]


def _modelled_peaks(evidence: Evidence, design: Design, k: int) -> Floats:
    """Return each channel's absolute amplitude, along the member of the family that fits best."""
    basis, (information, score) = design.bases[k], evidence.likelihood
    own = slice(k * basis.usual_shape.size, (k + 1) * basis.usual_shape.size)
    alone = Likelihood(information[:, own, own], score[:, own])
    shape = basis.shapes[np.argmax(np.sum(member_scores(alone, basis) ** 2, axis=0))]
    return np.abs(alone.score @ shape / (alone.information @ shape @ shape))
