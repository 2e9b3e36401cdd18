"""The figures and displays of one recording's results and of a group's."""

from abc import abstractmethod
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import mne
import pandas as pd

from .._recording.channels import pair_of, rows_by_pair
from .._recording.checks import (
    Seed,
    check_choice,
    check_flag,
    check_names,
    check_number,
    check_type,
)
from .._viz.brain import plot_projection
from .._viz.maps import mapped_values, plot_maps
from .._viz.responses import MOST_PAIRS, Beside, plot_responses
from .._viz.style import LOOKS, OFF_SCREEN, finish, looks, units
from .base import Query, Results
from .contrasts import Conditions, Contrast, read_conditions
from .corrections import NAMES, PERMUTATIONS, read_correction
from .sites import EQUAL, Chromas, Regions
from .unshrunk import Window
from .waveforms import ALPHA

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Evokeds = dict[str, mne.Evoked]


class DrawnResults(Results):
    """Results that draw themselves."""

    def plot(
        self,
        *,
        picks: Any = None,
        conditions: Conditions = None,
        regions: Regions | None = None,
        region_weights: str = EQUAL,
        term: str | None = None,
        subjects: bool = False,
        band: str = "pointwise",
        layout: str = "grid",
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot the mean responses with their 95 % bands, for each pair or region.

        Parameters
        ----------
        picks : str | list | slice | None
            Channels as in MNE, or pairs such as ``"S1_D1"``. By default all. With one chromophore,
            such as ``"hbo"``, each condition has a colour.
        conditions, regions, region_weights, band
            As in :meth:`to_evokeds`. One fit's contrast between conditions has no band.
        term : str | None
            In a group, one of its terms. By default the mean of all subjects.
        subjects : bool
            In a group, draw each subject's curve behind that mean.
        layout : "grid" | "probe" | "compact"
            Panels in rows, or where the pairs are on the head. The last draws rows of pairs on a
            single axes, which is much quicker.
        axes : array of matplotlib.axes.Axes | None
            One for each panel. By default a new figure.
        show : bool
            Show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        query = self._query(read_conditions(conditions, self.conditions), regions, region_weights)
        means, sds, beside = self._curves(query, band, term, check_flag("subjects", subjects))
        if term is not None:
            means, sds = ({f"{k}: {term}": v for k, v in each.items()} for each in (means, sds))
        figure = plot_responses(means, sds, beside=beside, picks=picks, layout=layout, axes=axes)
        return finish(figure, show)

    def plot_topo(
        self,
        *,
        conditions: Conditions = None,
        term: str | None = None,
        value: str = "theta",
        window: Window | None = None,
        chroma: Chromas = None,
        correction: str | None = "fdr",
        alpha: float = 0.05,
        n_permutations: int = PERMUTATIONS,
        labels: bool = True,
        seed: Seed = 0,
        rng: Seed = None,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Map the amplitudes on the probe, for each chromophore and condition.

        Parameters
        ----------
        conditions, term
            As in :meth:`plot`.
        value : "theta" | "t"
            What the colours show.
        window, chroma, n_permutations, seed, rng
            As in :meth:`to_dataframe`.
        correction : "fdr" | "bonferroni" | "permutation" | None
            It covers all the channels and maps in the figure.
        alpha : float
            Ring the channels whose p-value is then below this.
        labels : bool
            Name each pair in its mark, if the marks are large enough.
        axes : array of matplotlib.axes.Axes | None
            One for each map, by chromophore and then by condition. By default a new figure.
        show : bool
            Show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        check_choice("value", value, ("theta", "t"))
        alpha, labels = check_number("alpha", alpha, 0, 1), check_flag("labels", labels)
        contrasts = read_conditions(conditions, self.conditions)
        query = self._query(contrasts, window=window, chroma=chroma)
        asked = read_correction(False, correction, n_permutations, seed, rng)
        table = self._term_table(query._replace(correction=asked), term)
        table = table.assign(significant=table["p_corrected" if correction else "p_value"] < alpha)
        finding = f"p ({NAMES[correction] if correction else 'uncorrected'}) < {alpha:g}"
        return finish(plot_maps(self.info, table, value, finding, term or "", labels, axes), show)

    def plot_brain(
        self,
        *,
        conditions: Contrast | None = None,
        term: str | None = None,
        value: str = "theta",
        window: Window | None = None,
        chroma: str | None = None,
        limit: float | None = None,
        views: str | Sequence[str] | None = None,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Project the channels' values on fsaverage's cortex. It is not a reconstruction.

        Cortex that no good pair covers stays grey. See :doc:`/anatomy`.

        Parameters
        ----------
        conditions : str | dict | None
            One condition, or a contrast as in :meth:`contrast`. None if there is only one.
        term, value, window
            As in :meth:`plot_topo`.
        chroma : str | None
            One chromophore, as in :meth:`to_dataframe`. By default HbO, or the longest wavelength.
        limit : float | None
            The end of the colour scale, in the figure's units: µM for haemoglobin.
        views : str | list | None
            Among ``"left"``, ``"right"``, ``"top"``, ``"front"`` and ``"back"``. By default those
            that show the probe best.
        axes : array of matplotlib.axes.Axes | None
            One ordinary axes for each view. By default a new figure.
        show : bool
            Show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        check_choice("value", value, ("theta", "t"))
        check_type("chroma", chroma, (str, type(None)), 'one name, such as "hbo"')
        contrasts = read_conditions(conditions, self.conditions)
        if len(contrasts) > 1:
            raise ValueError(
                f"A brain shows one condition. Choose it, as in conditions={self.conditions[0]!r}."
            )
        chroma = chroma or ("hbo" if "hbo" in looks(self.info) else list(looks(self.info))[-1])
        table = self._term_table(self._query(contrasts, window=window, chroma=chroma), term)
        title = ": ".join([*contrasts, *[term or ""] * bool(term)])
        limit = None if limit is None else check_number("limit", limit, 0, strict=True)
        names = None if views is None else check_names("views", views) or None
        return finish(brain_figure(self.info, table, value, title, limit, names, axes), show)

    def add_to_report(
        self,
        report: "mne.Report",
        *,
        title: str | None = None,
        conditions: Conditions = None,
        regions: Regions | None = None,
        region_weights: str = EQUAL,
        tags: str | tuple[str, ...] = ("fnirs",),
    ) -> None:
        """Add a section to MNE's report: the notes, and each condition's map and curves.

        Parameters
        ----------
        report : mne.Report
            It is changed in place.
        title : str | None
            The section's title.
        conditions, regions, region_weights
            As in :meth:`plot`. Regions come first, with their tests.
        tags : str | tuple of str
            As in :meth:`mne.Report.add_figure`.
        """
        check_type("report", report, mne.Report, "an mne.Report")
        contrasts = read_conditions(conditions, self.conditions)
        asked = read_correction(True, None, PERMUTATIONS, 0)
        channels = self._query(contrasts)._replace(correction=asked)
        queries = {"curves": channels} if len(rows_by_pair(self.ch_names)) <= MOST_PAIRS else {}
        where = {"section": title or next(iter(self._facts())), "tags": tags}
        table = self._term_table(channels, None)
        table = table.assign(significant=table["p_fdr"] < ALPHA)
        html = self._repr_html_()
        if regions is not None:
            areas = self._query(contrasts, regions, region_weights)._replace(correction=asked)
            queries = {"regions": areas} | queries
            tests = self._term_table(areas, None).dropna(axis=1, how="all")
            tests = tests.loc[:, :"p_fdr"].to_html(index=False, float_format="{:.3g}".format)
            html += f"<p>Regions, with amplitudes in the data's units:</p>{tests}"
        report.add_html(html, "Summary", **where)
        for name, weights in contrasts.items():
            figures = {}
            for what, query in queries.items():
                one = query._replace(contrasts={name: weights})
                means, sds, _ = self._curves(one, "pointwise", None, False)
                layout = "grid" if what == "regions" else "compact"
                figures[what] = plot_responses(means, sds, layout=layout, axes=OFF_SCREEN)
            rows, finding = table[table["Condition"] == name], f"p (FDR) < {ALPHA:g}"
            figures["map"] = plot_maps(self.info, rows, "theta", finding, axes=OFF_SCREEN)
            for what, figure in figures.items():
                figure.set_dpi(150)
                report.add_figure(finish(figure, False), f"{name}: {what}", **where)

    def _repr_html_(self) -> str:
        facts = self._facts() | {
            "Channels": f"{len(self.ch_names)}, of which {len(self.info['bads'])} are marked bad",
            "Conditions": ", ".join(self.conditions),
            "Responses": f"{self._times[0]:z.1f} to {self._times[-1]:.1f} s from the onset",
        }
        rows = "".join(f"<tr><th>{k}</th><td>{escape(text)}</td></tr>" for k, text in facts.items())
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        # The classes keep a notebook from reading a name with dollar signs as mathematics.
        box = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{box}<table>{rows}</table><ul>{notes}</ul></div>"

    @abstractmethod
    def _facts(self) -> dict[str, str]:
        """Return what a summary says of this kind of results. The first key names the kind."""

    @abstractmethod
    def _term_table(self, query: Query, term: str | None) -> pd.DataFrame:
        """Return the t tests of one term; by default of the mean."""

    @abstractmethod
    def _curves(
        self, query: Query, band: str, term: str | None, subjects: bool
    ) -> tuple[Evokeds, Evokeds, tuple[Beside, ...]]:
        """Return the means, their standard deviations, and any subjects' curves."""


def brain_figure(
    info: mne.Info,
    table: pd.DataFrame,
    value: str,
    title: str,
    limit: float | None = None,
    views: list[str] | None = None,
    axes: Any = None,
) -> "Figure":
    """Project a table of one condition and chromophore."""
    channels = {pair_of(name): i for i, name in enumerate(info.ch_names)}
    pairs = mne.pick_info(info, [channels[pair_of(n)] for n in table["ch_name"]], verbose="error")
    scale, unit = units(info) if value == "theta" else (1.0, "t")
    values = scale * mapped_values(table, value).to_numpy()
    label = f"{(LOOKS | looks(info))[table['Chroma'].iloc[0]].label} ({unit})"
    return plot_projection(
        pairs, values, title=title, label=label, limit=limit, views=views, axes=axes
    )
