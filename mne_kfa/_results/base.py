"""What the results of one recording and of a group have in common."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import mne
import pandas as pd

from .._arrays import Floats
from .._recording.checks import Seed, check_choice
from .contrasts import Conditions, Contrast, read_conditions, read_contrast
from .corrections import PERMUTATIONS, Correction, read_correction
from .sites import EQUAL, TOTAL, Chromas, Regions, Site, read_sites, site_info
from .unshrunk import Window, read_mean_window

AMPLITUDE, LATENCY = "amplitude", "latency"
KINDS = {"mean": "average", "sd": "standard_error"}  # a waveform's kind, and MNE's name for it


class Query(NamedTuple):
    """What a table is to test. ``of_conditions`` says that each contrast is one condition."""

    contrasts: dict[str, Floats]
    sites: list[Site]
    window: Window | None = None
    correction: Correction = Correction()
    of_conditions: bool = False
    latency: bool = False


class Results(ABC):
    """Responses by channel, condition and time."""

    def __init__(
        self, info: mne.Info, conditions: list[str], times: Floats, notes: list[str]
    ) -> None:
        self._info = info
        self._conditions = conditions
        self._times = times
        self._notes = notes

    @property
    def info(self) -> mne.Info:
        """The long channels' measurement info.

        As in MNE, channels can be marked in its ``"bads"``. Their pairs then stay out of regions,
        groups and ``p_fdr``. Nothing is fitted again.
        """
        return self._info

    @property
    def ch_names(self) -> list[str]:
        """The long channels' names."""
        return list(self._info.ch_names)

    @property
    def conditions(self) -> list[str]:
        """The conditions' names."""
        return list(self._conditions)

    @property
    def times(self) -> Floats:
        """The waveforms' times, in seconds from the onset."""
        return self._times.copy()

    @property
    def notes(self) -> list[str]:
        """What was missing, left out, merged or noticed."""
        return list(self._notes)

    @mne.verbose
    def to_dataframe(
        self,
        *,
        regions: Regions | None = None,
        region_weights: str = EQUAL,
        between: Conditions = None,
        window: Window | None = None,
        chroma: Chromas = None,
        measure: str = AMPLITUDE,
        fdr: bool = False,
        correction: str | None = None,
        n_permutations: int = PERMUTATIONS,
        seed: Seed = 0,
        rng: Seed = None,
        verbose: Any = None,
    ) -> pd.DataFrame:
        """Test each condition, with a row for each channel and condition, and a group's terms.

        See :doc:`/methods/group`.

        Parameters
        ----------
        regions : dict | None
            Regions to report in place of channels, such as ``{"left": ["S1_D1", "S2_D1"]}``.
            Members are pairs, channels or ``[source, detector]`` numbers. A subject's good channels
            are averaged for each chromophore, and ``se`` allows for their correlation.
            ``ch_name`` is then the region; ``Source``, ``Detector`` and ``p_any_shape`` are NaN.
        region_weights : "equal" | "precision"
            The second gives the quietest channels the most weight, as releases before 0.3 did. A
            region's value then depends on the noise, so groups can differ by their hair alone.
        between : str | dict | list | None
            Contrasts between ``regions`` to report in their place, such as ``"left - right"``.
        window : tuple of float | None
            Seconds from the onset, such as ``(4, 12)``. ``theta`` is then the mean of the unshrunk
            response over them, whatever its shape, and ``scalp_theta`` is NaN.
        chroma : str | list | None
            The chromophores to report: ``"hbo"``, ``"hbr"``, a wavelength, or ``"hbt"`` for the sum
            of HbO and HbR. By default those of the channels.
        measure : "amplitude" | "latency"
            In a group, the second makes ``theta`` the time of the response's peak, in seconds. It
            is NaN where a group has no clear response.
        fdr : bool
            Add ``p_fdr``: ``p_value`` adjusted for the false discovery rate over the whole table,
            or in a group over each term's rows. Bad channels do not count, and theirs is NaN.
        correction : "fdr" | "bonferroni" | "permutation" | None
            Add ``p_corrected``, over the same rows. The last two limit the chance of any false
            finding. ``"permutation"`` compares with the most significant row when subjects' signs
            are flipped; for one fit, when errors are drawn with its channels' correlations.
        n_permutations : int
            How many, counting the data as they are. A small group has fewer, and all are used.
        seed, rng : int | numpy.random.Generator | None
            Either seeds the permutations; ``rng`` is MNE's name. ``seed=None`` gives others at each
            call.
        verbose : bool | str | int | None
            MNE's logging level, which also shows or hides the permutations' progress.

        Returns
        -------
        table : pandas.DataFrame
            Amplitudes are in the data's units, molar for haemoglobin.

            ``Condition``, ``ch_name``, ``Source``, ``Detector``, ``Chroma``
                As in MNE-NIRS.
            ``theta``, ``se``, ``t``, ``df``, ``p_value``
                The unshrunk peak amplitude, or a group's coefficient, and its two-sided test, not
                corrected for multiple comparisons.
            ``ci_low``, ``ci_high``
                Its 95 per cent interval.

            :class:`HRResults` and :class:`GroupResults` list their further columns.
        """
        each = read_conditions(None, self.conditions)
        query = self._query(each, regions, region_weights, between, window, chroma, measure)
        asked = read_correction(fdr, correction, n_permutations, seed, rng)
        return self._t_table(query._replace(correction=asked, of_conditions=True))

    @mne.verbose
    def contrast(
        self,
        contrast: Contrast,
        *,
        regions: Regions | None = None,
        region_weights: str = EQUAL,
        between: Conditions = None,
        window: Window | None = None,
        chroma: Chromas = None,
        measure: str = AMPLITUDE,
        fdr: bool = False,
        correction: str | None = None,
        n_permutations: int = PERMUTATIONS,
        seed: Seed = 0,
        rng: Seed = None,
        verbose: Any = None,
    ) -> pd.DataFrame:
        """Test a weighted sum of the conditions; in a group, within each subject who has them all.

        Parameters
        ----------
        contrast : str | dict
            Such as ``"left - right"``, ``"(Tap/Left + Tap/Right) / 2 - rest"`` or
            ``{"left": 1, "right": -1}``. Names may hold any character, and may be put in quotes.
        regions, region_weights, between, window, chroma, measure
            As in :meth:`to_dataframe`.
        fdr, correction, n_permutations, seed, rng, verbose
            As there too.

        Returns
        -------
        table : pandas.DataFrame
            The columns of :meth:`to_dataframe`, with the contrast as ``Condition``. The test is
            two-sided. One fit's peak is that of the combined curve, and ``p_any_shape`` is NaN.

        Examples
        --------
        The interaction of hand and hemisphere:

        >>> sides = {"LH": ["S1_D1", "S2_D1"], "RH": ["S6_D2", "S7_D2"]}
        >>> results.contrast("right - left", regions=sides, between="LH - RH")  # doctest: +SKIP
        """
        contrasts = dict([read_contrast(contrast, self.conditions)])
        query = self._query(contrasts, regions, region_weights, between, window, chroma, measure)
        asked = read_correction(fdr, correction, n_permutations, seed, rng)
        return self._t_table(query._replace(correction=asked))

    @mne.verbose
    def f_test(
        self,
        contrasts: Conditions,
        *,
        regions: Regions | None = None,
        region_weights: str = EQUAL,
        between: Conditions = None,
        window: Window | None = None,
        chroma: Chromas = None,
        measure: str = AMPLITUDE,
        fdr: bool = False,
        correction: str | None = None,
        n_permutations: int = PERMUTATIONS,
        seed: Seed = 0,
        rng: Seed = None,
        verbose: Any = None,
    ) -> pd.DataFrame:
        """Test whether any of several contrasts differs from zero.

        A group has rows for each term of its formula, and tests all of a factor's levels at once.

        Parameters
        ----------
        contrasts : str | dict | list
            Conditions, or contrasts as in :meth:`contrast`. One that follows from the others adds
            nothing.
        regions, region_weights, window, measure
            As in :meth:`to_dataframe`.
        fdr, correction, n_permutations, seed, rng, verbose
            As in :meth:`to_dataframe`.
        between : str | dict | list | None
            Contrasts between ``regions``, which are also tested together.
        chroma : str | list | None
            As in :meth:`to_dataframe`, or ``"joint"`` for one test of HbO and HbR together.

        Returns
        -------
        table : pandas.DataFrame
            ``F``, its degrees of freedom ``df_num`` and ``df``, and ``p_value``. Rows are named as
            in :meth:`to_dataframe`. One fit adds ``bad``, and a group ``term`` and ``n_subjects``.

        References
        ----------
        Hotelling (1931), The generalization of Student's ratio, *Ann. Math. Statist.* 2, 360-378.

        Welch (1951), On the comparison of several mean values, *Biometrika* 38, 330-336.
        """
        weights = read_conditions(contrasts, self.conditions, option="contrasts")
        query = self._query(
            weights, regions, region_weights, between, window, chroma, measure, jointly=True
        )
        asked = read_correction(fdr, correction, n_permutations, seed, rng)
        return self._f_table(query._replace(correction=asked))

    @abstractmethod
    def _t_table(self, query: Query) -> pd.DataFrame:
        """Test each contrast alone."""

    @abstractmethod
    def _f_table(self, query: Query) -> pd.DataFrame:
        """Test the contrasts together."""

    def _query(
        self,
        contrasts: dict[str, Floats],
        regions: Regions | None = None,
        region_weights: str = EQUAL,
        between: Conditions = None,
        window: Window | None = None,
        chroma: Chromas = None,
        measure: str = AMPLITUDE,
        jointly: bool = False,
    ) -> Query:
        sites = read_sites(
            self._info, regions, between, chroma, jointly=jointly, region_weights=region_weights
        )
        latency = check_choice("measure", measure, (AMPLITUDE, LATENCY)) == LATENCY
        if latency and (window is not None or any(site.chroma == TOTAL for site in sites)):
            raise ValueError('A latency has no window and no "hbt". Leave those out.')
        window = read_mean_window(window, self._times, self._info["sfreq"])
        return Query(contrasts, sites, window, latency=latency)

    def _evoked(
        self, data: Floats, label: str, nave: int, kind: str, sites: list[Site]
    ) -> mne.Evoked:
        info = self._info if sites[0].pair else site_info(self._info, sites)
        return mne.EvokedArray(
            data, info, self._times[0], label, int(nave), KINDS[kind], verbose="error"
        )
