"""A recording's report: its quality first, then its responses and tests."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._quality.assess import GOOD, POOR, UNKNOWN, motion_over_time
from .._recording.channels import marked_bad, pair_of
from .._recording.checks import listing
from .._results.results import HRResults, fit_state
from .._version import __version__
from .averages import block_averages, trial_list
from .figures.curves import curve_table
from .figures.drawing import INK
from .figures.maps import NO_RESULT, Mark, ProbeMap, draw_verdicts
from .figures.traces import draw_cleaning, draw_heart_rate, draw_motion
from .findings import add_curves, add_f_tests, add_map, add_tests, with_figures
from .hypotheses import CHANNELS, CONTRASTS, F_TESTS, REGIONS, Hypotheses, Tables
from .page import Page
from .verdict import Summary

COLOURS = {GOOD: "#c7e9c0", POOR: "#b2182b", UNKNOWN: NO_RESULT}
AVERAGE = "block_average"
PER_UNIT = "a modulator's amplitudes are the change for one unit of it; for time, one second"


def recording_report(
    name: str,
    fit: HRResults,
    raw: BaseRaw,
    quality: pd.DataFrame,
    summary: Summary,
    asked: Hypotheses,
    tables: Tables,
    facts: Mapping[str, str],
    page: Page | None = None,
) -> Page:
    """Return the report, or add it to a ``page``. ``raw`` is the recording as it was read."""
    page = page or Page(name)
    _add_quality(page, fit, raw, quality, summary)
    page.add_section("Recording and notes")
    page.add_facts({**facts, **_describe(fit, summary, asked)})
    page.add_list(summary.notes)
    if REGIONS in tables:
        page.add_section("Regions")
        first = {"Condition": "Condition", "ch_name": "Region"}
        caption = f"From {name}_{REGIONS}.csv. Channels are averaged, {asked.averaging}."
        add_tests(page, tables[REGIONS], asked, first, caption)
    data = fit.get_signals(kind="data")
    cleaned = data - fit.get_signals(kind="physiology")
    probe = ProbeMap(fit.info)
    _add_conditions(page, fit, cleaned, probe, tables[CHANNELS], asked, f"{name}_{CHANNELS}.csv")
    if CONTRASTS in tables:
        page.add_section("Contrasts")
        table = tables[CONTRASTS]
        for text in with_figures(page, table["Condition"].unique().tolist()):
            page.add_heading(text)
            rows = table[table["Condition"] == text]
            add_map(page, probe, rows, asked, text, f"{name}_{CONTRASTS}.csv")
    if F_TESTS in tables:
        add_f_tests(page, tables[F_TESTS], asked, f"{name}_{F_TESTS}.csv")
    if summary.n_short or summary.common or summary.aux or summary.pulse:
        _add_cleaning(page, fit, data, cleaned, summary)
    return page


def _add_quality(
    page: Page, fit: HRResults, raw: BaseRaw, quality: pd.DataFrame, summary: Summary
) -> None:
    page.add_section("Quality")
    page.add_verdict(summary.verdict, summary.reason)
    probe = ProbeMap(raw.info)
    marks = {one.pair: Mark(COLOURS[one.verdict], one.bad) for one in quality.itertuples()}
    legend = [(verdict, colour, "dot") for verdict, colour in COLOURS.items()]
    page.add_figure(
        "Poor pairs",
        draw_verdicts(probe, quality, marks, [*legend, ("marked bad", INK, "ring")]),
        f"Each pair's signal. A poor pair stays in the results unless marked bad. {probe.view}",
    )
    poor = quality[quality["verdict"] == POOR]
    page.add_list((f"{one.pair}: {one.reason}." for one in poor.itertuples()), "Why they are poor")
    page.add_figure(
        "Motion and trials",
        draw_motion(motion_over_time(raw), trial_list(fit)),
        "The share of the pairs with motion, or without data, in each second; and the trials.",
    )
    counts = [(name, *own) for name, own in summary.trials.items()]
    page.add_table(
        pd.DataFrame(counts, columns=["Condition", "Usable", "Marked"]),
        "A trial is usable if at least a quarter of it has data.",
    )


def _add_conditions(
    page: Page,
    fit: HRResults,
    cleaned: pd.DataFrame,
    probe: ProbeMap,
    table: pd.DataFrame,
    asked: Hypotheses,
    file: str,
) -> None:
    page.add_section("Conditions")
    names = with_figures(page, fit.conditions)
    means, sds = fit.to_evokeds(), fit.to_evokeds(kind="sd")
    curves = {name: curve_table(means[name], sds[name]) for name in names}
    averages = block_averages(fit, cleaned, curves[names[0]]["time"].unique())
    bad = set(map(pair_of, fit.info["bads"]))
    for name, own in curves.items():
        page.add_heading(f"Condition {name}")
        rows = table[table["Condition"] == name]
        add_map(page, probe, rows, asked, name, file)
        caption, beside = "The fitted response, with its 95 % band.", {}
        if name in fit_state(fit).slopes:
            caption = "The response's slope for one unit of the modulator, with its 95 % band."
        if name in averages:
            own[AVERAGE], beside = averages[name].ravel(), {AVERAGE: ("block average", "thin")}
            caption += (
                " The thin line is the mean of the trials, without physiology, drift and the other "
                "trials' responses. The fit shrinks weak responses; a strong one should follow it."
            )
        add_curves(page, own, rows, name, caption, beside=beside, bad=bad)


def _add_cleaning(
    page: Page, fit: HRResults, data: pd.DataFrame, cleaned: pd.DataFrame, summary: Summary
) -> None:
    kinds = dict(zip(fit.ch_names, fit.info.get_channel_types(), strict=True))
    remaining = (cleaned.var() / data.var())[~np.array(marked_bad(fit.info))].dropna()
    if ranked := [n for n in remaining.sort_values().index if kinds[n] == min(kinds.values())]:
        pair = pair_of(ranked[len(ranked) // 2])
        shown = {name: kinds[name] for name in remaining.index if pair_of(name) == pair}
        page.add_section("Physiology")
        page.add_figure(
            "Physiology removed",
            draw_cleaning(data, cleaned, shown),
            "A typical pair, the one that lost the median share of its variance, as the fit sees "
            "it at about 1 Hz.",
        )
    signals = fit_state(fit).signals
    if signals is not None and (rate := signals.get().heart_rate) is not None:
        follows = [note for note in fit.notes if note.startswith("The heart rate follows")]
        page.add_figure(
            "Heart rate",
            draw_heart_rate(signals.get().times, rate),
            "The heart rate that the Kalman filter tracked, with gaps where it lost the pulse. A "
            f"rate over {30 * summary.sfreq:.0f}, half of the sampling rate, would be shown too "
            f"low. {follows[0] if follows else 'It does not clearly follow the task.'}",
        )


def _describe(fit: HRResults, summary: Summary, asked: Hypotheses) -> dict[str, str]:
    regressors = ["the long channels' mean"] * summary.common
    regressors += [f"{summary.n_short} short pairs"] * bool(summary.n_short)
    regressors += ["the pulse"] * summary.pulse
    return {
        "Recording": f"{summary.seconds:.0f} s at {summary.sfreq:.3g} Hz",
        "Long pairs": str(summary.n_long),
        "Physiology from": listing(regressors + summary.aux) or "nothing, so it remains",
        "Responses": f"{fit.times[0]:.1f} to {fit.times[-1]:.1f} s from the onset",
        "Amplitude": f"the {asked.amplitude}; tests are two-sided",
        **({"Slopes": PER_UNIT} if fit.options.get("modulators") else {}),
        "Software": f"mne-kfa {__version__}",
    }
