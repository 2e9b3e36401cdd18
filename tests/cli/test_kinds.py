"""Recordings at rest, rejected trials, continuous signals, and the form of a BIDS App."""

import threading
from pathlib import Path

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
import studies
from scene import add_channel
from writers import write_bids, write_snirf

import mne_kfa as kfa
from mne_kfa._cli import analysis
from mne_kfa._cli.main import main
from mne_kfa._cli.options import as_run

OUT = Path("mne-kfa-results")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def written(folder=OUT):
    return sorted(path.name for path in folder.iterdir() if path.name[0] != ".")


def assert_same(path, results):
    table, expected = pd.read_csv(path), results.to_dataframe()
    assert table["Condition"].tolist() == expected["Condition"].tolist()
    np.testing.assert_allclose(table[["theta", "se"]], expected[["theta", "se"]], rtol=1e-4)


def test_rest_gets_its_quality_and_cleaned_file(command, simulate, save):
    raw = simulate().set_annotations(None)
    result = command("run", path := save(raw))
    assert result.status == 0 and "No events, so no response was fitted" in result.err
    assert written() == ["rec_cleaned_raw.fif", "rec_quality.csv", "study.toml"]
    cleaned = mne.io.read_raw(OUT / "rec_cleaned_raw.fif").get_data()
    np.testing.assert_allclose(cleaned, kfa.regress_physiology(raw).get_data(), atol=1e-10)
    assert "rec: up to date" in (again := command("run", path)).out and again.err == result.err
    result = command("run", path, "--contrast", "a - b")
    assert result.status == 1 and "No recording has events, so --contrast" in result.err


def test_rest_that_cannot_be_cleaned_still_gets_its_quality(command, simulate, save):
    arguments = ["run", save(simulate().set_annotations(None)), "--short", "none"]
    assert command(*arguments, "--cleaned", "fif").status == 1 and not OUT.exists()
    result = command(*arguments)
    assert result.status == 0 and "not cleaned" in result.err and "--cleaned" not in result.err
    assert written() == ["rec_quality.csv", "study.toml"]


def test_rest_inside_a_study_leaves_the_group_alone(command, simulate, save):
    tasks = [save(simulate(k), f"sub-{k}_tap") for k in (1, 2)]
    rests = [save(simulate(k).set_annotations(None), f"sub-{k}_rest") for k in (2, 3)]
    options = ["--no-reports", "--conditions", "left,right", "--contrast", "left - right"]
    result = command("run", *tasks, *rests, *options, "--derivatives", "d")
    assert result.status == 0 and "2 fitted, 0 up to date, 0 failed, 2 without" in result.out
    assert_same(
        OUT / "group_table.csv",
        kfa.fit_group(kfa.fit_hr(simulate(k), event_id=["left", "right"]) for k in (1, 2)),
    )
    assert (OUT / "sub-3_rest_cleaned_raw.fif").exists() and list(Path("d").glob("sub-3/*/*.tsv"))
    assert "sub-2_rest, sub-3_rest" in (OUT / "group_notes.csv").read_text()
    assert len(pd.read_csv(OUT / "group_recordings.csv")) == 4
    assert "sub-3_rest) were without events" in (OUT / "methods.md").read_text("utf-8")
    assert command("run", *rests, "--out", "rest").status == 0 and len(written(Path("rest"))) == 5


def test_rejected_trials_and_a_signal(command, simulate, save):
    raw = simulate()
    add_channel(raw, "sound", "misc", np.random.default_rng(0).normal(size=raw.n_times))
    raw.annotations.append(raw.annotations.onset[-3], 1, "BAD_look")
    options = ["--keep", "time > 60", "--no-reject", "--continuous", "sound", "--no-reports"]
    assert command("run", save(raw), *options, "--contrast", "2 * sound").status == 0
    fit = kfa.fit_hr(raw, keep="time > 60", reject_by_annotation=False, continuous="sound")
    assert_same(OUT / "rec_table.csv", fit)
    assert (OUT / "rec_contrasts.csv").exists()
    methods, early = (OUT / "methods.md").read_text("utf-8"), sum(raw.annotations.onset <= 60)
    assert rf"rejected if it did not meet the rule “time \> 60”. Of 15 trials, {early} " in methods
    assert "did not reject their trials" in methods and "“sound”, which varied" in methods
    assert "(rejected)" not in methods


def test_a_subject_with_too_few_trials_stays_out(command, simulate, save):
    raws = [simulate(0), simulate(1), simulate(2).crop(0, 120)]
    assert command("run", *map(save, raws, "abc"), "--min-trials", 4, "--no-reports").status == 0
    assert_same(OUT / "group_table.csv", kfa.fit_group(map(kfa.fit_hr, raws[:2]), min_trials=4))
    assert pd.read_csv(OUT / "group_quality.csv").query("~in_group")["recording"].tolist() == ["c"]
    methods = (OUT / "methods.md").read_text("utf-8")
    assert "(c) was left out for too few trials." in methods and "needed 4 usable" in methods


def test_the_second_person_in_a_file(command):
    paths = [
        write_snirf(Path(f"{k}.snirf"), studies.recording(k, studies.usual(k)), root=f"nirs{k}")
        for k in (1, 2)
    ]
    with h5py.File(paths[0], "r+") as both, h5py.File(paths[1]) as second:
        second.copy("nirs2", both)
    assert command("run", paths[0], "--person", 2, "--no-reports").status == 0
    assert pd.read_csv(OUT / "1_table.csv")["theta"].max() == pytest.approx(2e-6, rel=0.15)


@pytest.fixture
def bids(command):
    for k in range(1, 5):
        write_bids(Path("bids"), f"sub-0{k}_task-a", studies.recording(k, studies.usual(k)))
    return lambda *words: command("bids", "out", *words)


def test_participants_side_by_side_and_then_their_group(bids, command, monkeypatch):
    assert "Run participant first" in bids("group").err
    fit_hr, options = analysis.fit_hr, ["--no-reports", "--ppf", "5", "--participant_label"]

    def meanwhile(*arguments, **more):
        monkeypatch.setattr(analysis, "fit_hr", fit_hr)
        assert main(["bids", "out", "participant", *options, "01"]) == 1
        assert main(["bids", "out", "participant", "--bads", "S1_D1", *options, "03"]) == 0
        return fit_hr(*arguments, **more)

    monkeypatch.setattr(analysis, "fit_hr", meanwhile)
    monkeypatch.setattr(analysis, "_ONE_AT_A_TIME", threading.RLock())  # as if in another process
    assert bids("participant", *options, "01", "02").status == 0
    assert not [name for name in written(Path("out")) if name.startswith(("group", "study"))]
    fits = sorted(Path("out").glob("*.h5"))
    with monkeypatch.context() as patch:
        patch.setattr(analysis, "fit_hr", lambda *_, **__: pytest.fail("fitted"))
        result = bids("group", "--contrast", "left - right", "--no-reports")
    assert result.status == 0 and len(fits) == 3 and "were left out: sub-04_task-a" in result.err
    assert_same("out/group_table.csv", kfa.fit_group(fits))
    assert Path("out/group/group_desc-contrasts_stats.tsv").exists()
    assert "sub-03_task-a (--bads S1_D1)" in Path("out/methods.md").read_text("utf-8")
    command("run", "--config", "out/study.toml", "--out", "again", "--no-reports")
    assert Path("again/group_table.csv").read_text() == Path("out/group_table.csv").read_text()


def test_an_options_value_is_no_level():
    words = as_run(["--debug", "--formula", "group", "bids", "out", "group"])
    assert words[:3] == ["run", "bids", "--out=out"] and words[-2:] == ["--formula", "group"]


def test_a_group_takes_no_fits_that_mean_different_things(bids):
    bids("participant", "--no-reports", "--participant-label", "01", "02")
    result = bids("group", "--ppf", 5)
    assert result.status == 1 and result.err.count("Run participant again") == 2
    bids("participant", "--no-reports", "--participant-label", "03", "--shape", "spm")
    assert "differ in --shape" in bids("group").err and not list(Path("out").glob("group*"))
