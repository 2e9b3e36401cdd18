"""The methods of a paper, from what was really run."""

import re
from collections.abc import Iterable
from typing import Any

import mne
import numpy as np
import scipy

from .._group.formula import INTERCEPT
from .._group.permutation import count_flips
from .._group.shapes import SMALLEST_GROUP
from .._group.waveforms import THRESHOLD
from .._quality.assess import LEAST_PEAK_POWER, LEAST_SCI, MOST_MOTION, POOR
from .._recording.channels import HAEMOGLOBIN
from .._recording.modulators import TIME
from .._response.shapes import LATENCIES
from .._results.sites import JOINT, TOTAL
from .._results.waveforms import ALPHA
from .._settings import CANONICAL, DELAY
from .._version import __version__
from .._viz.style import LOOKS
from .hypotheses import Hypotheses
from .references import REFERENCES
from .summary import Outcome, Study, Summary

MARKUP = re.compile(r"[\\`*<>\[\]$~|&@]|(?<![^\W_])_|_(?![^\W_])")  # what Markdown may act on
SHAPES = {
    "own": "a shape that each channel chose from a family of gamma responses",
    "spm": "SPM's canonical response (Friston et al., 1998)",
    "glover": "the canonical response of Glover (1999)",
}
POOR_QUALITY = "poor quality (over half of the pairs poor, or of a condition's trials lost)"
LEARNT = (
    "the shape that the subjects' pooled likelihood favoured in each channel and condition (and "
    f"group, if each had {SMALLEST_GROUP} subjects), as the posterior mean over gamma responses "
    f"that peak after {LATENCIES[0]:g} to {LATENCIES[-1]:g} s and vary in width, undershoot, onset "
    "and duration; a jackknife over subjects allowed for that choice"
)


def describe_methods(study: Study, asked: Hypotheses) -> list[str]:
    """Return paragraphs on the recordings in the group, or else on all with results."""
    done = {one.name: one.summary for one in study.members if one.summary}
    used = [one for one in study.members if one.name in (study.in_group or done)]
    summaries = [done[one.name] for one in used]
    parts = [
        _data(study, used, summaries) + _quality(study.options, summaries),
        _trials(study.options, summaries) + _fit(study.options, used, summaries),
        _group(study, used) + _tests(study, summaries, asked),
    ]
    return [" ".join(sentences) for sentences in parts]


def cited_in(paragraphs: list[str]) -> list[str]:
    """Return the references."""
    text = re.sub("[(),]", "", " ".join(paragraphs))
    return [entry for citation, entry in sorted(REFERENCES.items()) if citation in text]


def as_markdown(paragraphs: list[str]) -> str:
    """Return the document, in which no name can be taken for markup."""
    blocks = ["# Methods", *map(_escaped, paragraphs), "## References"]
    return "\n\n".join([*blocks, "\n".join(f"- {one}" for one in cited_in(paragraphs))]) + "\n"


def _data(study: Study, used: list[Outcome], summaries: list[Summary]) -> list[str]:
    sentences = [
        f"The data were analysed with mne-kfa {__version__}, on MNE-Python {mne.__version__} "
        f"(Gramfort et al., 2013), NumPy {np.__version__} and SciPy {scipy.__version__}.",
        f"The results are from {_count(len(used), 'recording')} of "
        f"{_count(len({one.subject for one in used}), 'subject')}, with "
        f"{_range(s.n_long for s in summaries)} long pairs of source and detector, sampled at "
        f"{_range((s.sfreq for s in summaries), '.3g')} Hz for "
        f"{_range((s.seconds / 60 for s in summaries), '.1f')} min.",
    ]
    chosen = {name: study.options[name] for name in ("task", "session", "acquisition")}
    if only := [f"the {name} {label}" for name, label in chosen.items() if label]:
        sentences.append(f"Only {_and(only)} {'was' if len(only) == 1 else 'were'} analysed.")
    if study.options["participant_label"]:
        sentences.append("The subjects were chosen by name from those available.")
    present = {one.subject for one in study.members}
    unused = [one for one in study.members if one not in used]
    verdicts = {one.name: one.summary.verdict for one in unused if one.summary}
    poor = [name for name, verdict in verdicts.items() if study.without_poor and verdict == POOR]
    absent = dict.fromkeys(one for one in study.excluded.values() if one not in present)
    lacking = [name for name in verdicts if name not in poor]
    lacks = ["too few trials"] * bool(study.options["min_trials"])
    lacks += ["a missing covariate"] * (study.terms != [INTERCEPT])
    reasons = [
        ("subject", absent, "excluded before the analysis"),
        ("recording", [n for n, s in study.excluded.items() if s in present], "excluded by name"),
        ("recording", [one.name for one in unused if one.error], "not analysable"),
        ("recording", poor, f"excluded for {POOR_QUALITY}"),
        ("recording", lacking, f"left out for {' or '.join(lacks) or 'lack of usable data'}"),
        ("recording", study.at_rest, "without events, and in no test"),
    ]
    for noun, names, what in reasons:
        if names:
            verb = "was" if len(names) == 1 else "were"
            sentences.append(f"{_count(len(names), noun)} ({_and(names)}) {verb} {what}.")
    if light := [summary for summary in summaries if summary.ppf]:
        factors = dict.fromkeys("/".join(f"{f:g}" for f in one.ppf) for one in light)
        order = " (shortest wavelength first)" * any(len(one.ppf) > 1 for one in light)
        sentences.append(
            "Optical density was converted to oxygenated (HbO) and deoxygenated (HbR) haemoglobin "
            "by the modified Beer-Lambert law (Delpy et al., 1988), with a partial pathlength "
            f"factor of {' or '.join(factors)}{order}."
        )
    if len(light) < len(used):
        sentences.append(f"{_count(len(used) - len(light), 'recording')} came as haemoglobin.")
    if distance := study.options["distance"]:
        sentences.append(f"Pairs without positions were taken to be {distance:g} mm apart.")
    if factor := study.options["scale_positions"]:
        sentences.append(f"The optodes' positions were multiplied by {factor:g}.")
    return sentences


def _quality(options: dict[str, Any], summaries: list[Summary]) -> list[str]:
    n_pairs, furthest = sum(s.n_pairs for s in summaries), options["max_separation"]
    least = LEAST_SCI if options["min_sci"] is None else options["min_sci"]
    bands = sorted({"{:g} to {:g} Hz".format(*s.cardiac) for s in summaries if s.cardiac})
    faults = [
        f"a scalp coupling index under {least:g} or a peak power under {LEAST_PEAK_POWER:g} "
        f"(Pollonini et al., 2016; in a cardiac band of {' or '.join(bands)})"
    ] * bool(bands)
    faults += [f"a separation over {furthest:g} mm"] if furthest else []
    faults += [
        f"motion (Scholkmann et al., 2010) for over {100 * MOST_MOTION:g} % of the time",
        "saturated or largely missing data",
    ]
    n_poor, n_bad = sum(len(s.poor_pairs) for s in summaries), sum(s.n_bad for s in summaries)
    rules = [f"all that were {POOR}" if name == POOR else name for name in options["bads"] or []]
    rules += ["those under that index"] * (options["min_sci"] is not None)
    rules += ["those over that separation"] * bool(furthest)
    rule = f" (the rule: {_and(rules)})" if rules else ""
    sentences = [
        f"A pair counted as poor if it had {', '.join(faults)}, or a bad mark in its file; "
        f"{n_poor} of {n_pairs} pairs, long and short, were poor.",
        f"{_count(n_bad, 'pair')} {'was' if n_bad == 1 else 'were'} marked bad and left out of "
        f"regressors, regions, corrections and the group{rule}."
        if n_bad
        else "No pair was left out for its quality.",
    ]
    if poor := sum(s.verdict == POOR for s in summaries):
        sentences.append(f"The results include {_count(poor, 'recording')} of {POOR_QUALITY}.")
    return sentences


def _trials(options: dict[str, Any], summaries: list[Summary]) -> list[str]:
    sentences = [
        f"A trial of “{name}” ran from each marker {start} to the next marker {stop}."
        for name, (start, stop) in (options["blocks"] or {}).items()
    ]
    sentences += [
        f"{f'Trials of “{name}”' if name else 'Trials'} were taken to last {seconds:g} s."
        for name, seconds in (options["duration"] or {}).items()
    ]
    causes = [] if options["no_reject"] else ["a span marked bad overlapped its stimulus"]
    causes += [f"it did not meet the rule “{options['keep']}”"] * bool(options["keep"])
    if (rejected := sum(s.rejected for s in summaries)) or options["keep"]:
        marked = sum(n for s in summaries for _, n in s.trials.values())
        rule = f"A trial was rejected if {' or if '.join(causes)}. " * bool(causes)
        sentences.append(f"{rule}Of {marked} trials, {rejected} were rejected and modelled apart.")
    if options["no_reject"]:
        sentences.append("Samples marked bad were skipped, but did not reject their trials.")
    usable: dict[str, list[int]] = {}
    for summary in summaries:
        for name, (count, _) in summary.trials.items():
            usable.setdefault(name, []).append(count)
    if counts := [f"{_range(own)} of “{name}”" for name, own in usable.items()]:
        sentences.append(f"A recording's usable trials were {_and(counts)}.")
    if signals := options["continuous"]:
        sentences.append(
            f"The response to {_quoted(signals)}, which varied continuously, was fitted as that to "
            "one unit for 1 s."
        )
    if others := sorted({name for s in summaries for name in s.others}):
        sentences.append(f"The model also held {_quoted(others)}, without reporting a result.")
    if rest := sorted({s.baseline for s in summaries if s.baseline}):
        sentences.append(f"The time marked {_quoted(rest)} was the baseline.")
    return sentences


def _fit(options: dict[str, Any], used: list[Outcome], summaries: list[Summary]) -> list[str]:
    sentences = [
        "In each long channel, the data were averaged to about 1 Hz, and a smooth response to each "
        "condition was fitted under autoregressive noise, with sudden changes treated as missing.",
        f"Responses were followed for {_range((s.tmax for s in summaries), '.3g')} s.",
    ]
    lengthened = (
        f"“{name}” for {seconds:g} s in {one.name}"
        for one, summary in zip(used, summaries, strict=True)
        for name, seconds in summary.lengthened.items()
    )
    if (longer := list(lengthened)) and options["shape"] not in ("spm", "glover"):
        sentences.append(
            "Where responses clearly outlasted their markers, the stimulus was taken to last as "
            f"long as the data showed: {_and(longer)}."
        )
    if short := [s.n_short for s in summaries if s.n_short]:
        sentences.append(
            f"Scalp physiology was fitted in the same model, from {_range(short)} short "
            f"{'pair' if set(short) == {1} else 'pairs'} and the oscillations that an extended "
            "Kalman filter tracked (after Ambrosin, 2013)."
        )
    if any(s.common for s in summaries):
        sentences.append("The mean of the long channels served as a regressor for physiology.")
    if lacking := sum(not (s.n_short or s.common) for s in summaries):
        sentences.append(
            f"In {_count(lacking, 'recording')}, no short pair was used to remove scalp signals."
        )
    if beating := sum(s.pulse for s in summaries):
        sentences.append(
            f"In {_count(beating, 'recording')}, an extended Kalman filter tracked the heartbeat, "
            "whose rate and strength were regressors at several lags."
        )
    if aux := dict.fromkeys(name for s in summaries for name in s.aux):
        sentences.append(f"Further regressors were {_and(aux)}.")
    if options["modulators"]:
        names = (f"{name} (in s)" if name == TIME else name for name in options["modulators"])
        sentences.append(f"Responses had a slope on {_and(names)}, centred in each condition.")
    if own := [f"{one.name} ({one.own_options})" for one in used if one.own_options]:
        sentences.append(f"Options differed for {_and(own)}.")
    return sentences


def _group(study: Study, used: list[Outcome]) -> list[str]:
    if not study.in_group:
        return []
    if study.n_subjects == 1:
        return [
            "The recordings of the one subject were pooled with their own errors (fixed effects), "
            "so the result holds for that person only."
        ]
    sentences = []
    if least := study.options["min_trials"]:
        sentences.append(f"A subject needed {least} usable trials of a condition to count in it.")
    if within := study.options["within"]:
        labels = dict.fromkeys(one.label for one in used)
        sentences.append(
            f"The levels of {_and(within)} ({_and(labels)}) were compared within subjects; in a "
            "contrast, a condition without a level stands for its mean over them. A subject who "
            "lacks a level counts only in the tests that do not need it."
        )
    if len({(one.subject, one.label) for one in used}) < len(used):
        sentences.append(
            f"A subject's recordings{' of one level' * bool(within)} were averaged first."
        )
    formula = f" (formula: {study.options['formula']})" * bool(study.options["formula"])
    terms = f", with the terms {_and(study.terms)}{formula}," * (study.terms != [INTERCEPT])
    sentences.append(
        f"Subjects were combined by a random-effects model{terms} that weights each by precision "
        "and has bias-reduced robust standard errors (Bell and McCaffrey, 2002)."
    )
    sentences.append("The variance between them was estimated by restricted maximum likelihood.")
    if terms:
        sentences.append("The mean of all subjects is from the same model without covariates.")
    return sentences


def _tests(study: Study, summaries: list[Summary], asked: Hypotheses) -> list[str]:
    shape, several = study.options["shape"], study.n_subjects > 1
    learnt = several and shape in (None, "own")
    along = f", measured along {_shape(shape)}" + " in each recording" * learnt
    tested = f"The amplitude that was tested is the {asked.amplitude}"
    sentences = [f"{tested}." if asked.window else f"{tested}{along}."]
    if learnt and not asked.window:
        sentences.append(f"In the group it was measured along {LEARNT}.")
    if asked.latency:
        sentences.append(f"Latency is the time to the peak of {LEARNT}.")
    if TOTAL in asked.chroma:
        sentences.append("Total haemoglobin (HbT) is the sum of HbO and HbR.")
    if asked.regions:
        regions = (f"“{name}” ({', '.join(pairs)})" for name, pairs in asked.regions.items())
        sentences.append(
            f"Channels were averaged, {asked.averaging}, in the regions {_and(regions)}."
        )
    kinds: dict[str, Iterable[str]] = {
        "Contrasts": asked.contrasts,
        "Contrasts between regions": asked.between,
        "F tests" + ", also of HbO and HbR jointly," * (JOINT in asked.chroma): asked.f_tests,
    }
    sentences += [f"{k} were made of {_quoted(own)}." for k, own in kinds.items() if own]
    draws = f"{asked.n_permutations} random draws, seed {asked.seed}"
    if study.in_group:
        count = min(asked.n_permutations, count_flips(study.n_subjects))
        draws = f"up to {count} permutations of the subjects' signs, seed {asked.seed}"
    method = {
        "fdr": "for the false discovery rate (Benjamini and Hochberg, 1995)",
        "bonferroni": "by Bonferroni's method",
        "permutation": f"by the distribution of the smallest p-value ({draws}; "
        "Westfall and Young, 1993)",
    }[asked.correction or "fdr"]
    wanted = asked.t_chroma or HAEMOGLOBIN
    effects = dict.fromkeys(name for s in summaries for name in s.reported)
    family = f"over the channels of {_and(LOOKS[name].label for name in wanted)}"
    family += f" and the {'condition' if len(effects) == 1 else 'conditions'} {_quoted(effects)}"
    family += " at every level" * bool(study.in_group and study.options["within"])
    family += ", in each recording" * (not study.in_group and len(summaries) > 1)
    family += ", for each term" * (len(study.terms) > 1)
    family += "; each contrast was corrected alone" * bool(asked.contrasts or asked.f_tests)
    family += f"; {asked.families} were corrected apart" * bool(asked.regions)
    sentences.append(f"Tests were two-sided at a level of {ALPHA:g}, corrected {method} {family}.")
    if asked.clusters:
        searched = " from {:g} to {:g} s".format(*asked.window) if asked.window else ""
        sentences.append(
            f"The waveforms of {_quoted(asked.clusters)}{searched} were "
            "tested, each alone, by the mass of clusters over time and neighbouring channels, "
            f"formed at a two-sided p below {THRESHOLD:g} ({draws}; Maris and Oostenveld, 2007)."
        )
    return sentences


def _shape(shape: str | float | None) -> str:
    if isinstance(shape, str):
        return SHAPES[shape]
    peak, order, undershoot = CANONICAL
    return (
        f"a canonical response (a gamma density of order {order:g} that peaks at {shape or peak:g} "
        f"s, with an undershoot of {undershoot:.0%} of its area), allowing for delays of "
        "{:g} ± {:g} s".format(*DELAY)
    )


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _range(values: Iterable[float], form: str = "g") -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(ordered[k], form) for k in (0, -1)))


def _and(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def _quoted(names: Iterable[str]) -> str:
    return _and(f"“{name}”" for name in names)


def _escaped(text: str) -> str:
    text = MARKUP.sub(lambda found: "&lt;" if found[0] == "<" else f"\\{found[0]}", text)
    return " ".join(text.split())
