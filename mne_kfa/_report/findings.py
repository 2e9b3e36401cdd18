"""The parts that a recording's report and a group's share: maps, curves and tables of tests."""

from collections.abc import Collection, Mapping

import pandas as pd

from .._recording.channels import pair_of
from .._results.bands import ALPHA
from .._viz.responses import MAX_PANELS
from .figures.axes import LOOKS, MICRO
from .figures.curves import draw_curves
from .figures.maps import ProbeMap, draw_amplitudes
from .hypotheses import Hypotheses
from .page import Page

STRONGEST = 5  # rows of each condition in a report; the CSV has them all
ENLARGED = 6  # pairs
MOST_CONDITIONS = 24  # that get figures
MOST_ROWS = 200  # of any other table in a report


def readable(rows: pd.DataFrame, asked: Hypotheses, first: Mapping[str, str]) -> pd.DataFrame:
    """Return a table of tests for reading. ``first`` gives the columns that name its rows."""

    def micro(value: float) -> str:
        return f"{MICRO * value:.3g}"

    columns = {key: (label, str) for key, label in first.items()} | {
        "Chroma": ("Signal", lambda name: LOOKS[name].label if name in LOOKS else "HbO and HbR"),
        "theta": ("Amplitude (µM)", micro),
        "se": ("SE (µM)", micro),
        "t": ("t", "{:.1f}".format),
        "F": ("F", "{:.3g}".format),
        "df_num": ("df 1", "{:.3g}".format),
        "df": ("df 2" if "F" in rows else "df", "{:.3g}".format),
        "p_value": ("p", "{:.2g}".format),
        asked.p_column: (asked.p_label, lambda p: f"{p:.2g}" + " *" * (p < ALPHA)),
        "n_subjects": ("Subjects", str),
        "peak_latency": ("Fitted curve peaks at (s)", "{:.1f}".format),
    }
    cells = {
        label: ["–" if pd.isna(value) else form(value) for value in rows[key]]
        for key, (label, form) in columns.items()
        if key in rows
    }
    return pd.DataFrame(cells)


def strongest(rows: pd.DataFrame, asked: Hypotheses) -> pd.DataFrame:
    """Return the rows with the smallest p, without those that are bad or have no result."""
    return rows.dropna(subset=asked.p_column).sort_values("p_value", kind="stable").head(STRONGEST)


def with_figures(page: Page, conditions: list[str]) -> list[str]:
    """Return the conditions that get figures, and say so if some do not."""
    if len(conditions) > MOST_CONDITIONS:
        page.add_text(f"Only the first {MOST_CONDITIONS} are shown here. The tables have all.")
    return conditions[:MOST_CONDITIONS]


def add_map(
    page: Page, probe: ProbeMap, rows: pd.DataFrame, asked: Hypotheses, title: str, file: str
) -> None:
    """Add the map of one condition's rows, and the strongest of the very same rows."""
    rows = rows.assign(significant=asked.significant(rows))
    finding = f"{asked.p_label} < {ALPHA:g}"
    count = f"{rows['significant'].sum()} of {rows[asked.p_column].count()} channels have {finding}"
    page.add_figure(
        f"Map of {title}",
        draw_amplitudes(probe, rows, title, finding),
        f"{title}. The {asked.amplitude}. {count}. {probe.view}",
    )
    best = strongest(rows, asked)
    page.add_table(
        readable(best.assign(pair=best["ch_name"].map(pair_of)), asked, {"pair": "Pair"}),
        f"{title}. The channels with the smallest p. All are in {file}.",
    )


def add_curves(
    page: Page,
    curves: pd.DataFrame,
    rows: pd.DataFrame,
    title: str,
    caption: str,
    *,
    beside: Mapping[str, tuple[str, str]] | None = None,
    bad: Collection[str] = (),
) -> None:
    """Add the pairs whose ``rows`` have the smallest p, and all of them folded away."""
    ranked = rows.sort_values(["bad", "p_value"] if "bad" in rows else "p_value", kind="stable")
    best = list(dict.fromkeys(map(pair_of, ranked["ch_name"])))
    shown = set(best[:MAX_PANELS])
    every = [pair for pair in dict.fromkeys(map(pair_of, rows["ch_name"])) if pair in shown]
    several = len(every) > ENLARGED
    if several:
        page.add_figure(
            f"Curves of {title}",
            draw_curves(curves, best[:ENLARGED], title, beside=beside, bad=bad),
            f"{caption} These are the {ENLARGED} pairs with the smallest p.",
        )
    if len(best) > MAX_PANELS:
        caption += f" Only the {MAX_PANELS} pairs with the smallest p are drawn."
    figure = draw_curves(curves, every, title, beside=beside, bad=bad)
    page.add_figure(f"All pairs: {title}", figure, caption, folded=several)


def add_tests(
    page: Page, rows: pd.DataFrame, asked: Hypotheses, first: Mapping[str, str], caption: str
) -> None:
    """Add a whole table of tests, or the rows with the smallest p if there are very many."""
    if len(rows) > MOST_ROWS:
        rows = rows.loc[rows.index.isin(rows.nsmallest(MOST_ROWS, "p_value").index)]
        caption += f" Only the {MOST_ROWS} rows with the smallest p are shown."
    page.add_table(
        readable(rows, asked, first), f"{caption} A star marks {asked.p_label} < {ALPHA:g}."
    )


def add_f_tests(page: Page, table: pd.DataFrame, asked: Hypotheses, file: str) -> None:
    """Add each F test's regions and its strongest channels."""
    page.add_section("F tests")
    in_regions = of_regions(table, asked)
    first = {"term": "Effect", "ch_name": "Where"}
    for text, rows in table.groupby("Condition", sort=False):
        channels, regions = rows[~in_regions[rows.index]], rows[in_regions[rows.index]]
        channels = channels.assign(ch_name=channels["ch_name"].map(pair_of))
        effects = channels.groupby("term", sort=False) if "term" in rows else [("", channels)]
        page.add_heading(str(text))
        shown = pd.concat([regions, *(strongest(own, asked) for _, own in effects)])
        caption = f"Any regions, and the channels with the smallest p. All are in {file}."
        add_tests(page, shown, asked, first, caption)


def of_regions(table: pd.DataFrame, asked: Hypotheses) -> pd.Series:
    """Flag the rows of regions, and of contrasts between them."""
    names = [*asked.regions, *asked.between, ", ".join(asked.between)]
    return table["ch_name"].isin(names) & table["Source"].isna()
