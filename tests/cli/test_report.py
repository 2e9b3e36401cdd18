"""The parts of a report, apart from the command."""

from copy import deepcopy
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scene import task

import mne_kfa as kfa
from mne_kfa._report.hypotheses import Hypotheses, run_tests
from mne_kfa._report.summary import judge_study, summarise


@pytest.fixture(scope="module")
def fitted():
    raw = task(seconds=200)
    return kfa.fit_hr(raw), raw


@pytest.mark.parametrize(
    ("n_poor", "changes", "verdict", "distrusted"),
    [
        (2, {}, "good", False),
        (3, {}, "fair", False),
        (6, {}, "poor", True),
        (6, {"bad": np.arange(10) < 6}, "poor", False),
        (6, {"separation": np.where(np.arange(10) < 6, 0.06, 0.03)}, "good", False),
        (0, {"sci": np.nan}, "unknown", False),
    ],
)
def test_verdicts(fitted, n_poor, changes, verdict, distrusted):
    quality = pd.DataFrame({"verdict": np.where(np.arange(10) < n_poor, "poor", "good")})
    usual = {"pair": "S1_D1", "sci": 0.9, "separation": 0.03, "motion": 0.0, "bad": False}
    summary = summarise(*fitted, quality.assign(**usual | changes), [], max_separation=45)
    assert (summary.verdict, "Distrust" in summary.reason) == (verdict, distrusted)


@pytest.mark.parametrize(
    ("verdicts", "overall"),
    [("ggggggp", "fair"), ("ppg", "poor"), ("gggggf", "good"), ("gff", "fair"), ("uug", "unknown")],
)
def test_a_study_is_judged_by_the_share_of_its_recordings(verdicts, overall):
    words = [{w[0]: w for w in ("good", "fair", "poor", "unknown")}[v] for v in verdicts]
    table = pd.DataFrame({"recording": list("ABCDEFG"[: len(words)]), "verdict": words})
    verdict, text = judge_study(table.assign(in_group=True), [])
    assert verdict == overall and ("Poor, and counted" in text) == ("p" in verdicts)


def test_a_note_says_when_the_clearest_response_is_marked_bad(fitted):
    fit = deepcopy(fitted[0])
    table = run_tests(fit, Hypotheses())["table"]
    fit.info["bads"] = [best := table["ch_name"][table["t"].abs().idxmax()]]
    with pytest.warns(RuntimeWarning, match=f"clearest response is in {best}"):
        run_tests(fit, Hypotheses())


def test_the_methods_name_only_what_was_corrected_together(command, simulate, save):
    options = ["--chroma", "hbo", "--conditions", "left", "--no-reports"]
    assert command("run", save(simulate()), *options).status == 0
    text = Path("mne-kfa-results/methods.md").read_text("utf-8")
    assert "over the channels of HbO and the condition “left”." in text
    assert "also held “control” and “right”, without reporting" in text


@pytest.mark.parametrize("form", ["svg", "pdf"])
def test_names_stay_text_in_a_report(command, simulate, save, form):
    name = "<b>$\\x$ & \U00010b00"  # markup, mathematics, and a script that few fonts have
    Path("regions.csv").write_text(f"region,pair\n{name},S1_D1\n", "utf-8")
    options = ["--conditions", "left", "--regions", "regions.csv", "--figures", form]
    result = command("run", save(simulate()), *options)
    assert result.status == 0 and "Glyph" not in result.err
    assert "<b>$" not in Path("mne-kfa-results/rec_report.html").read_text("utf-8")
    [first] = Path("mne-kfa-results/rec_figures").glob(f"01-regions-left.{form}")
    if form == "svg":
        assert name in ElementTree.parse(first).getroot().itertext()
    else:
        assert result.err.count("No installed font") <= 1 and first.read_bytes()[:4] == b"%PDF"
