"""The parts that a recording's report and a group's share: maps, curves and tables of tests."""

from collections.abc import Mapping

import mne
import numpy as np
import pandas as pd

from .._recording.channels import pair_of
from .._results.bands import ALPHA
from .._viz.maps import plot_maps
from .._viz.responses import MOST_PAIRS, Beside, plot_responses
from .._viz.style import BAND, LOOKS, OFF_SCREEN
from .hypotheses import Hypotheses
from .page import Page

MICRO = 1e6  # tables are in molar, and reports in µM
CURVE_RATE = 2.0  # Hz at which a figure's numbers give its curves; responses lie below 0.3 Hz
STRONGEST = 5  # rows of each condition in a report; the CSV has them all
MOST_SHOWN = 24  # conditions that get figures
MOST_ROWS = 200  # of any other table in a report


def readable(rows: pd.DataFrame, asked: Hypotheses, first: Mapping[str, str]) -> pd.DataFrame:
    """Return a table of tests for reading. ``first`` gives the columns that name its rows."""

    def micro(value: float) -> str:
        return f"{MICRO * value:.3g}"

    columns = {key: (label, str) for key, label in first.items()} | {
        "Chroma": ("Signal", lambda name: LOOKS[name].label if name in LOOKS else "HbO and HbR"),
        "theta": ("Amplitude (µM)", micro),
        "se": ("SE (µM)", micro),
        "t": ("t", "{:z.1f}".format),
        "F": ("F", "{:.3g}".format),
        "df_num": ("df 1", "{:.3g}".format),
        "df": ("df 2" if "F" in rows else "df", "{:.3g}".format),
        "p_value": ("p", "{:.2g}".format),
        asked.p_column: (asked.p_label, lambda p: f"{p:.2g}" + " *" * (p < ALPHA)),
        "n_subjects": ("Subjects", str),
        "peak_latency": ("Fitted curve peaks at (s)", "{:z.1f}".format),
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
    if len(conditions) > MOST_SHOWN:
        page.add_text(f"Only the first {MOST_SHOWN} are shown here. The tables have all.")
    return conditions[:MOST_SHOWN]


def add_map(
    page: Page, info: mne.Info, rows: pd.DataFrame, asked: Hypotheses, title: str, file: str
) -> None:
    """Add the map of one condition's rows, and the strongest of the very same rows."""
    rows = rows.assign(significant=asked.significant(rows))
    finding = f"{asked.p_label} < {ALPHA:g}"
    count = f"{rows['significant'].sum()} of {rows[asked.p_column].count()} channels have {finding}"
    term = str(rows["term"].iloc[0]) if "term" in rows else ""
    figure = plot_maps(info, rows, "theta", finding, term, axes=OFF_SCREEN)
    page.add_figure(f"Map of {title}", figure, rows, f"The {asked.amplitude}. {count}.")
    best = strongest(rows, asked)
    page.add_table(
        readable(best.assign(pair=best["ch_name"].map(pair_of)), asked, {"pair": "Pair"}),
        f"The channels with the smallest p. All are in {file}.",
    )


def add_curves(
    page: Page,
    title: str,
    caption: str,
    name: str,
    mean: mne.Evoked,
    sd: mne.Evoked | None,
    *beside: Beside,
    layout: str = "compact",
    folded: bool = False,
) -> None:
    """Add one condition's curves for every pair or region, and any thin ones ``beside`` them."""
    pairs = list(dict.fromkeys(map(pair_of, mean.ch_names)))
    caption += f" Only the first {MOST_PAIRS} pairs are drawn." * (len(pairs) > MOST_PAIRS)
    picks = pairs[:MOST_PAIRS] if len(pairs) > MOST_PAIRS else None
    sds = {} if sd is None else {name: sd}
    figure = plot_responses(
        {name: mean}, sds, beside=beside, picks=picks, layout=layout, axes=OFF_SCREEN
    )
    band = np.nan if sd is None else BAND * sd.data
    values = {"response": mean.data, "low": mean.data - band, "high": mean.data + band}
    for one in beside:
        label, curves = one.label.replace(" ", "_"), one.curves[name]
        values |= {label + f"_{k + 1}" * (len(curves) > 1): own for k, own in enumerate(curves)}
    shown = slice(None, None, max(int(mean.info["sfreq"] / CURVE_RATE), 1))
    times = mean.times[shown]
    columns = {
        "ch_name": np.repeat(mean.ch_names, times.size),
        "Chroma": np.repeat(mean.get_channel_types(), times.size),
        "time": np.tile(times, len(mean.ch_names)),
    }
    columns |= {key: own[:, shown].ravel() for key, own in values.items()}
    page.add_figure(title, figure, pd.DataFrame(columns), caption, folded)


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
