import csv
import os
import socket
from pathlib import Path
from xml.etree import ElementTree

import mne
import numpy as np
import pandas as pd
import pytest

import mne_kfa as kfa
from mne_kfa._cli import workers
from mne_kfa._cli.export import write_recording
from mne_kfa._cli.sources import find_sources

OUT = Path("mne-kfa-results")
QUICK = ["--no-reports", "--conditions", "right"]


@pytest.fixture
def files(simulate, save):
    return [save(simulate(seed), f"sub-0{seed}") for seed in range(1, 5)]


def assert_group_is(paths, **options):
    fits = [kfa.fit_hr(mne.io.read_raw(path), event_id="right") for path in paths]
    expected = kfa.fit_group(fits, **options).to_dataframe()
    written = pd.read_csv(OUT / "group_table.csv")
    for column in ("theta", "se"):
        np.testing.assert_allclose(written[column], expected[column], rtol=1e-6)


def test_names_are_safe_and_distinct_and_runs_share_a_subject():
    paths = (
        "a/x.snirf b/X.snirf ..<y>.fif c/group.fif sub-1_run-1.fif sub-1_run-2.fif z.fif z.snirf"
    )
    sources = find_sources([Path("/data", path) for path in paths.split()])
    names = ["a_x", "b_X", "y", "c_group", "sub-1_run-1", "sub-1_run-2", "z", "z_2"]
    assert [source.name for source in sources] == names
    assert [source.subject for source in sources] == [*names[:4], "sub-1", "sub-1", "z", "z_2"]


@pytest.mark.parametrize("subject", ["Sub01", "P01", "participant_1"])
def test_one_persons_runs_count_once_however_they_are_named(subject):
    paths = [Path(f"/data/{name}.fif") for name in (f"{subject}_run1", f"{subject}_run2", "x")]
    with pytest.warns(RuntimeWarning, match=f"who counts once: {subject}\\."):
        sources = find_sources(paths)
    assert [source.subject for source in sources] == [subject, subject, "x"]
    assert [source.label(["run"]) for source in sources] == ["1", "2", ""]
    assert find_sources(paths[1:])[0].subject == f"{subject}_run2"


def test_one_label_in_two_folders_is_pointed_out():
    paths = [Path("/data", path) for path in ("pre/sub-1.fif", "post/sub-1.fif", "pre/sub-2.fif")]
    with pytest.warns(RuntimeWarning, match=r"separate subjects: pre_sub-1, post_sub-1\."):
        find_sources(paths)


def test_a_bad_recording_fails_alone_and_a_rerun_does_what_changed(command, files, simulate, save):
    files[1].write_text("damaged")
    result = command("run", *files, *QUICK)
    assert result.status == 1 and "3 fitted, 0 up to date, 1 failed" in result.out
    assert_group_is([files[0], *files[2:]])
    assert pd.read_csv(OUT / "group_recordings.csv")["error"].notna().tolist() == [0, 1, 0, 0]
    save(simulate(2), "sub-02"), save(simulate(7), "sub-03")
    result = command("run", *files, *QUICK)
    assert result.status == 0 and "2 fitted, 2 up to date" in result.out
    assert_group_is(files)
    assert "4 fitted" in command("run", *files, *QUICK, "--tmax", 15).out


def test_a_run_stopped_while_files_move_in_is_resumed(command, files, monkeypatch):
    command("run", *files, *QUICK, "--tmax", 15)
    replace, moved = os.replace, []

    def stop_half_way(source, target):
        if Path(target).parent.name == OUT.name and Path(target).name.startswith("sub-02"):
            if moved:
                raise KeyboardInterrupt
            moved.append(target)
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", stop_half_way)
        assert command("run", *files, *QUICK).status == 130
    assert "3 fitted, 1 up to date" in command("run", *files, *QUICK).out
    assert_group_is(files)


def test_covariates(command, files):
    Path("people.csv").write_text("Subject;Age (years);Group\n4;50,5;1\n3;20;2\n2;41;3\n1;33;1\n")
    assert (
        "height"
        in command("run", *files, "--covariates", "people.csv", "--formula", "age + height").err
    )
    assert not OUT.exists()
    arguments = ["run", *files, *QUICK, "--covariates", "people.csv"]
    assert "only 1, 2, 3, and was fitted as one slope" in command(*arguments).err
    assert_group_is(
        files,
        covariates={"age": [33, 41, 20, 50.5], "group": [1, 3, 2, 1]},
        formula="age + I(group)",
    )
    assert "4 up to date" in command(*arguments, "--formula", "age", drawn=1).out
    assert_group_is(files, covariates={"age": [33, 41, 20, 50.5]})


def test_too_many_conditions_to_draw_still_give_a_report(command, files):
    assert command("run", *files[:2], "--no-reports", drawn=2).status == 0
    assert "Only the first 2" in (OUT / "group_report.html").read_text(encoding="utf-8")
    assert len(list(OUT.glob("group_figures/*map-of*.svg"))) == 2


def test_notes_that_are_alike_are_printed_once_and_kept_whole(command, simulate, save):
    raws = [simulate(seed) for seed in range(3)]
    for k, raw in enumerate(raws, 1):
        raw.annotations.append(raw.annotations.onset[:k], 1, "BAD_look")
    raws[2].info["bads"] = ["S6_D2 hbo", "S6_D2 hbr"]
    result = command("run", *map(save, raws, "abc"), "--no-reports")
    assert result.err.count("Rejected trials") == 1 and "c: Note: 1 of 3 pairs are m" in result.err
    assert "All recordings: Notes like this one of a: Rejected trials" in result.err
    notes = pd.read_csv(OUT / "group_notes.csv")
    assert notes["recordings"][notes["note"].str.startswith("Rejected")].tolist() == list("abc")


def test_names_stay_text(command, simulate, save):
    name = "=<img src=x>$_$/../a, b"
    paths = []
    for seed in (1, 2):
        raw = simulate(seed)
        raw.annotations.rename({"right": name})
        paths.append(save(raw, f"s{seed}"))
    Path("regions.csv").write_text("region,pair\n=<i>a,S1_D1\n")
    options = ["--conditions", name, "--subjects", "<i>a,@b", "--contrast", f"+ 2 * '{name}'"]
    assert command("run", *paths, *options, "--regions", "regions.csv").status == 0
    for path in OUT.rglob("*.csv"):
        rows = csv.reader(path.open(encoding="utf-8"))
        assert not [cell for row in rows for cell in row if cell.startswith(("=", "@", "+"))], path
    drawn = {
        text for path in OUT.rglob("*.svg") for text in ElementTree.parse(path).getroot().itertext()
    }
    assert {name, "=<i>a, HbO"} <= drawn
    methods = (OUT / "methods.md").read_text(encoding="utf-8")
    assert r"=&lt;img src=x\>\$\_\$" in methods and "<" not in methods
    for report in ("s1", "group"):
        html = (OUT / f"{report}_report.html").read_text(encoding="utf-8")
        assert "&lt;img src=x&gt;" in html and "<img src=x>" not in html and "<i>a" not in html
        assert set(pd.read_csv(OUT / f"{report}_table.csv")["Condition"]) == {f"'{name}"}
    assert 'href="s1_report.html"' in html
    assert "2 up to date" in command("run", "--config", OUT / "study.toml", "--no-reports").out


@pytest.mark.filterwarnings("ignore")
def test_bids(command, shine):
    mne_bids = pytest.importorskip("mne_bids")
    for seed, (subject, task, run) in enumerate(["1a1", "1a2", "2a1", "2b1"]):
        write_recording(shine(seed), Path("one.snirf"))
        path = mne_bids.BIDSPath(subject, task=task, run=run, datatype="nirs", root="bids")
        mne_bids.write_raw_bids(mne.io.read_raw("one.snirf"), path, overwrite=True)
    assert "several tasks: a, b" in command("run", "bids").err
    result = command("run", "bids", "--task", "a", *QUICK)
    assert result.status == 0 and "3 recordings of 2 subjects" in result.out

    sidecar = Path("bids/sub-2/nirs/sub-2_task-a_run-1_events.tsv")
    sidecar.write_bytes(b"".join(sidecar.read_bytes().splitlines(keepends=True)[:-1]))
    assert "1 fitted, 2 up to date" in command("run", "bids", "--task", "a", *QUICK).out


def test_processes_give_the_same_results_and_survive_a_crash(
    command, files, simulate, save, monkeypatch
):
    def fatal(job):
        from mne_kfa._cli.analysis import analyse

        return os._exit(1) if job.source.name == "sub-04" else analyse(job)

    monkeypatch.setattr(workers, "analyse", fatal)
    result = command("run", *files, *QUICK, "--n-jobs", 2)
    assert result.status == 1 and "sub-04: Error: Its process died" in result.err
    assert_group_is(files[:3])


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(command, files, monkeypatch):
    distributed = pytest.importorskip("distributed")
    marker = Path("killed").absolute()

    def dies_once(job):
        from mne_kfa._cli.analysis import analyse

        if job.source.name == "sub-02" and not marker.exists():
            marker.touch()
            os._exit(1)
        return analyse(job)

    monkeypatch.setattr(workers, "analyse", dies_once)
    monkeypatch.setattr(workers, "POLL_SECONDS", 0.05)
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        result = command("run", *files, *QUICK, "--scheduler", cluster.scheduler_address)
    assert result.status == 0 and marker.exists()
    assert result.err.count("Waiting for a worker") == 1  # while the only one starts again
    assert_group_is(files)


def test_an_unreachable_scheduler(command, files, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        result = command("run", *files, "--scheduler", f"127.0.0.1:{closed.getsockname()[1]}")
    assert result.status == 1 and "No Dask scheduler answers" in result.err and not OUT.exists()
