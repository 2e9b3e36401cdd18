"""Hold the markers and the assumed shape against the recording's responses.

A member of the family has the support sum(z^2), over the channels and over all the conditions whose
markers are alike. That is twice its log-likelihood ratio over silence. Nothing is fitted again.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._arrays import Floats, Ints
from .._recording.checks import listing, warn
from .._response.amplitudes import Amplitudes, member_scores
from .._response.curves import STEP
from .._response.shapes import expect, family
from .._settings import BRIEF, EVIDENT, OUTLASTS
from .joint import JointFit
from .model import Model

LEAST_KEPT = 0.75  # of a response's peak; a theta that finds less gets a note


class Timing(NamedTuple):
    """Alike conditions, each member's support, and each condition's and channel's for the best."""

    conditions: Ints
    support: Floats
    parts: Floats

    @property
    def best(self) -> int:
        """The member with the most support."""
        return int(self.support.argmax())

    def rival(self, members: np.ndarray) -> tuple[int, bool]:
        """Return the best of some members, and whether the data clearly rule it out."""
        found = int(np.argmax(self.support * members))
        return found, bool(chdtrc(1, self.support.max() - self.support[found]) < EVIDENT)


def weigh_members(joint: JointFit, model: Model) -> list[Timing]:
    """Return the members' support, for each set of alike conditions that clearly responds."""
    design, found = joint.design, []
    for first in np.unique(design.alike[design.parent[model.reported]]):
        conditions = np.flatnonzero(design.alike == first)
        z = [member_scores(joint.marginals, k, design.shapes[k])[0] for k in conditions.tolist()]
        squares = np.square(z)
        support = (joint.counts @ squares).sum(axis=0) * (design.shapes[first].probability > 0)
        if first >= len(model.trials.names):  # a signal has no duration that could be wrong
            support *= np.isnan(family().duration)
        if chdtrc(joint.counts.sum() * conditions.size, support.max()) < EVIDENT:
            found.append(Timing(conditions, support, joint.counts * squares[..., support.argmax()]))
    return found


def lengthen_blocks(joint: JointFit, timings: list[Timing]) -> JointFit:
    """Expect longer stimuli of the markers whose responses clearly go on far beyond them."""
    design, lasting, shapes = joint.design, family().duration, list(joint.design.shapes)
    for timing in timings:
        curves, duration = design.curves[timing.conditions[0]], lasting[timing.best]
        marked = max(curves.duration, BRIEF)
        margin = OUTLASTS[int(marked > BRIEF)]
        _, clear = timing.rival(~(lasting > marked + margin / 2))
        if clear and duration >= marked + margin and not curves.cumulative:
            for k in np.flatnonzero(np.isin(design.parent, timing.conditions)):
                shapes[k] = expect(shapes[k].curves, duration)
    if shapes == design.shapes:
        return joint
    return replace(joint, design=replace(design, shapes=shapes))


def timing_notes(
    model: Model, joint: JointFit, timings: list[Timing], amplitudes: Amplitudes, moved: list[str]
) -> tuple[list[str], list[str]]:
    """Warn of responses whose timing is not what theta assumes; also return their conditions.

    In conditions that have ``moved`` the optodes, the motion would pass for an early response.
    """
    names, table, notes, named = np.array(model.trials.effects), family(), [], []
    peaks = table.latency - table.lead + table.extra / 2
    assumed = STEP * model.kernel.values.argmax()
    for timing in timings:
        shapes = joint.design.shapes[timing.conditions[0]]
        own = names[np.intersect1d(timing.conditions, model.reported)]
        start, marked = f"The responses to {listing(own)}", np.isnan(table.duration)
        if shapes.duration != shapes.curves.duration:
            outcome = (
                "theta follows the markers." if model.kernel.fixed else "The fit follows the data."
            )
            notes.append(
                f"{start} last as if the stimulus took {shapes.duration:g} s, and the markers say "
                f"{shapes.curves.duration:g} s. {outcome} Give the markers their true duration."
            )
            marked = table.duration == shapes.duration
        if model.kernel.own or np.isin(own, moved).any():
            continue
        if not timing.rival(marked & (np.abs(peaks - assumed) < 1))[1]:
            continue
        if (share := _kept_share(joint, amplitudes, timing)) >= LEAST_KEPT:
            continue
        member, other_duration = timing.rival(marked)
        if other_duration:
            lasting = np.nan_to_num(table.duration[timing.best], nan=shapes.curves.duration)
            finding = f"last as if the stimulus took {lasting:g} s, not {shapes.duration:g} s"
            remedy = "Check the markers' durations"
        else:
            delay = peaks[member] - assumed
            side = "later" if delay > 0 else "earlier"
            finding = f"peak about {abs(delay):.1f} s {side} than theta assumes"
            remedy = (
                f"Check the markers, pass shape={max(peaks[member], 2):.1f} for every recording"
            )
        named += own.tolist()
        notes.append(
            f"{start} {finding}, so theta is about {max(share, 0):.0%} of their peak. {remedy}, or "
            'pass shape="own".'
        )
    return list(map(warn, notes)), named


def _kept_share(joint: JointFit, amplitudes: Amplitudes, timing: Timing) -> float:
    """Return the share of the best member's peak that theta finds, where there are responses."""
    shares = []
    for k in timing.conditions:
        member = joint.design.shapes[k].members[timing.best]
        own = slice(k * member.size, (k + 1) * member.size)
        score = joint.regression.likelihood.information[:, :, own] @ member
        shares.append(np.vecdot(amplitudes.readout[:, k], score))
    return float(np.average(shares, weights=timing.parts))
