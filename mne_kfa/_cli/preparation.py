"""A recording as the options ask for it: read, assessed, converted, and its conditions chosen."""

from pathlib import Path

import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._quality.assess import LEAST_SCI, POOR, assess_quality
from .._reading.events import conditions_of, stim_events
from .._reading.haemoglobin import scale_positions, to_haemoglobin
from .._reading.read import read_raw
from .._recording.channels import COMMON, Names, pair_of
from .._recording.checks import listing, warn
from .options import DEFAULT_PPF, Analysis
from .sources import Source
from .values import split_names


def read_source(
    source: Source, analysis: Analysis, events: Path | None, encoding: str | None
) -> BaseRaw:
    """Read a recording with the events that are to be fitted."""
    return read_raw(
        [source.path, *source.probes],
        events_table=events,
        stim=analysis.stim,
        blocks=analysis.blocks,
        rename=analysis.rename,
        duration=analysis.duration,
        encoding=encoding,
        person=analysis.person,
    )


def convert(raw: BaseRaw, analysis: Analysis) -> BaseRaw:
    """Correct the positions in place, and return a copy in haemoglobin."""
    scale_positions(raw, analysis.scale_positions or 1.0)
    return to_haemoglobin(raw.copy(), analysis.ppf or [DEFAULT_PPF], analysis.distance)


def short_pairs(analysis: Analysis) -> Names:
    """Return ``--short`` as `fit_hr` takes it."""
    if analysis.short == [COMMON]:
        return COMMON
    return [] if analysis.short == ["none"] else analysis.short


def prepare(raw: BaseRaw, analysis: Analysis) -> tuple[BaseRaw, pd.DataFrame]:
    """Return haemoglobin with the unwanted pairs marked bad, and the quality table."""
    if "hbo" in raw and (analysis.ppf or analysis.distance or analysis.scale_positions):
        warn("The recording is haemoglobin already, so no option changes its concentrations.")
    haemo = convert(raw, analysis)
    quality = assess_quality(
        raw,
        min_sci=LEAST_SCI if analysis.min_sci is None else analysis.min_sci,
        max_separation=analysis.max_separation and analysis.max_separation / 1e3,
    )
    pairs = set(quality["pair"])
    bad = _unwanted(quality, analysis) | (set(map(pair_of, raw.info["bads"])) & pairs)
    if bad == pairs and (analysis.bads or analysis.max_separation or analysis.min_sci is not None):
        raise ValueError(
            "No pair is left. Ask for less with --bads, --min-sci or --max-separation, or leave "
            "this recording out."
        )
    marked = set(haemo.info["bads"])
    haemo.info["bads"] = [name for name in haemo.ch_names if pair_of(name) in bad or name in marked]
    _note_poor_pairs(quality, bad)
    return haemo, quality.assign(bad=quality["pair"].isin(bad))


def is_rest(raw: BaseRaw, analysis: Analysis) -> bool:
    """Tell a recording in which there is no response to fit."""
    if conditions_of(raw) or analysis.continuous:
        return False
    if used := listing(name for name, events in stim_events(raw).items() if len(events)):
        raise ValueError(f"No annotation is an event. Choose among {used} with --stim.")
    return True


def choose_conditions(raw: BaseRaw, wanted: list[str] | None) -> list[str] | None:
    """Return those of the ``--conditions`` that this recording has. A name may hold commas."""
    if wanted is None or not (present := conditions_of(raw)):
        return None
    names = [name for text in wanted for name in ([text] if text in present else split_names(text))]
    if absent := [name for name in names if name not in present]:
        problem = f"--conditions names {listing(absent)}, but the recording has {listing(present)}."
        if set(absent) & set(raw.annotations.description):
            problem += " A name that starts with bad or edge marks data to skip: see --rename."
        if len(absent) == len(names):
            raise ValueError(f"{problem} Use those names.")
        warn(f"{problem} Fitting the rest.")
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


def _unwanted(quality: pd.DataFrame, analysis: Analysis) -> set[str]:
    """Return the pairs that ``--bads``, ``--min-sci`` and ``--max-separation`` leave out."""
    pairs, named = quality["pair"], [pair_of(name) for name in analysis.bads or []]
    if unknown := listing(name for name in named if name not in {POOR, *pairs}):
        raise ValueError(
            f"--bads names {unknown}, not found among the pairs, such as {pairs[0]}. Give their "
            f"names, or {POOR} for all with a poor signal."
        )
    unwanted = pairs.isin(named) | ((quality["verdict"] == POOR) & (POOR in named))
    if analysis.min_sci is not None:
        unwanted |= quality["sci"] < analysis.min_sci
        if quality["sci"].isna().all():
            warn("This recording has no scalp coupling index, so --min-sci has no effect.")
    if analysis.max_separation is not None:
        unwanted |= quality["separation"] > analysis.max_separation / 1e3
        if quality["separation"].isna().all():
            warn("This recording has no positions, so --max-separation has no effect.")
    return set(pairs[unwanted])
