"""What the reports of a recording and of a group show."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._group.formula import INTERCEPT
from .._group.results import GroupResults
from .._recording.channels import COMMON, distances, pair_of
from .._recording.checks import listing
from .._results.results import HRResults
from .._version import __version__
from .._viz.cleaning import plot_cleaning
from .._viz.group import MAX_COLUMNS
from .._viz.responses import MAX_PANELS
from .page import Page

STRONGEST = 10  # rows of each condition in a report; the CSV has them all
ENLARGED = 6  # pairs
FEW_SUBJECTS = 5  # below this, a 95 % band is over three standard errors wide on each side

Results = HRResults | GroupResults


def add_recording(
    page: Page,
    fit: HRResults,
    raw: BaseRaw,
    cleaned: BaseRaw | None,
    notes: list[str],
    facts: Mapping[str, str],
) -> None:
    """Add a recording's summary, notes, responses, statistics and cleaning."""
    table = fit.to_dataframe(fdr=True)
    page.add_facts("Summary", {**facts, **_describe(fit, raw)})
    page.add_notes("Notes", notes)
    _add_responses(page, fit, table, "Mean response to one trial")
    page.add_table(
        "Statistics",
        _strongest(table, ["Condition"]),
        "The channels with the smallest p in each condition, leaving out those marked bad. The "
        "amplitude is the unshrunk peak, so it can exceed the curve's. P is two-sided; the false "
        "discovery rate is over all good channels and conditions. Physiology is its share of the "
        "variance below 0.5 Hz. The CSV table has every channel, in molar.",
    )
    if cleaned is not None:
        page.add_figure(
            "Physiology removed",
            plot_cleaning(raw, cleaned, show=False),
            "A typical pair, and the long channels' median spectrum, before and after the "
            "physiology is regressed out.",
        )


def group_report(
    group: GroupResults, table: pd.DataFrame, recordings: pd.DataFrame, links: Mapping[str, str]
) -> Page:
    """Return a group's summary, notes, responses, maps, statistics and list of recordings."""
    page = Page("Group results")
    failed = recordings["recording"][recordings["error"] != ""]
    facts = {
        "Subjects": str(len(group.subjects)),
        "Recordings": f"{len(recordings) - len(failed)} with results, {len(failed)} failed",
        "Conditions": listing(group.conditions),
        "Model": f"random effects, weighted by precision; terms: {listing(group.terms)}",
        "Software": f"mne-kfa {__version__}",
    }
    page.add_facts("Summary", facts)
    notes = [f"Failed, and left out: {listing(failed)}. See Recordings."] if len(failed) else []
    if len(group.subjects) < FEW_SUBJECTS:
        notes.append("With so few subjects the bands are wide, and the tests have little power.")
    has_maps = _has_positions(group) and len(group.conditions) <= MAX_COLUMNS
    if not has_maps:
        notes.append(f"No maps: they need every position, and at most {MAX_COLUMNS} conditions.")
    page.add_notes("Notes", notes + group.notes)
    _add_responses(page, group, table, "Mean response of all subjects")
    if has_maps:
        for term in [None, *(term for term in group.terms if term != INTERCEPT)]:
            page.add_figure(
                f"Map: {term or 'mean'}",
                group.plot_topo(term=term, show=False),
                f"The coefficient of {term}." if term else "The mean amplitude of all subjects.",
            )
    page.add_table(
        "Statistics",
        _strongest(table, ["term", "Condition"]).rename(columns={"term": "Term"}),
        "The channels with the smallest two-sided p for each term and condition. The false "
        "discovery rate is over all of a term's rows. The intercept is the mean where any "
        "covariates are zero or at their first level. The CSV table has every row, in molar.",
    )
    page.add_table(
        "Recordings",
        recordings.rename(columns=str.capitalize),
        "A subject's recordings are averaged, and count once.",
        links,
    )
    return page


def _has_positions(results: Results) -> bool:
    return bool(np.isfinite(distances(results.info, np.arange(results.info["nchan"]))).all())


def _add_responses(page: Page, results: Results, table: pd.DataFrame, what: str) -> None:
    """Add every pair for each condition, and the strongest few where that leaves them small."""
    layout = "probe" if _has_positions(results) else "grid"
    caption = f"{what}, with its 95 % band"
    for condition, rows in table.groupby("Condition", sort=False):
        ranked = rows.sort_values(["bad", "p_value"] if "bad" in rows else "p_value")
        pairs = list(dict.fromkeys(map(pair_of, ranked["ch_name"])))
        where = ", laid out as on the probe." if layout == "probe" else "."
        where += " Each figure has its own scale."
        if len(pairs) > MAX_PANELS:
            where += f" Only the {MAX_PANELS} pairs with the smallest p are drawn."
        picks = pairs[:MAX_PANELS] if len(pairs) > MAX_PANELS else None
        figure = results.plot(picks=picks, conditions=condition, layout=layout, show=False)
        page.add_figure(f"Condition {condition}: all pairs", figure, caption + where)
        if len(pairs) > 2 * ENLARGED:
            page.add_figure(
                f"Condition {condition}: strongest pairs",
                results.plot(picks=pairs[:ENLARGED], conditions=condition, show=False),
                f"{caption}, in the {ENLARGED} pairs with the smallest p.",
            )


def _strongest(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Return the rows with the smallest p for each value of ``by``, formatted for reading."""
    rows = table.dropna(subset="p_fdr")  # channels that are bad, or have no result
    rows = rows.sort_values([*by, "p_value"]).groupby(by).head(STRONGEST)
    columns = {
        "ch_name": ("Channel", str),
        "theta": ("Amplitude (µM)", lambda value: f"{1e6 * value:.3g}"),
        "se": ("SE (µM)", lambda value: f"{1e6 * value:.3g}"),
        "t": ("t", "{:.1f}".format),
        "df": ("df", "{:.3g}".format),
        "p_value": ("p", "{:.2g}".format),
        "p_fdr": ("p (FDR)", "{:.2g}".format),
        "n_subjects": ("Subjects", str),
        "peak_latency": ("Peak at (s)", "{:.1f}".format),
        "physiology_share": ("Physiology (%)", lambda value: f"{100 * value:.0f}"),
    }
    return rows[by].assign(
        **{label: rows[key].map(form) for key, (label, form) in columns.items() if key in rows}
    )


def _describe(fit: HRResults, raw: BaseRaw) -> dict[str, str]:
    evokeds = fit.to_evokeds()
    short = fit.options["short"]
    if short == COMMON:
        regressors = ["the long channels' mean"]
    else:
        regressors = [f"{len(set(map(pair_of, short)))} short pairs"] if short else []
    return {
        "Recording": f"{raw.times[-1]:.0f} s at {raw.info['sfreq']:.3g} Hz",
        "Long pairs": str(len(set(map(pair_of, fit.ch_names)))),
        "Physiology from": listing(regressors + fit.options["aux"]) or "nothing, so it remains",
        "Conditions": listing(f"“{name}” ({one.nave} trials)" for name, one in evokeds.items()),
        "Window": f"{fit.times[0]:.1f} to {fit.times[-1]:.1f} s from the onset",
        "Software": f"mne-kfa {__version__}",
    }
