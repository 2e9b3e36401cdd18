"""Which recordings take part, and which of the study file's sections is whose."""

import argparse
from dataclasses import dataclass, replace

from .._group.names import subject_of
from .._quality.assess import POOR
from .._reading.bids import is_bids
from .._reading.covariates import loosely
from .._recording.checks import listing, warn
from .config import OF_A_FIT, OF_A_RECORDING, Options, read_fit, with_own
from .folder import FIT, Outputs
from .messages import shown, suggest
from .options import COMBINING, DEFAULTS, flag_of
from .sources import Source, find_sources, list_bids
from .values import split_names


@dataclass(frozen=True)
class Selection:
    """The recordings to analyse, and those that ``--exclude`` names.

    ``own`` holds the options that single recordings have, by name. ``without_poor`` keeps
    recordings with a poor verdict out of the group.
    """

    sources: list[Source]
    excluded: list[Source]
    own: dict[str, Options]
    without_poor: bool


def select(options: argparse.Namespace) -> Selection:
    """Find the recordings. A BIDS App's group takes those with results, and their options."""
    if options.level == COMBINING:
        _take_what_is_there(options, _select(options).sources)
    return _select(options)


def _take_what_is_there(options: argparse.Namespace, sources: list[Source]) -> None:
    """Change the options to those of one run that gives the results in the folder."""
    made = {}
    for outputs in (Outputs(options.out, source.name, False) for source in sources):
        if (record := outputs.record()).key:
            made[outputs.name] = read_fit(record.options, outputs.path(FIT))
    if not made:
        raise ValueError(f"{shown(options.out)} has no results yet. Run participant first.")
    if absent := [source.name for source in sources if source.name not in made]:
        warn(f"These have no results from participant, and were left out: {listing(absent, 8)}.")
        options.exclude = [*(options.exclude or []), *absent]
    stated = {key for own in options.recordings.values() for key in own}
    for key in (k for k in OF_A_FIT if k not in stated and vars(options)[k] == DEFAULTS.get(k)):
        values = [own.get(key, DEFAULTS.get(key)) for own in made.values()]
        if all(value == values[0] for value in values):
            setattr(options, key, values[0])
        elif key not in OF_A_RECORDING:
            raise ValueError(f"The fits differ in {flag_of(key)}. Run participant again with one.")
        else:
            warn(f"The recordings were fitted with different {flag_of(key)}.")
            for name in (name for name in made if key in made[name]):
                options.recordings.setdefault(name, {})[key] = made[name][key]


def _select(options: argparse.Namespace) -> Selection:
    """A name that stands for no recording is an error: it was meant for somebody."""
    within, first = options.within or [], options.inputs[0]
    wanted_labels = (options.task, options.session, options.acquisition)
    given = [key for key, own in options.recordings.items() if "subject" in own]
    sources = find_sources(options.inputs, options.subjects, *wanted_labels, within, given)
    # A study file's names may be those of another task or session of the data set.
    everyone = list_bids(first) if is_bids(first) else sources
    own: dict[str, Options] = {}
    sections = [(_find(key, everyone, "The study file"), key) for key in options.recordings]
    for names, key in sorted(sections, key=lambda one: one[1] in one[0]):  # subjects' come first
        own |= {name: with_own(own.get(name, {}), options.recordings[key]) for name in names}
    own = {name: {k: v for k, v in one.items() if v is not None} for name, one in own.items()}
    sources = [_relabelled(source, own.get(source.name, {})) for source in sources]
    everyone = [_relabelled(source, own.get(source.name, {})) for source in everyone]

    if options.participant_label:
        labels = [label for text in options.participant_label for label in split_names(text)]
        wanted = {name for one in labels for name in _find(one, everyone, "--participant-label")}
        sources = [source for source in sources if source.name in wanted]
    named = options.exclude or []
    without_poor = POOR in named and not any(POOR in (s.name, s.subject) for s in everyone)
    named = [name for name in named if name != POOR or not without_poor]
    unwanted = {name for one in named for name in _find(one, everyone, "--exclude")}
    if not (kept := [source for source in sources if source.name not in unwanted]):
        raise ValueError(
            "No recording is left. Ask for less with --exclude or --participant-label."
        )
    for entity in within:
        if lacking := listing((one.name for one in kept if entity not in one.labels), 8):
            raise ValueError(
                f"--within {entity} needs each recording's {entity}, and these names do not tell "
                f"it: {lacking}. Name the files as BIDS does, or give each recording its session "
                "in a study file and use --within session."
            )
    return Selection(kept, [s for s in sources if s.name in unwanted], own, without_poor)


def _find(name: str, sources: list[Source], option: str) -> list[str]:
    """Return the recordings of a subject, or the one of that name. ``1`` stands for ``sub-01``."""
    if found := [s.name for s in sources if name in (s.subject, s.name, s.path.name)]:
        return found
    alike = [s for s in sources if loosely(name) in map(loosely, (s.subject, subject_of(s.name)))]
    subjects = list(dict.fromkeys(source.subject for source in alike))
    if name and len(subjects) == 1:
        return [source.name for source in sources if source.subject == subjects[0]]
    if name and subjects:
        raise ValueError(f"{option} names {name!r}, which may be {listing(subjects)}. Say which.")
    known = list(dict.fromkeys([*(s.subject for s in sources), *(s.name for s in sources)]))
    remedy = suggest(name, known) or f" Use names such as {listing(known, 4)}."
    raise ValueError(f"{option} names {name!r}, which is no subject or recording.{remedy}")


def _relabelled(source: Source, own: Options) -> Source:
    session = {"session": own["session"]} if "session" in own else {}
    subject = own.get("subject", source.subject)
    return replace(source, subject=subject, labels=source.labels | session)
