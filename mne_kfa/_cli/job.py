"""A recording as the options ask for it: read, assessed, converted, and its conditions chosen."""

from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._quality.assess import LEAST_SCI, POOR, assess_quality
from .._reading.events import conditions_of
from .._reading.haemoglobin import scale_positions, to_haemoglobin
from .._reading.read import read_raw
from .._recording.channels import COMMON, Names, pair_of
from .._recording.checks import listing, warn
from .._report.hypotheses import Hypotheses
from .._report.summary import Outcome
from .folder import Outputs
from .options import DEFAULT_PPF, EACH_NAME, MARKERS, spell_options
from .sources import Source
from .values import split_names


@dataclass(frozen=True)
class Job:
    """What to do with one recording: paths and options, never data."""

    source: Source
    options: Namespace  # the study's, with the recording's own
    tests: Hypotheses = field(default_factory=Hypotheses)

    @property
    def outputs(self) -> Outputs:
        """Where its results go."""
        source, options = self.source, self.options
        return Outputs(options.out, source.name, options.overwrite, str(source.path))

    @property
    def events(self) -> Path | None:
        """Its table of events, if it has one."""
        table = self.options.events
        return table and Path(str(table).replace(EACH_NAME, self.source.name))

    @property
    def short(self) -> Names:
        """``--short`` as `fit_hr` takes it."""
        names = self.options.short
        return COMMON if names == [COMMON] else [] if names == ["none"] else names

    def outcome(self, **found: Any) -> Outcome:
        """Return what was ``found``, with whose recording this is."""
        source, own = self.source, spell_options(self.source.own, self.source.own)
        return Outcome(source.name, source.subject, source.label(self.options.within), own, **found)

    def read(self) -> BaseRaw:
        """Read the recording with the events that are to be fitted."""
        same = {key: getattr(self.options, key) for key in ("stim", "encoding", "person", *MARKERS)}
        return read_raw([self.source.path, *self.source.probes], events_table=self.events, **same)


def convert(raw: BaseRaw, options: Namespace) -> BaseRaw:
    """Correct the positions in place, and return a copy in haemoglobin."""
    scale_positions(raw, options.scale_positions or 1.0)
    return to_haemoglobin(raw.copy(), options.ppf or [DEFAULT_PPF], options.distance)


def prepare(raw: BaseRaw, options: Namespace) -> tuple[BaseRaw, pd.DataFrame]:
    """Return haemoglobin with the unwanted pairs marked bad, and the quality table."""
    if "hbo" in raw and (options.ppf or options.distance or options.scale_positions):
        warn("The recording is haemoglobin already, so no option changes its concentrations.")
    haemo = convert(raw, options)
    quality = assess_quality(
        raw,
        min_sci=LEAST_SCI if options.min_sci is None else options.min_sci,
        max_separation=options.max_separation and options.max_separation / 1e3,
    )
    pairs = set(quality["pair"])
    bad = _unwanted(quality, options) | (set(map(pair_of, raw.info["bads"])) & pairs)
    if bad == pairs and (options.bads or options.max_separation or options.min_sci is not None):
        raise ValueError(
            "No pair is left. Ask for less with --bads, --min-sci or --max-separation, or leave "
            "this recording out."
        )
    marked = set(haemo.info["bads"])
    haemo.info["bads"] = [name for name in haemo.ch_names if pair_of(name) in bad or name in marked]
    _note_poor_pairs(quality, bad)
    return haemo, quality.assign(bad=quality["pair"].isin(bad))


def choose_conditions(raw: BaseRaw, wanted: list[str] | None) -> list[str] | None:
    """Return those of the ``--conditions`` that this recording has. A name may hold commas."""
    if wanted is None or not (present := conditions_of(raw)):
        return None
    names = [name for text in wanted for name in ([text] if text in present else split_names(text))]
    if absent := [name for name in names if name not in present]:
        problem = f"--conditions names {listing(absent, 8)}, which the recording lacks."
        if set(absent) & set(raw.annotations.description):
            problem += " A name that starts with bad or edge marks data to skip: see --rename."
        if len(absent) == len(names):
            raise ValueError(f"{problem} Use its names: {listing(present)}.")
        warn(f"{problem} It has {listing(present, 8)}. Fitting the rest.")
    return [name for name in dict.fromkeys(names) if name in present]


def _note_poor_pairs(table: pd.DataFrame, left_out: set[str]) -> None:
    """Name the poor pairs that stay in an analysis, and the pairs that were ``left_out`` of it."""
    if left_out:
        names = listing((pair for pair in table["pair"] if pair in left_out), 8)
        warn(f"{len(left_out)} of {len(table)} pairs are marked bad: {names}.")
    if kept := [p for p in table["pair"][table["verdict"] == POOR] if p not in left_out]:
        warn(
            f"{len(kept)} of {len(table)} pairs have a poor signal, and were kept: "
            f"{listing(kept, 8)}. The quality table gives the reasons."
        )
    if (uncoupled := np.mean(table["sci"] < LEAST_SCI)) > 0.5:
        warn(
            f"{100 * uncoupled:.0f} % of the pairs show no heartbeat (a scalp coupling index "
            f"under {LEAST_SCI:g}). The optodes may have had poor contact: distrust the results."
        )


def _unwanted(quality: pd.DataFrame, options: Namespace) -> set[str]:
    """Return the pairs that ``--bads``, ``--min-sci`` and ``--max-separation`` leave out."""
    pairs, named = quality["pair"], [pair_of(name) for name in options.bads or []]
    if unknown := listing(name for name in named if name not in {POOR, *pairs}):
        raise ValueError(
            f"--bads names {unknown}, not found among the pairs, such as {pairs[0]}. Give their "
            f"names, or {POOR} for all with a poor signal."
        )
    unwanted = pairs.isin(named) | ((quality["verdict"] == POOR) & (POOR in named))
    if options.min_sci is not None:
        unwanted |= quality["sci"] < options.min_sci
        if quality["sci"].isna().all():
            warn("This recording has no scalp coupling index, so --min-sci has no effect.")
    if options.max_separation is not None:
        unwanted |= quality["separation"] > options.max_separation / 1e3
        if quality["separation"].isna().all():
            warn("This recording has no positions, so --max-separation has no effect.")
    return set(pairs[unwanted])
