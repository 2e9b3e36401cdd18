"""Let the modelled span follow the data, for markers that are shorter than their stimuli.

Each longer stimulus is one more regressor, whose squared scores add up over the channels.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..._arrays import Floats
from ..._recording.grid import Grid
from ..._recording.trials import Trials
from ..matrices import apply, invert
from ..noise.extension import score_columns
from ..noise.likelihood import Evidence
from .basis import STEP
from .curves import Curves
from .family import USUAL_LATENCY, gamma_response
from .regressors import LEAST_SPAN, Design, place_curves

DURATIONS = np.r_[8:30:2, 30:60:3, 60:121:5].astype(float)  # s that are tried
SLACK = 8.0  # s by which a stimulus can outlast its marker within the usual span
UNSEEN = 1e-7  # of the information; it keeps finite the weights that no data show
EVIDENT = 1e-4  # the p-value at which the span grows
SUSTAINED = 0.5  # of the early amplitude; a smaller later part is not worth the precision


class Spans(NamedTuple):
    """How long each condition's stimulus lasts, and how far any response reaches, in seconds."""

    lasting: Floats
    reach: float


def find_spans(
    evidence: Evidence,
    design: Design,
    trials: Trials,
    spans: Spans,
    counts: Floats,
    n_selected: int,
) -> Spans | None:
    """Return longer spans for the one condition that needs them most, or None if none does.

    ``counts`` is what each channel counts for. The first ``n_selected`` conditions come first.
    """
    found = []
    for k, longest in enumerate(_time_to_next(trials)):
        durations = DURATIONS[(spans.lasting[k] + SLACK <= DURATIONS) & (longest + 1 >= DURATIONS)]
        if design.curves[k].cumulative or not durations.size:
            continue
        own, grid = trials.select(trials.condition == k), evidence.screening.grid
        model, freed = _with_usual_others(evidence, design, k)
        z, amplitude = score_columns(evidence, model, _longer_stimuli(own, grid, durations), freed)
        best = np.argmax(statistic := counts @ z**2)
        if chdtrc(counts.sum(), statistic[best]) < EVIDENT:
            along, size = _over_early(evidence, design, k, amplitude[:, best], counts)
            if size > SUSTAINED:
                sustained = along > SUSTAINED
                found.append((sustained, k < n_selected, statistic[best], k, durations[best]))
    if not found:
        return None
    sustained, *_, k, duration = max(found)
    if sustained:
        return Spans(
            np.where(np.arange(len(spans.lasting)) == k, duration, spans.lasting), spans.reach
        )
    return (
        Spans(spans.lasting, duration + LEAST_SPAN) if duration + LEAST_SPAN > spans.reach else None
    )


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


def _with_usual_others(evidence: Evidence, design: Design, k: int) -> tuple[Floats, Floats | None]:
    """Return the model with the other effects held to the usual shape, and their free fit.

    With any shape, a marker at the end of a block would pass for the fall of its response.
    """
    if len(design.bases) == 1:
        return design.matrix, None
    information, score = evidence.likelihood
    own = np.arange(score.shape[1]) // design.bases[k].usual_shape.size == k
    floor = UNSEEN * np.einsum("nii->n", information)[:, None, None] * np.eye(own.size)
    weights = apply(invert(information + floor)[0], score)
    model = np.hstack([design.matrix[:, own], np.delete(design.usual, k, axis=1)])
    return model, weights[:, ~own] @ design.matrix[:, ~own].T


@cache
def _usual_response(duration: float) -> Floats:
    times = np.arange(0, DURATIONS[-1] + LEAST_SPAN, STEP)
    return gamma_response(times, duration, USUAL_LATENCY, 7.0, 0.0)[0]


def _longer_stimuli(trials: Trials, grid: Grid, durations: Floats) -> Floats:
    """Return the changes, (n_rows, n_durations), that each would cause with a usual response."""
    table = np.column_stack([_usual_response(duration) for duration in durations])
    table = table[: round((durations[-1] + LEAST_SPAN) / STEP)]
    _, rows, values = place_curves([Curves(table, STEP, False, 0.0)], trials, grid, 1)
    changes = np.zeros((grid.fresh.size, durations.size))
    np.add.at(changes, rows, values)
    return grid.high_pass(changes.T).T


def _over_early(
    evidence: Evidence, design: Design, k: int, later: Floats, counts: Floats
) -> tuple[float, float]:
    """Compare ``later`` amplitudes with the usual shape's: their regression, and their size."""
    shape, (information, score) = design.bases[k].usual_shape, evidence.likelihood
    own = slice(k * shape.size, (k + 1) * shape.size)
    precision = information[:, own, own] @ shape @ shape
    early, weights = score[:, own] @ shape / precision, counts * precision
    power = weights @ early**2
    return float(weights @ (early * later) / power), float(np.sqrt(weights @ later**2 / power))
