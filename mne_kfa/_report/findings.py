"""The parts that a recording's report and a group's share: maps, curves and tables of tests."""

from collections.abc import Mapping

import mne
import numpy as np
import pandas as pd

from .._recording.channels import pair_of
from .._results.waveforms import ALPHA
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


class Report(Page):
    """A page of results, for the tests that were ``asked`` for."""

    def __init__(self, title: str, asked: Hypotheses) -> None:
        super().__init__(title)
        self.asked = asked

    def with_figures(self, conditions: list[str]) -> list[str]:
        """Return the conditions that get figures, and say so if some do not."""
        if len(conditions) > MOST_SHOWN:
            self.add_text(f"Only the first {MOST_SHOWN} are shown here. The tables have all.")
        return conditions[:MOST_SHOWN]

    def add_map(self, info: mne.Info, rows: pd.DataFrame, title: str, file: str) -> None:
        """Add the map of one condition's rows, and the strongest of the very same rows."""
        rows = rows.assign(significant=self.asked.significant(rows))
        finding = f"{self.asked.p_label} < {ALPHA:g}"
        count = f"{rows['significant'].sum()} of {rows[self.asked.p_column].count()}"
        term = str(rows["term"].iloc[0]) if "term" in rows else ""
        figure = plot_maps(info, rows, "theta", finding, term, axes=OFF_SCREEN)
        caption = f"The {self.asked.amplitude}. {count} channels have {finding}."
        self.add_figure(f"Map of {title}", figure, rows, caption)
        table = self._readable(self._strongest(rows), {"ch_name": "Pair"})
        self.add_table(table, f"The channels with the smallest p. All are in {file}.")

    def add_curves(
        self,
        title: str,
        caption: str,
        name: str,
        mean: mne.Evoked,
        sd: mne.Evoked | None,
        *beside: Beside,
        layout: str = "compact",
        folded: bool = False,
    ) -> None:
        """Add one condition's curves for every pair or region, and thin ones ``beside`` them."""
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
            values |= {label + f"_{k}" * (len(curves) > 1): own for k, own in enumerate(curves, 1)}
        shown = slice(None, None, max(int(mean.info["sfreq"] / CURVE_RATE), 1))
        times = mean.times[shown]
        columns = {
            "ch_name": np.repeat(mean.ch_names, times.size),
            "Chroma": np.repeat(mean.get_channel_types(), times.size),
            "time": np.tile(times, len(mean.ch_names)),
        }
        columns |= {key: own[:, shown].ravel() for key, own in values.items()}
        self.add_figure(title, figure, pd.DataFrame(columns), caption, folded)

    def add_tests(self, rows: pd.DataFrame, first: Mapping[str, str], caption: str) -> None:
        """Add a whole table of tests, or the rows with the smallest p if there are very many."""
        if len(rows) > MOST_ROWS:
            rows = rows.loc[rows.index.isin(rows.nsmallest(MOST_ROWS, "p_value").index)]
            caption += f" Only the {MOST_ROWS} rows with the smallest p are shown."
        caption += f" A star marks {self.asked.p_label} < {ALPHA:g}."
        self.add_table(self._readable(rows, first), caption)

    def add_f_tests(self, table: pd.DataFrame, file: str) -> None:
        """Add each F test's regions and its strongest channels."""
        self.add_section("F tests")
        caption = f"Any regions, and the channels with the smallest p. All are in {file}."
        for text, rows in table.groupby("Condition", sort=False):
            channels, regions = self.split(rows)
            effects = channels.groupby("term", sort=False) if "term" in rows else [("", channels)]
            self.add_heading(str(text))
            shown = pd.concat([regions, *(self._strongest(own) for _, own in effects)])
            self.add_tests(shown, {"term": "Effect", "ch_name": "Where"}, caption)

    def split(self, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the rows of channels, and those of regions and of contrasts between them."""
        names = [*self.asked.regions, *self.asked.between, ", ".join(self.asked.between)]
        in_regions = table["ch_name"].isin(names) & table["Source"].isna()
        return table[~in_regions], table[in_regions]

    def _strongest(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the tested channels with the smallest p, each under its pair's name."""
        rows = rows.dropna(subset=self.asked.p_column).sort_values("p_value", kind="stable")
        return rows.assign(ch_name=rows["ch_name"].map(pair_of)).head(STRONGEST)

    def _readable(self, rows: pd.DataFrame, first: Mapping[str, str]) -> pd.DataFrame:
        """Return a table of tests for reading. ``first`` gives the columns that name its rows."""
        columns = {key: (label, str) for key, label in first.items()} | {
            "Chroma": ("Signal", lambda one: LOOKS[one].label if one in LOOKS else "HbO and HbR"),
            "theta": ("Amplitude (µM)", lambda value: f"{MICRO * value:.3g}"),
            "se": ("SE (µM)", lambda value: f"{MICRO * value:.3g}"),
            "t": ("t", "{:z.1f}".format),
            "F": ("F", "{:.3g}".format),
            "df_num": ("df 1", "{:.3g}".format),
            "df": ("df 2" if "F" in rows else "df", "{:.3g}".format),
            "p_value": ("p", "{:.2g}".format),
            self.asked.p_column: (self.asked.p_label, lambda p: f"{p:.2g}" + " *" * (p < ALPHA)),
            "n_subjects": ("Subjects", str),
            "peak_latency": ("Fitted curve peaks at (s)", "{:z.1f}".format),
        }
        cells = {
            label: rows[key].astype(object).map(form, na_action="ignore")
            for key, (label, form) in columns.items()
            if key in rows
        }
        return pd.DataFrame(cells)
