"""A recording's report: its verdict and notes, any regions, its quality, and each channel."""

from collections.abc import Mapping

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._arrays import Floats
from .._quality.assess import GOOD, POOR, UNKNOWN, motion_over_time
from .._recording.channels import marked_bad
from .._recording.checks import listing
from .._recording.trials import USABLE
from .._results.results import HRResults, fit_state
from .._version import __version__
from .._viz.cleaning import plot_traces
from .._viz.maps import NO_RESULT, ProbeMap, plot_verdicts
from .._viz.responses import Beside
from .._viz.style import OFF_SCREEN
from .._viz.traces import plot_heart_rate, plot_motion
from .findings import Report
from .hypotheses import CHANNELS, CONTRASTS, F_TESTS, REGIONS, Arguments, Hypotheses, Tables
from .summary import Summary

VERDICT_COLOURS = {GOOD: "#c7e9c0", POOR: "#b2182b", UNKNOWN: NO_RESULT}
PER_UNIT = "a modulator's amplitudes are the change for one unit of it; for time, one second"
BASELINE = np.array([-2.0, -1.0, 0.0])  # s from the onset
DRIFT = 4  # times the response's length, over which a moving mean of what is left counts as drift


def add_recording(
    page: Report,
    name: str,
    fit: HRResults,
    raw: BaseRaw,
    quality: pd.DataFrame,
    summary: Summary,
    tables: Tables,
    facts: Mapping[str, str],
) -> None:
    """Add the whole report to the page. ``raw`` is the recording as it was read."""
    page.add_verdict(summary.verdict, summary.reason)
    page.add_section("Recording and notes")
    page.add_facts({**facts, **_describe(fit, summary, page.asked)})
    page.add_list(summary.notes)
    if REGIONS in tables:
        _add_regions(page, fit, tables[REGIONS], f"{name}_{REGIONS}.csv")
    _add_quality(page, fit, raw, quality)
    data = fit.get_signals(kind="data")
    cleaned = data - fit.get_signals(kind="physiology")
    _add_conditions(page, fit, cleaned, tables[CHANNELS], f"{name}_{CHANNELS}.csv")
    if CONTRASTS in tables:
        page.add_section("Contrasts")
        table, file = tables[CONTRASTS], f"{name}_{CONTRASTS}.csv"
        for text in page.with_figures(table["Condition"].unique().tolist()):
            page.add_heading(text)
            page.add_map(fit.info, table[table["Condition"] == text], text, file)
    if F_TESTS in tables:
        page.add_f_tests(tables[F_TESTS], f"{name}_{F_TESTS}.csv")
    if summary.n_short or summary.common or summary.aux or summary.pulse:
        _add_physiology(page, fit, data, cleaned, summary)


def _add_regions(page: Report, fit: HRResults, table: pd.DataFrame, file: str) -> None:
    page.add_section("Regions")
    asked, tested = page.asked, set(table["ch_name"])
    regions = {name: own for name, own in asked.regions.items() if name in tested}
    where: Arguments = asked.in_regions[0] | {"regions": regions}
    means, sds = fit.to_evokeds(**where), fit.to_evokeds(kind="sd", **where)
    caption = f"The fitted response, with its 95 % band. Channels are averaged, {asked.averaging}."
    for name in page.with_figures(fit.conditions):
        page.add_curves(f"Regions: {name}", caption, name, means[name], sds[name], layout="grid")
    page.add_tests(table, {"Condition": "Condition", "ch_name": "Region"}, f"From {file}.")


def _add_quality(page: Report, fit: HRResults, raw: BaseRaw, quality: pd.DataFrame) -> None:
    page.add_section("Quality")
    probe = ProbeMap(raw.info)
    rows = quality.set_index("pair").reindex(probe.pairs)
    colours = rows["verdict"].fillna(UNKNOWN).map(VERDICT_COLOURS).tolist()
    key, bad = VERDICT_COLOURS | {"marked bad": "w"}, rows["bad"].eq(True).to_numpy()
    text = f"Each pair's signal. A poor pair stays in the results unless marked bad. {probe.view}"
    page.add_figure(
        "Poor pairs", plot_verdicts(probe, colours, bad, key, OFF_SCREEN), quality, text
    )
    poor = quality[quality["verdict"] == POOR]
    page.add_list((f"{one.pair}: {one.reason}." for one in poor.itertuples()), "Why they are poor")
    motion, trials = motion_over_time(raw), _trial_list(fit)
    page.add_figure(
        "Motion and trials",
        plot_motion(motion, trials, OFF_SCREEN),
        pd.concat([motion, trials], ignore_index=True),
        "The share of the pairs with motion, or without data, in each second; and the kept trials.",
    )
    if counts := [(name, *own) for name, own in fit_state(fit).trial_counts.items()]:
        page.add_table(
            pd.DataFrame(counts, columns=["Condition", "Marked", "Rejected", "Usable"]),
            "A trial is usable if it was not rejected, and at least a quarter of it has data.",
        )


def _add_conditions(
    page: Report, fit: HRResults, cleaned: pd.DataFrame, table: pd.DataFrame, file: str
) -> None:
    page.add_section("Conditions")
    means, sds = fit.to_evokeds(), fit.to_evokeds(kind="sd")
    averages = _block_averages(fit, cleaned)
    for name in page.with_figures(fit.conditions):
        page.add_heading(f"Condition {name}")
        page.add_map(fit.info, table[table["Condition"] == name], name, file)
        caption = "The fitted response, with its 95 % band."
        if name in fit.options.get("continuous", []):
            caption = "The response to one unit of the signal for 1 s, with its 95 % band."
        elif name in fit_state(fit).slopes:
            caption = "The response's slope for one unit of the modulator, with its 95 % band."
        if name in averages:
            caption += (
                " The thin line is the mean of the trials, without physiology, drift and the other "
                "trials' responses. The fit shrinks weak responses; a strong one should follow it."
            )
        beside = [Beside("block average", averages)] * (name in averages)
        page.add_curves(f"All pairs: {name}", caption, name, means[name], sds[name], *beside)


def _add_physiology(
    page: Report, fit: HRResults, data: pd.DataFrame, cleaned: pd.DataFrame, summary: Summary
) -> None:
    page.add_section("Physiology")
    if (good := np.flatnonzero((cleaned.var() > 0) & ~marked_bad(fit.info))).size:
        before, after = ((one - one.mean()).iloc[:, good] for one in (data, cleaned))
        info, times = mne.pick_info(fit.info, good), data.index.to_numpy()
        figure, rows = plot_traces(info, times, before.to_numpy().T, after.to_numpy().T, OFF_SCREEN)
        shown = {"before": before.iloc[:, rows].unstack(), "after": after.iloc[:, rows].unstack()}
        page.add_figure(
            "Physiology removed",
            figure,
            pd.DataFrame(shown).rename_axis(["ch_name", "time"]).reset_index(),
            "A typical pair, the one that lost the median share of its variance, as the fit sees "
            "it at about 1 Hz.",
        )
    signals = fit_state(fit).signals
    if signals is not None and (rate := signals.get().heart_rate) is not None:
        follows = [note for note in fit.notes if note.startswith("The heart rate follows")]
        page.add_figure(
            "Heart rate",
            plot_heart_rate(signals.get().times, rate, OFF_SCREEN),
            pd.DataFrame({"time": signals.get().times, "heart_rate": rate}),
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
        "Responses": f"{fit.times[0]:z.1f} to {fit.times[-1]:.1f} s from the onset",
        "Amplitude": f"the {asked.amplitude}; tests are two-sided",
        **({"Slopes": PER_UNIT} if fit.options.get("modulators") else {}),
        "Software": f"mne-kfa {__version__}",
    }


def _trial_list(fit: HRResults) -> pd.DataFrame:
    """Return each trial's condition, onset as ``time``, duration, and whether it is usable."""
    state = fit_state(fit)
    names = np.array(list(state.event_id), object)[state.condition]
    columns = {"Condition": names, "time": state.onset, "duration": state.duration}
    return pd.DataFrame(columns | {"usable": state.coverage >= USABLE})


def _block_averages(fit: HRResults, cleaned: pd.DataFrame) -> dict[str, Floats]:
    """Return each condition's mean trial less its baseline, (1, n_channels, n_times).

    The fitted responses to the other trials are taken out of each, or overlap would look like a
    poor fit, and so is slow drift. A trial's own fitted response plays no part.
    """
    clock, trials = cleaned.index.to_numpy(), _trial_list(fit)
    curves = {name: evoked.data.T for name, evoked in fit.to_evokeds().items()}
    reach = fit.times[-1] + 2 * np.ptp(BASELINE)
    rest, usable = cleaned.to_numpy(copy=True), []
    for trial in trials.itertuples():
        span = slice(*np.searchsorted(clock, [trial.time - reach, trial.time + reach]))
        own = np.nan_to_num(_sample(fit.times, curves[trial.Condition], clock[span] - trial.time))
        rest[span] -= own
        usable += [(trial, span, own)] * trial.usable
    width = max(np.searchsorted(clock, clock[0] + DRIFT * reach), 1)
    rest -= pd.DataFrame(rest).rolling(width, min_periods=1, center=True).mean().to_numpy()
    blocks: dict[str, list[Floats]] = {}
    for trial, span, own in usable:
        block = _sample(clock[span], rest[span] + own, trial.time + np.r_[BASELINE, fit.times])
        level = _mean(block[: BASELINE.size])
        blocks.setdefault(trial.Condition, []).append(block[BASELINE.size :] - level)
    return {name: _mean(np.array(own)).T[None] for name, own in blocks.items()}


def _sample(clock: Floats, values: Floats, at: Floats) -> Floats:
    """Interpolate the rows of ``values`` linearly; NaN outside the clock."""
    place = np.interp(at, clock, np.arange(clock.size))
    first = np.minimum(place.astype(int), clock.size - 2)
    share = np.where((at < clock[0]) | (at > clock[-1]), np.nan, place - first)[:, None]
    return (1 - share) * values[first] + share * values[first + 1]


def _mean(values: Floats) -> Floats:
    """Average the known values along the first axis; NaN where there are none."""
    count = np.isfinite(values).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)
