"""Which method suits a recording, judged on responses planted in it."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw
from mne.utils import logger
from scipy import stats
from tqdm.auto import trange

from .._pipeline.fit import fit_hr
from .._published.methods import METHODS as PUBLISHED
from .._published.methods import clean_long, estimate_trials
from .._recording.channels import Names, pair_of
from .._recording.checks import check_choice, check_count, check_names, check_number
from .._recording.recording import Recording, read_recording
from .._recording.trials import read_trials, read_window
from .._simulation.errors import response_errors
from .._simulation.planting import Function, add_responses
from .._simulation.responses import Seed, Shape, canonical, random_generator
from .._simulation.truth import GroundTruth
from .._viz.comparison import plot_comparison
from .glm import fit_glm

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("joint", *PUBLISHED, "glm")
WITHOUT_SHORT = ("joint", "ca", "glm")
CONDITION = "planted"
ALPHA = 0.05
LATENCIES = (4.0, 7.0)  # s, the range of the planted peaks (Ambrosin 2013, section 1.3.1)
VARIABILITY = {"amplitude_jitter": 0.2, "latency_jitter": 0.2, "spread": 0.3}
LEAST_TRIALS = 3  # for a t test across them
ERRORS = ["rmse", "E", "amplitude_error", "latency_error"]


@dataclass(frozen=True, repr=False, eq=False)
class MethodComparison:
    """How each method did in `compare_methods`.

    Attributes
    ----------
    scores : pandas.DataFrame
        A row for each ``method``, ``draw`` and channel: the columns of `response_errors`, with the
        method's ``t`` and two-sided ``p_value``.
    """

    scores: pd.DataFrame

    def __repr__(self) -> str:
        return f"<MethodComparison>\n{self.to_dataframe().to_string(float_format='{:.3g}'.format)}"

    def to_dataframe(self) -> pd.DataFrame:
        """Summarise the scores.

        Returns
        -------
        table : pandas.DataFrame
            A row for each ``method`` and ``Chroma``. ``rmse`` (molar), ``E``, ``amplitude_error``
            and ``latency_error`` (per cent) are medians over the responding channels. ``auc`` is
            the area under the ROC curve. ``true_positive_rate`` and ``false_positive_rate`` are
            the shares of the responding and of the silent channels with p < 0.05.
        """
        rows = []
        for (method, chroma), scores in self.scores.groupby(["method", "Chroma"], sort=False):
            responding, curve = scores["responding"], _roc(scores)
            found = scores["p_value"] < ALPHA
            rows.append(
                {
                    "method": method,
                    "Chroma": chroma,
                    **scores.loc[responding, ERRORS].median(),
                    "auc": np.trapezoid(curve["true_positive_rate"], curve["false_positive_rate"]),
                    "true_positive_rate": found[responding].mean(),
                    "false_positive_rate": found[~responding].mean(),
                }
            )
        return pd.DataFrame(rows)

    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot each method's error, ROC curve and false-positive rate.

        Parameters
        ----------
        axes : array of matplotlib.axes.Axes or None
            Where to draw: three for each chromophore.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        groups = self.scores.groupby(["method", "Chroma"], sort=False)
        curves = {key: _roc(scores) for key, scores in groups}
        return plot_comparison(self.scores, self.to_dataframe(), curves, ALPHA, axes, show)


@mne.verbose
def compare_methods(
    raw: BaseRaw,
    *,
    methods: Iterable[str] | None = None,
    tmax: float | None = None,
    amplitude: float = 0.15e-6,
    duration: float = 0.0,
    interval: tuple[float, float] = (15.0, 25.0),
    shape: Function | None = None,
    n_draws: int = 5,
    short: Names = None,
    seed: Seed = None,
    verbose: Any = None,
) -> MethodComparison:
    """Plant responses in a recording, and measure how well each method recovers them.

    Each draw invents onsets and lets a random half of the long pairs respond, with amplitudes
    and latencies that differ between pairs and trials. The recording's own events are ignored,
    so their responses count as noise.

    Parameters
    ----------
    raw : mne.io.Raw
        Haemoglobin. Bad and dead channels are not scored.
    methods : list of str or None
        Any of ``"joint"`` (`fit_hr`), ``"kfa"``, ``"ca"``, ``"rca"``, ``"remcoba"`` and ``"glm"``
        (MNE-NIRS's, with autoregressive noise and every short channel; the slowest).
        By default, all that the montage allows.
    tmax : float or None
        The seconds after the onset to estimate and score; by default ``duration`` + 20.
    amplitude, duration, interval : float, float, tuple of float
        The typical HbO peak in molar and the paradigm in seconds, as in `add_responses`.
    shape : callable or None
        As in `add_responses`. By default each draw has a canonical one that peaks at 4 to 7 s.
    n_draws : int
        How many times to plant. Rates need a few hundred channels in all to be steady.
    short : list of str or None
        The short channels or pairs. By default those under 15 mm.
    seed : int, numpy.random.Generator or None
        Makes the draws repeatable.
    verbose : bool, str, int or None
        The logging level, as in MNE.

    Returns
    -------
    comparison : MethodComparison

    Notes
    -----
    The published methods have no test of their own. Here they get a t test across their single
    trials, of the amplitude along the canonical response. KFA's trials all start from their
    average and would pass any such test, so it is tested on the data that its step 1 leaves.
    """
    n_draws, rng = check_count("n_draws", n_draws, 1, 10_000), random_generator(seed)
    check_number("amplitude", amplitude, 0, strict=True)
    if short is not None and not isinstance(short, str):
        short = check_names("short", short)  # it is read many times, and may be an iterator
    paradigm = {"amplitude": {CONDITION: amplitude}, "duration": duration, "interval": interval}
    tables = []
    with _each_warning_once():
        recording = read_recording(raw, short=short, haemoglobin=True, epochs=False)
        chosen = _choose_methods(recording, methods)
        for draw in trange(n_draws, disable=not logger.isEnabledFor(logging.INFO)):
            planted, truth = _plant(recording, rng, shape, short=short, **paradigm)
            for method in chosen:
                with mne.use_log_level("warning"):
                    evoked, t, p_value = _analyse(planted, method, tmax, short)
                table = response_errors(evoked, truth).assign(t=t, p_value=p_value)
                table = table.drop(columns="Condition")[recording.trusted]
                tables.append(table.assign(method=method, draw=draw)[["method", "draw", *table]])
    return MethodComparison(pd.concat(tables, ignore_index=True))


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Hold warnings back until the end, as every draw and method would repeat them."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            yield
    finally:
        for one in {str(one.message): one for one in caught}.values():
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)


def _plant(
    recording: Recording, rng: np.random.Generator, shape: Function | None, **options: Any
) -> tuple[BaseRaw, GroundTruth]:
    """Let a random half of the good long pairs respond."""
    pairs = sorted(set(map(pair_of, np.array(recording.info.ch_names)[recording.trusted])))
    if len(pairs) < 2:
        raise ValueError("A comparison needs two good long pairs: one to respond, and one not to.")
    planted, truth = add_responses(
        recording.inst,
        picks=rng.permutation(pairs)[: len(pairs) // 2],
        shape=partial(canonical, latency=rng.uniform(*LATENCIES)) if shape is None else shape,
        seed=rng,
        **VARIABILITY,
        **options,
    )
    if len(truth.epochs) < LEAST_TRIALS:
        raise ValueError(
            f"Only {len(truth.epochs)} trial(s) fit in the recording, and a comparison needs "
            f"{LEAST_TRIALS}. Use a longer one, or shorten interval or duration."
        )
    return planted, truth


def _choose_methods(recording: Recording, methods: Iterable[str] | None) -> list[str]:
    if methods is None:
        if len(recording.short):
            return list(METHODS)
        logger.info(f"No usable short channels, so only {', '.join(WITHOUT_SHORT)} are compared.")
        return list(WITHOUT_SHORT)
    chosen = [check_choice("methods", name, METHODS) for name in check_names("methods", methods)]
    if not chosen:
        raise ValueError(f"methods is empty. Choose among {', '.join(METHODS)}.")
    if not set(chosen) <= set(WITHOUT_SHORT):
        recording.require_short()
    return list(dict.fromkeys(chosen))


def _analyse(
    raw: BaseRaw, method: str, tmax: float | None, short: Names
) -> tuple[mne.Evoked, Any, Any]:
    """Return a method's mean response, and each long channel's t and p."""
    if method == "joint":
        fit = fit_hr(raw, tmax=tmax, event_id=CONDITION, short=short)
        evoked = fit.to_evokeds()[CONDITION]
        table = fit.to_dataframe().set_index("ch_name").reindex(evoked.ch_names)
        return evoked, table["t"].to_numpy(), table["p_value"].to_numpy()
    recording = read_recording(raw, short=short)
    trials = read_trials(raw, recording.timeline, event_id=CONDITION)
    times = read_window(raw, trials, 0.0, tmax)
    if method == "glm":
        curves, t, df = fit_glm(recording, trials, times)
    else:
        single = estimate_trials(recording, trials, times, method, None)
        curves = single.mean(axis=0)
        if method == "kfa":
            cleaned = replace(recording, long=recording.long - clean_long(recording, None))
            single = estimate_trials(cleaned, trials, times, "ca", None)
        sizes = single @ Shape.of(canonical).respond(times, trials.duration[0])
        t, df = sizes.mean(axis=0) / stats.sem(sizes), len(sizes) - 1
    return mne.EvokedArray(curves, recording.info), t, 2 * stats.t.sf(np.abs(t), df)


def _roc(scores: pd.DataFrame) -> pd.DataFrame:
    """Return the rates at every threshold on p."""
    counts = pd.crosstab(scores["p_value"].fillna(1).to_numpy(), scores["responding"].to_numpy())
    counts = counts.reindex(columns=[False, True], fill_value=0)
    rates = np.vstack([[0, 0], counts.cumsum() / counts.sum()])
    return pd.DataFrame(rates, columns=["false_positive_rate", "true_positive_rate"])
