"""From a study's folder to its results, against what was planted."""

import contextlib
import io
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace
from unittest import mock
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import studies
from studies import GAIN, OUTLIER, RUINED, SIZE
from writers import write_bids, write_snirf

import mne_kfa as kfa
from mne_kfa._cli.main import main

OUT = Path("mne-kfa-results")
INTERACTION, HANDS = "(right/post - left/post) - (right/pre - left/pre)", "right - left"
TERM, ONE = "group[T.patient]", "sub-01_ses-pre_task-tap"
STUDY_FILE = f"""
inputs = ["bids"]
within = "session"
formula = "group"
regions = "regions.tsv"
contrast = ["{INTERACTION}", "{HANDS}"]
between = ["LH - RH"]
f-test = ["left; right"]
correction = "permutation"
n-permutations = 200
exclude = ["09", "poor"]

[recordings.sub-03]
bads = ["S3_D2"]
[recordings.sub-03_ses-pre_task-tap]
bads = ["S1_D1"]
"""
BROWSER = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
BROWSER += " --disable-component-update --disable-sync --dump-dom"
WATCHER = """<script>
let errors = 0;
addEventListener("error", () => errors++, true);
addEventListener("load", () => {
  const broken = [...document.images].filter(image => !image.naturalWidth);
  document.title = `${errors} errors, ${broken.length} of ${document.images.length} broken`;
});
</script>"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The whole study, with reports of the group and of two recordings."""
    folder = tmp_path_factory.mktemp("study")
    studies.write_study(folder / "bids")
    (folder / "plan.toml").write_text(STUDY_FILE)
    with contextlib.chdir(folder), contextlib.redirect_stderr(io.StringIO()) as err:
        run = ["run", "--config=plan.toml", "--out=out"]
        assert main([*run, "--level=participant", "--participant-label", ONE, RUINED]) == 0
        with mock.patch("mne_kfa._report.findings.MOST_SHOWN", 3):  # both contrasts, one condition
            assert main([*run, "--no-reports", "--derivatives=bids/derivatives/kfa"]) == 0
    return SimpleNamespace(folder=folder, out=folder / "out", err=err.getvalue())


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


def refuse_to_fit(monkeypatch):
    monkeypatch.setattr("mne_kfa._cli.analysis.fit_hr", lambda *_, **__: pytest.fail("fitted"))


def test_one_command_finds_the_planted_interaction(study):
    table = read(study.out, "group_regions").set_index(["Condition", "term", "Chroma", "ch_name"])
    rows = table.sort_index().loc[INTERACTION, TERM, "hbo"]
    np.testing.assert_allclose(
        rows["theta"][["LH", "RH", "LH - RH"]], [GAIN, 0, GAIN], atol=0.2 * GAIN
    )
    assert rows["p_value"]["LH"] < 0.01 and rows["p_value"]["RH"] > 0.05
    assert set(rows["n_subjects"]) == {7}  # without the excluded, and the one with a ruined session


def test_the_tables_are_the_librarys(study):
    names = read(study.out, "group_quality").query("in_group")["recording"].sort_values()
    people = pd.Series(studies.GROUPS, name="group").to_frame()
    group = kfa.fit_group(
        [study.out / f"{name}-hr.h5" for name in names],
        subjects=[name[:6] for name in names],
        within=[re.search("ses-([a-z]+)", name)[1] for name in names],
        covariates=people,
    )
    options = {"correction": "permutation", "n_permutations": 200, "fdr": True}
    pooled = "(right/pre + right/post - left/pre - left/post) / 2"
    fit = kfa.read_hr(study.out / f"{ONE}-hr.h5")
    for name, text, expected in [
        ("group_contrasts", HANDS, group.contrast(pooled, **options)),
        (f"{ONE}_contrasts", HANDS, fit.contrast(HANDS, **options)),
        (f"{ONE}_f_tests", "left; right", fit.f_test(["left", "right"], **options)),
    ]:
        written = read(study.out, name).query("Source > 0").set_index("Condition").loc[text]
        numbers = expected.select_dtypes("number").columns
        np.testing.assert_allclose(written[numbers], expected[numbers], rtol=1e-9)
    assert set(read(study.out, f"{ONE}_contrasts")["Condition"]) == {HANDS}


def test_the_written_study_file_repeats_the_tables_exactly(study, command):
    shutil.copy(study.out / "study.toml", "again.toml")
    result = command(
        "run", "--config", "again.toml", "--out", OUT, "--no-reports", "--derivatives", "d"
    )
    assert "16 fitted" in result.out
    tables = [path.name for path in study.out.glob("*.csv")] + ["methods.md"]
    assert len(tables) == 16 * 5 + 10
    for name in tables:
        assert (OUT / name).read_bytes() == (study.out / name).read_bytes(), name


def test_an_f_test_of_all_subjects_is_not_the_reference_levels(study):
    table = read(study.out, "group_f_tests")
    assert set(table["term"]) == {"mean", "Intercept", "group"}
    html = (study.out / "group_report.html").read_text("utf-8")
    shown = html[html.index(">F tests</h2>") : html.index(">Methods</h2>")]
    f = table.query("term == 'mean' and ch_name == 'LH'")["F"].iloc[0]
    assert "Intercept" not in shown and f">{f:.3g}<" in shown


def test_quality_comes_first_and_the_worst_recording_leads(study):
    quality = read(study.out, "group_quality").set_index("recording")
    assert quality.index[0] == RUINED and quality["verdict"].iloc[0] == "poor"
    assert quality.index[~quality["in_group"]].tolist() == [RUINED]
    bad = {"sub-03_ses-pre_task-tap": 2, "sub-03_ses-post_task-tap": 1}
    assert quality["n_bad"][quality["n_bad"] > 0].to_dict() == bad
    for name, verdict in ((RUINED, "poor"), (ONE, "good"), ("group", "good")):
        html = (study.out / f"{name}_report.html").read_text("utf-8")
        assert re.search('<p class="(.*?)"', html)[1] == f"verdict {verdict}"
    assert not list(study.out.glob(f"{OUTLIER}*"))
    assert "sub-03_ses-pre_task-tap: Note: The clearest response is in S3_D2" in study.err
    assert studies.DIAGNOSIS not in study.err + html + (study.out / "group_notes.csv").read_text()


def test_each_maps_findings_are_rows_of_a_table(study):
    tables = pd.concat(read(study.out, f"group_{kind}") for kind in ("mean", "table", "contrasts"))
    html = (study.out / "group_report.html").read_text("utf-8")
    maps = re.findall(r'(\d+) of \d+ channels have.*?href="([^"]*)\.svg"', html)
    assert len(maps) == 2 * 3
    for count, stem in maps:
        drawn = read(study.out, stem).replace({"term": {"mean of all subjects": "mean"}})
        rows = drawn.merge(tables, on=["Condition", "term", "ch_name", "theta", "p_corrected"])
        svg = (study.out / f"{stem}.svg").read_text("utf-8")
        rings = re.findall(
            r"<(?:use|path) [^>]*fill: none; stroke: #000000; stroke-width: 1\.[3-9]", svg
        )
        found = rows["ch_name"][rows["p_corrected"] < 0.05]
        assert len(rows) == 8 and len(rings) == int(count) == len(found)
    assert any(int(count) for count, _ in maps)
    assert all((study.out / unquote(to)).is_file() for to in re.findall('href="([^#].*?)"', html))


def test_the_reports_lead_with_the_regions(study):
    for name in ("group", ONE):
        [first] = study.out.glob(f"{name}_figures/01-*.csv")
        assert set(pd.read_csv(first)["ch_name"]) == {"LH hbo", "LH hbr", "RH hbo", "RH hbr"}


def test_block_averages_show_the_planted_response(study):
    [path] = study.out.glob(f"{ONE}_figures/*all-pairs-right.csv")
    for name, size in (("S1_D1 hbo", 0.8 * SIZE), ("S4_D2 hbo", 0)):
        rows = pd.read_csv(path, index_col="ch_name").loc[name]
        truth = size * studies.response(rows["time"])
        assert np.std(rows["block_average"] - truth) < 0.1 * SIZE
        assert np.abs(rows["response"] - truth).max() < 0.15 * SIZE


def test_the_methods_say_what_was_run(study):
    text = (study.out / "methods.md").read_text("utf-8")
    for fact in (
        f"mne-kfa {kfa.__version__}",
        "15 recordings of 8 subjects",
        f"({OUTLIER}) was excluded",
        f"({RUINED}) was excluded",
        "3 pairs were marked bad",
        "cardiac band of 0.7 to 1.5 Hz",
        "sub-03_ses-pre_task-tap (--bads S3_D2,S1_D1)",
        "up to 128 permutations",
        "channels, regions and contrasts between regions were corrected apart",
        "without covariates",
        "- Westfall, P. H.",
    ):
        assert fact in text
    assert "Benjamini" not in text and "Glover" not in text


def test_derivatives_hold_the_same_numbers_and_describe_them(study):
    root = study.folder / "bids/derivatives/kfa"
    description = json.loads((root / "dataset_description.json").read_text())
    assert description["GeneratedBy"] == [{"Name": "mne-kfa", "Version": kfa.__version__}]
    assert sorted(path.name for path in root.glob("sub-*")) == sorted(studies.GROUPS)
    path = root / f"sub-01/ses-pre/nirs/{ONE}_desc-regions_stats.tsv"
    table = pd.read_csv(path, sep="\t")
    pd.testing.assert_frame_equal(table, read(study.out, f"{ONE}_regions"))
    for path in root.rglob("*.tsv"):
        sidecar = json.loads(path.with_suffix(".json").read_text())
        header = path.read_text().partition("\n")[0].split("\t")
        assert {name for name in header if "covariate" in sidecar[name]["Description"]} <= {"group"}


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_a_browser_finds_no_error_and_no_broken_image(study, tmp_path):
    pages = [(study.out / f"{name}_report.html").read_text("utf-8") for name in ("group", ONE)]
    (tmp_path / "both.html").write_text(WATCHER + "".join(pages) + '<img src="data:,">', "utf-8")
    flags = [*BROWSER.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    call = ["chromium", *flags, (tmp_path / "both.html").as_uri()]
    page = subprocess.run(call, capture_output=True, encoding="utf-8", timeout=120).stdout
    count = sum(len(list(study.out.glob(f"{name}_figures/*.svg"))) for name in ("group", ONE))
    assert f"<title>1 errors, 1 of {count + 1} broken" in page  # the one that was added here


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--contrast left-rigth", "'rigth'.*conditions are 'left', 'right'\\."),
        ("--contrast left/post-left/pre", "Add --within session"),
        ("--within session --contrast left/2-left/pre", "'left/2' is not a condition"),
        ("--f-test left;rest", "'rest'"),
        ("--regions short.csv", "S5_D2, which no recording has as a long pair"),
        ("--regions short.csv --between a-b", "regions are 'a'"),
        ("--between a-b", "--regions TABLE"),
        ("--regions same.csv --between a-b", "'a-b' hold the same channels"),
        ("--regions same.csv --between a-c --between c-d --f-test left", "alone or together"),
        ("--f-test left;right", "needs 3 subjects who have left, right, and the study has 2"),
        ("--f-test left --chroma joint", "needs 3 subjects"),
        ("--regions same.csv --between a-c --between a-e --f-test left", "needs 3 subjects"),
        ("--within session --exclude NAME --contrast left/post-left/pre", "the study has 1"),
        ("--window 4,40", "--window runs .* cover only 0 to 28 s"),
        ("--modulators rating", "--modulators names 'rating', but the trials have only time"),
        ("--modulators side --events events.csv", "'side' must be finite numbers"),
        ("--modulators load --events events.csv", "'load' varies in no condition"),
        ("--modulators rt --events rt.csv", "rt '1.250' could have decimals or a thousands"),
        ("--modulators rating --config own.toml", "cannot be fitted in sub-02_ses-post"),
        ("--within run", "do not tell it: sub-01"),
        ("--exclude sub-10", "'sub-10', which is no subject"),
        ("--exclude 1,2", "No recording is left"),
        ("--formula diagnosis+age", "columns of participants.tsv are participant_id, group"),
        ("--derivatives BIDS", "another BIDS data set"),
    ],
)
def test_a_mistake_is_reported_before_any_fit(study, command, monkeypatch, options, cause):
    refuse_to_fit(monkeypatch)
    Path("short.csv").write_text("region,pair\na,S5_D2\n")
    Path("same.csv").write_text("region,pair\na,S1_D1\nb,S1_D1\nc,S2_D1\nd,S1_D1 S2_D1\ne,S3_D2")
    rows = "".join(f"{30 * k},8,tap,left,1,{k}\n" for k in range(1, 6))
    Path("events.csv").write_text(f"onset,duration,condition,side,load,rating\n{rows}")
    Path("rt.csv").write_text("onset;duration;condition;rt\n30;8;a;850\n60;8;a;1.250\n90;8;a;930")
    Path("own.toml").write_text('[recordings.sub-01]\nevents = "events.csv"')
    root = study.folder / "bids"
    words = [{"BIDS": root, "NAME": ONE}.get(word, word) for word in options.split()]
    result = command("run", root, "--participant-label", "01", "2", *words)
    assert result.status == 1 and re.search(cause, result.err), result.err
    assert not OUT.exists()


def test_other_tests_refit_nothing_and_leave_no_stale_table(study, command, monkeypatch):
    chosen = ["--participant-label=1,3,4", "--session=pre"]
    run = ["run", study.folder / "bids", *chosen, "--no-reports"]
    command(*run, "--contrast", HANDS, "--cleaned", "fif")
    times = {path: path.stat().st_mtime_ns for path in (*OUT.glob("*.h5"), *OUT.glob("*.fif"))}
    refuse_to_fit(monkeypatch)
    options = ["--window=6,12", "--chroma=hbt,joint", "--f-test=left", "--cluster-test", HANDS]
    assert "0 fitted" in command(*run, *options, drawn=1).out
    assert len(times) == 6 and times == {path: path.stat().st_mtime_ns for path in times}
    assert not list(OUT.glob("*_contrasts.csv"))
    row = read(OUT, f"{ONE}_table").query("Condition == 'right'").iloc[0]
    truth = 0.8 * SIZE * (1 - 1 / 3) * studies.response(np.linspace(6, 12, 99)).mean()
    assert (row["ch_name"], row["window_stop"]) == ("S1_D1 hbt", 12)
    assert row["theta"] == pytest.approx(truth, rel=0.15)
    assert set(read(OUT, "group_clusters")["Condition"]) == {HANDS}
    assert "can be below 1/4" in (OUT / "group_report.html").read_text("utf-8")


def test_a_slope_and_a_fixed_shape(command):
    onsets = np.sort(np.concatenate(list(studies.ONSETS.values())))
    rows = "".join(f"{onset},8,tap,{2 * (onset in studies.ONSETS['right'])}\n" for onset in onsets)
    Path("events.csv").write_text(f"onset,duration,condition,load\n{rows}")
    sizes = {"left": SIZE * np.array([1, 1, 0, 0, 0]), "right": SIZE * np.array([2, 2, 0, 0, 0])}
    path = write_snirf(Path("rec.snirf"), studies.recording(0, sizes))
    options = "--events events.csv --modulators load --shape glover --contrast 2*tap:load"
    assert command("run", path, *options.split()).status == 0
    assert read(OUT, "rec_contrasts")["theta"][0] == pytest.approx(SIZE, rel=0.25)
    assert kfa.read_hr(OUT / "rec-hr.h5").options["shape"] == "glover"
    assert "Glover, G. H." in (OUT / "methods.md").read_text("utf-8")


def test_a_recording_that_lacks_a_condition_keeps_its_fit_and_a_note_is_said_once(command):
    for k in range(3):
        lacking = {"stim2/name": None, "stim2/data": None} if k == 0 else {}
        write_bids(
            Path("bids"),
            f"sub-{k}_task-a",
            studies.recording(k, studies.usual(), ruined=k == 2),
            lacking,
        )
    result = command("run", "bids", "--contrast", HANDS, "--bads", "S4_D2", "--no-reports", drawn=1)
    assert result.status == 0 and result.err.count("pairs are marked bad") == 1
    assert f"sub-0_task-a: Note: '{HANDS}' was not tested" in result.err
    assert read(OUT, "group_contrasts")["n_subjects"].max() == 2
    html = (OUT / "group_report.html").read_text("utf-8")
    assert re.search("Quality: fair.*Poor, and counted in the results: sub-2_task-a", html)


@pytest.mark.parametrize("lacking", ["marked bad", "absent"])
def test_regions_that_coincide_in_one_recording_cost_it_only_their_contrast(
    command, simulate, save, lacking
):
    raws = [simulate(seed) for seed in range(3)]
    raws[0].info["bads"] = ["S6_D2 hbo", "S6_D2 hbr"]
    if lacking == "absent":
        raws[0].drop_channels(raws[0].info["bads"])
    Path("regions.csv").write_text("region,pair\ncore,S1_D1\nwide,S1_D1 S6_D2\n")
    options = ["--regions", "regions.csv", "--between", "core - wide", "--no-reports"]
    assert command("run", *map(save, raws, "abc"), *options, drawn=1).status == 0
    counts = read(OUT, "group_regions").groupby("ch_name")["n_subjects"].max()
    assert counts.to_dict() == {"core": 3, "wide": 3, "core - wide": 2}


def test_an_f_test_that_loses_its_subjects_leaves_the_other_results(command, simulate, save):
    paths = [save(simulate(seed), name) for seed, name in enumerate("abc")]
    paths[2].write_text("damaged")
    result = command("run", *paths, "--f-test", "left; right", "--no-reports")
    assert "F test of 'left; right' are missing" in result.err and "at least 3" in result.err
    assert set(read(OUT, "group_table")["n_subjects"]) == {2}


def test_motion_is_drawn_when_it_happens_and_as_pdf(command):
    fields = studies.recording(0, studies.usual())
    fields["data1/dataTimeSeries"][400:404, :4] *= 0.3
    command("run", write_snirf(Path("rec.snirf"), fields), "--figures=pdf", "--conditions=left")
    [path] = OUT.glob("rec_figures/*motion*.csv")
    moving = pd.read_csv(path).query("motion > 0")
    assert moving["time"].between(98, 103).all() and moving["motion"].max() == 2 / 5
    assert path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")


def test_a_folder_of_release_0_1_0_is_resumed(command, simulate, save):
    arguments = ["run", save(simulate()), "--no-reports"]
    command(*arguments)
    record = json.loads((path := OUT / ".mne-kfa/rec.json").read_text())
    del record["fit_key"], record["summary"], record["files"]["_quality.csv"]
    path.write_text(json.dumps(record | {"key": "of an earlier release"}))
    (OUT / "rec_quality.csv").unlink()
    assert "rec: wrote" in command(*arguments).out and "up to date" in command(*arguments).out


def test_an_edited_study_file_and_methods_are_kept(command, simulate, save):
    command("run", save(simulate()), "--no-reports")
    edited = (OUT / "study.toml").read_text() + "tmax = 15\n"
    (OUT / "study.toml").write_text(edited), (OUT / "methods.md").write_text("mine")
    assert command("run", "--config", OUT / "study.toml").status == 0
    assert (OUT / "methods.md").read_text() == "mine" and (OUT / "methods.new.md").exists()
    assert command("run", "--config", OUT / "study.toml", "--overwrite").status == 0
    assert (OUT / "study.toml").read_text() == edited
    assert kfa.read_hr(OUT / "rec-hr.h5").times[-1] == 15
