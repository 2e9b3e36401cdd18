"""``mne-kfa demo``: a simulated recording, analysed and scored against its truth."""

import argparse

import mne
import numpy as np
import pandas as pd
from tqdm import tqdm

from .._pipeline.fit import estimate_hr, fit_hr
from .._quality.assess import assess_quality
from .._report.findings import Report
from .._report.hypotheses import CHANNELS, Hypotheses, run_tests
from .._report.recording import add_recording
from .._report.summary import summarise
from .._simulation.errors import response_errors
from .._simulation.thesis import RESPONSE_LENGTH, simulate_recording
from .._simulation.truth import GroundTruth
from .._viz.responses import Beside
from .export import write_report, write_table
from .folder import REPORT, TABLE, Outputs, Record, output_folder
from .messages import say, shown

CONDITION, PAIR = "right", "S1_D1"  # the first that respond, whatever the seed
ERROR = (
    "Squared error of the mean response over its first "
    f"{RESPONSE_LENGTH:g} s, in % of the true response's energy (mean over responding channels):"
)


def run_demo(arguments: argparse.Namespace) -> int:
    """Print the errors, and write a report and a table."""
    outputs = Outputs(arguments.out, "demo", arguments.overwrite)
    with output_folder(arguments.out), tqdm(total=3, unit="step", leave=False, disable=None) as bar:
        outputs.check_free([REPORT, TABLE])
        raw, truth = simulate_recording(seed=arguments.seed)
        summary = f"{len(raw.annotations)} trials of finger tapping in {raw.times[-1] / 60:.0f} min"
        say(f"Simulated {summary}. Fitting (the first run also compiles) ...")
        fit = fit_hr(raw)
        bar.update()
        trials = estimate_hr(raw, method="ca")
        estimates = {
            "mne-kfa": fit.to_evokeds(),
            "Plain averaging": {name: trials[name].average("all") for name in fit.conditions},
        }
        errors = _score(estimates, truth)
        say(f"\n{ERROR}\n\n{errors.to_string(index=False)}\n")
        bar.update()

        page = Report("mne-kfa demo", Hypotheses())
        page.add_section("Against the truth")
        page.add_table(errors, ERROR)
        _add_comparison(page, *(one[CONDITION] for one in (*estimates.values(), truth.evokeds)))
        facts = {"Simulation": f"{summary}, seed {arguments.seed}"}
        quality = assess_quality(raw).assign(bad=False)
        tables, brief = run_tests(fit, page.asked), summarise(fit, raw, quality, fit.notes)
        add_recording(page, "demo", fit, raw, quality, brief, tables, facts)
        with outputs.writing(Record()) as draft:
            write_table(tables[CHANNELS], draft.path(TABLE))
            write_report(page, draft, "svg")
        outputs.tidy()
    say(f"Wrote {shown(outputs.path(REPORT))} and {shown(outputs.path(TABLE))}")
    return 0


def _add_comparison(
    page: Report, fitted: mne.Evoked, averaged: mne.Evoked, truth: mne.Evoked
) -> None:
    fitted, beside = fitted.copy().pick([f"{PAIR} hbo", f"{PAIR} hbr"]), []
    for label, other, dashes in (("plain averaging", averaged, "-"), ("truth", truth, "--")):
        own = other.get_data(fitted.ch_names)
        curves = [np.interp(fitted.times, other.times, curve, right=np.nan) for curve in own]
        beside.append(Beside(label, {CONDITION: np.array([curves])}, dashes))
    caption = "The fitted response. Plain averaging is band-passed and baseline-corrected."
    page.add_curves("Against the truth", caption, CONDITION, fitted, None, *beside, layout="grid")


def _score(estimates: dict[str, dict[str, mne.Evoked]], truth: GroundTruth) -> pd.DataFrame:
    rows = []
    for method, evokeds in estimates.items():
        errors = response_errors(evokeds, truth, tmax=RESPONSE_LENGTH).groupby("Chroma")["E"].mean()
        rows.append((method, f"{errors['hbo']:.1f} %", f"{errors['hbr']:.1f} %"))
    return pd.DataFrame(rows, columns=["Method", "HbO", "HbR"])
