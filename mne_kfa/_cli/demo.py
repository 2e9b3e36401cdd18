"""``mne-kfa demo``: a simulated recording, analysed and scored against its truth."""

import argparse

import mne
import pandas as pd
from tqdm import tqdm

from .._pipeline.fit import estimate_hr, fit_hr
from .._pipeline.regress import regress_physiology
from .._simulation.errors import response_errors
from .._simulation.thesis import RESPONSE_LENGTH, simulate_recording
from .._simulation.truth import GroundTruth
from .._viz.truth import plot_against_truth
from .export import write_table
from .folder import REPORT, TABLE, Outputs, output_folder
from .messages import say, shown
from .page import Page
from .reports import add_recording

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

        page = Page("mne-kfa demo")
        page.add_table("Error", errors, ERROR)
        shown_estimates = {method: evokeds[CONDITION] for method, evokeds in estimates.items()}
        page.add_figure(
            "Against the truth",
            plot_against_truth(truth.evokeds[CONDITION], shown_estimates, PAIR),
            f"The condition “{CONDITION}”. Plain averaging is band-passed and baseline-corrected.",
        )
        facts = {"Simulation": f"{summary}, seed {arguments.seed}"}
        add_recording(page, fit, raw, regress_physiology(raw), fit.notes, facts)
        with outputs.writing("demo", []) as draft:
            write_table(fit.to_dataframe(fdr=True), draft.path(TABLE))
            page.save(draft.path(REPORT))
        outputs.tidy()
    say(f"Wrote {shown(outputs.path(REPORT))} and {shown(outputs.path(TABLE))}")
    return 0


def _score(estimates: dict[str, dict[str, mne.Evoked]], truth: GroundTruth) -> pd.DataFrame:
    rows = []
    for method, evokeds in estimates.items():
        errors = response_errors(evokeds, truth, tmax=RESPONSE_LENGTH).groupby("Chroma")["E"].mean()
        rows.append((method, f"{errors['hbo']:.1f} %", f"{errors['hbr']:.1f} %"))
    return pd.DataFrame(rows, columns=["Method", "HbO", "HbR"])
