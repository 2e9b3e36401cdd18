"""Let the modelled span follow the data, for markers that are shorter than their stimuli.

Each longer stimulus is one more regressor x. With the model's own columns projected out of it, its
score test in a channel is z = x'innovations / |x|, and sum(z^2) over the channels is chi-squared.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..._arrays import Floats
from ..._recording.trials import Trials
from ..noise.likelihood import Evidence
from ..noise.whitening import filter_rows, to_levels
from .basis import STEP
from .curves import Curves
from .family import USUAL_LATENCY, gamma_response
from .regressors import LEAST_SPAN, Design, place_curves

DURATIONS = np.r_[8:30:2, 30:60:3, 60:121:5].astype(float)  # s that are tried
SLACK = 8.0  # s by which a stimulus can outlast its marker within the usual span
LEAST_NEW = 0.05  # the share of a regressor that must lie outside the model
EVIDENT = 1e-4  # the p-value at which the span grows
SUSTAINED = 0.5  # of the early amplitude; a later part as large is a stimulus that goes on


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
        z, amplitude = _test(evidence, design, trials.select(trials.condition == k), durations)
        best = np.argmax(counts @ z**2)
        if chdtrc(counts.sum(), counts @ z[:, best] ** 2) < EVIDENT:
            size = design.bases[k].usual_shape.size
            own, shape = slice(k * size, (k + 1) * size), design.bases[k].usual_shape
            precision = evidence.likelihood.information[:, own, own] @ shape @ shape
            score = counts * (evidence.likelihood.score[:, own] @ shape)
            sustained = score @ amplitude[:, best] > SUSTAINED * score @ (
                score / precision / (counts + 1e-300)
            )
            found.append((sustained, k < n_selected, counts @ z[:, best] ** 2, k, durations[best]))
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


def _test(
    evidence: Evidence, design: Design, trials: Trials, durations: Floats
) -> tuple[Floats, Floats]:
    """Return z and the amplitude of each longer stimulus, (n_channels, n_durations)."""
    first, grid = evidence.screening, evidence.screening.grid
    times = np.arange(0, durations[-1] + LEAST_SPAN, STEP)
    table = np.vstack([gamma_response(times, d, USUAL_LATENCY, 7.0, 0.0) for d in durations]).T
    _, rows, values = place_curves([Curves(table, STEP, False, 0.0)], trials, grid, 1)
    changes = np.zeros((grid.fresh.size, durations.size))
    np.add.at(changes, rows, values)
    # One filter for all channels is near enough: their innovations are white whatever x is.
    columns = np.vstack([design.matrix.T, grid.high_pass(changes.T)]) * first.known.any(axis=0)
    white = filter_rows(to_levels(columns, grid.rate), evidence.taps.mean(axis=0), first.weights)
    model, longer = white[: -durations.size], white[-durations.size :]
    gram = model @ model.T
    new = (
        longer
        - np.linalg.solve(gram + 1e-9 * gram.trace() * np.eye(len(gram)), model @ longer.T).T
        @ model
    )
    size = np.linalg.norm(new, axis=1)
    size[size**2 <= LEAST_NEW * np.sum(longer**2, axis=1)] = np.inf
    z = evidence.innovations @ new.T / size
    return z, z * evidence.noise[:, None] / size
