"""What goes wrong around a run: other runs, the disk, the system's limits, and signals."""

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import psutil
import pytest

import mne_kfa as kfa
from mne_kfa._cli import analysis, group
from mne_kfa._cli.main import main
from mne_kfa._recording import memory
from mne_kfa._recording.checks import check_memory

OUT = Path("mne-kfa-results")
QUICK = ["--no-reports", "--conditions", "right"]
linux = pytest.mark.skipif(not psutil.LINUX, reason="needs Linux's limits and signals")


@pytest.fixture
def files(simulate, save):
    return [save(simulate(seed), f"sub-0{seed}") for seed in (1, 2, 3)]


def before(monkeypatch, module, name, action):
    """Do something once, just before the command calls a function."""
    function = getattr(module, name)

    def call(*arguments, **options):
        monkeypatch.setattr(module, name, function)
        action()
        return function(*arguments, **options)

    monkeypatch.setattr(module, name, call)


def python(code, *arguments, **options):
    call = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(call, capture_output=True, text=True, timeout=300, **options)


def test_a_second_run_may_write_only_other_recordings(command, files, monkeypatch):
    statuses = []

    def others():
        statuses.append(main(["run", str(files[0]), *QUICK, "--tmax", "12"]))
        statuses.append(main(["run", str(files[2]), *QUICK]))

    before(monkeypatch, group, "fit_group", others)
    result = command("run", *files[:2], *QUICK)
    assert (result.status, statuses) == (0, [1, 0])
    assert "Another run is writing the results of sub-01" in result.err
    fits = [kfa.fit_hr(mne.io.read_raw(path), event_id="right") for path in files[:2]]
    expected = kfa.fit_group(fits).to_dataframe()["theta"]
    np.testing.assert_allclose(pd.read_csv(OUT / "group_table.csv")["theta"], expected, rtol=1e-6)
    assert {path.suffix for path in (OUT / ".mne-kfa").iterdir()} <= {".json", ".lock"}


def test_a_killed_run_reserves_nothing(command, files):
    (OUT / ".mne-kfa").mkdir(parents=True)
    (left := OUT / ".mne-kfa/dead.run").write_text('["sub-01"]')
    left.with_suffix(".lock").touch()
    assert command("run", files[0], *QUICK).status == 0 and not left.exists()


def test_the_group_takes_no_fit_that_is_not_its_own(command, files, monkeypatch):
    """As where a network drive does not lock between computers."""
    command("run", files[0], *QUICK, "--tmax", 12, "--out", "other")
    before(
        monkeypatch, group, "fit_group", lambda: shutil.copytree("other", OUT, dirs_exist_ok=True)
    )
    result = command("run", *files, *QUICK)
    assert result.status == 1 and "replaced the fits of sub-01 during" in result.err
    assert not list(OUT.glob("group*"))


@linux
def test_a_full_disk_is_one_error_and_leaves_only_whole_files(command, files):
    """A limit on files' sizes makes the same writes fail. HDF5 crashed only as Python ended."""
    command("run", files[0], *QUICK)
    saved = {path: path.read_bytes() for path in OUT.iterdir() if path.is_file()}
    code = """if True:
        import resource, sys, mne_kfa
        from mne_kfa._cli.main import main
        fit = mne_kfa.read_hr("mne-kfa-results/sub-01-hr.h5")
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
        try:
            fit.save("mne-kfa-results/sub-01-hr.h5", overwrite=True)
        except OSError as error:
            print(error)
        for more in (["--tmax=15"], ["--cleaned=snirf"], ["--cleaned=fif"]):
            print(main(["run", *sys.argv[1:], *more]), file=sys.stderr)
    """
    done = python(code, *files, *QUICK)
    assert done.returncode == 0 and "Nothing was saved" in done.stdout and "hr.h5" in done.stdout
    lines = done.stderr.splitlines()
    assert lines[1::2] == ["1"] * 3 and all("Free some space" in line for line in lines[::2])
    assert saved == {path: path.read_bytes() for path in OUT.iterdir() if path.is_file()}
    assert not [path for path in (OUT / ".mne-kfa").iterdir() if path.is_dir()]


@linux
@pytest.mark.parametrize(("kind", "use"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_memory_check_heeds_ulimit(kind, use):
    process, kind = psutil.Process(), getattr(psutil, kind)
    old = process.rlimit(kind)
    process.rlimit(kind, (getattr(process.memory_info(), use) + 300_000_000, old[1]))
    try:
        check_memory("This", 1e7, "")
        with pytest.raises(ValueError, match=r"need 0.8 GB .* 0.3 GB is free under ulimit"):
            check_memory("This", 1e8, "")
    finally:
        process.rlimit(kind, old)


@pytest.mark.parametrize(
    ("line", "root", "names", "prefix", "unlimited"),
    [
        ("0::", "", "memory.max memory.current", "", "max"),
        ("4:memory:", "memory", "memory.limit_in_bytes memory.usage_in_bytes", "total_", 2**63),
    ],
)
@pytest.mark.parametrize("limited", ["job", ""])  # a cluster's job, and a container's own root
def test_the_memory_check_heeds_a_control_group(
    tmp_path, monkeypatch, line, root, names, prefix, unlimited, limited
):
    (tmp_path / "self").write_text(f"3:cpu:/\n{line}/job/step\n")
    for folder, limit in ((limited, 900_000_000), ("job/step", unlimited)):
        (folder := tmp_path / root / folder).mkdir(parents=True, exist_ok=True)
        for name, value in zip(names.split(), (limit, 800_000_000), strict=True):
            (folder / name).write_text(f"{value}\n")
        cache = (f"{prefix}{kind}_file 100000000\n" for kind in ("active", "inactive"))
        (folder / "memory.stat").write_text("".join(cache))
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    with pytest.raises(ValueError, match=r"0.3 GB is free under the job's"):
        check_memory("This", 1e8, "")


def test_nowhere_to_cache_compiled_code_is_no_error(tmp_path):
    """As in a read-only container: numba fails to write its probe in every folder."""
    code = """if True:
        import logging, tempfile
        def refuse(*_, **__):
            raise OSError(30, "Read-only file system")
        tempfile.TemporaryFile = refuse
        import mne
        from mne_kfa import _arrays
        _arrays.COMPILING.setLevel(logging.INFO)
        _arrays.compiled(_arrays.zero_nan)(mne.io.RawArray([[0, 1]], mne.create_info(1, 2)).times)
    """
    done = python(code)
    assert done.returncode == 0 and "NUMBA_CACHE_DIR" in done.stdout, done.stderr


@linux
def test_workers_end_with_a_terminated_run(files, tmp_path):
    code = """if True:
        import os, pathlib, sys, time
        from mne_kfa._cli import main, workers
        def stuck(job):
            pathlib.Path(f"{os.getpid()}.pid").touch()
            time.sleep(100)
        workers.analyse = stuck
        workers.Job.__reduce__ = lambda job: (str, ())  # so the workers import no library
        sys.exit(main.main())
    """
    run = subprocess.Popen([sys.executable, "-c", code, "run", *files, "--n-jobs=2"], cwd=tmp_path)
    while len(marks := list(tmp_path.glob("*.pid"))) < 2 and run.poll() is None:
        time.sleep(0.05)
    workers = [psutil.Process(int(path.stem)) for path in marks]
    run.terminate()
    status = run.wait(60)
    alive = [one for one in workers if one.is_running()]
    for one in alive:
        one.kill()
    assert len(workers) == 2 and not alive and status == 128 + signal.SIGTERM
    assert not (tmp_path / OUT).exists()


@pytest.mark.parametrize("kind", ["fif", "snirf"])
def test_names_in_any_script_come_back_from_a_cleaned_file(command, simulate, save, kind):
    names = {"left": "左", "right": "दिन 👍", "control": "é&lt;"}
    renames = [f"--rename={old}={new}" for old, new in names.items()]
    assert command("run", save(simulate()), *renames, "--cleaned", kind, "--no-reports").status == 0
    for reader in (kfa.read_raw, mne.io.read_raw)[: 1 + (kind == "fif")]:
        back = reader(*OUT.glob("rec_cleaned*")).annotations.description
        assert list(back) == [names[name] for name in simulate().annotations.description]


def test_a_drafts_path_is_little_longer_than_its_results(command, simulate, save, monkeypatch):
    drafts, write = [], analysis.write_table
    monkeypatch.setattr(
        analysis, "write_table", lambda t, path: (drafts.append(path), write(t, path))
    )
    assert command("run", save(simulate(), "x" * 100), "--no-reports").status == 0
    assert {len(str(path)) - len(str(OUT.absolute() / path.name)) for path in drafts} == {24}


def test_derivatives_hold_plain_text_and_tell_the_validator_of_their_tables(command, files):
    Path("d").mkdir()
    Path("d/.bidsignore").write_text("mine.txt")
    contrasts = ["-control + '+x'", "'+x' - control"]
    options = ["--rename=right=+x", *(f"--contrast={text}" for text in contrasts)]
    for _ in range(2):
        assert command("run", *files[:2], "--no-reports", "--derivatives=d", *options).status == 0
    for label, expected in (("contrasts", contrasts), ("channels", ["+x", "control", "left"])):
        table = pd.read_csv(f"d/group/group_desc-{label}_stats.tsv", sep="\t")
        assert set(table["Condition"]) == set(expected)
    patterns = Path("d/.bidsignore").read_text().splitlines()
    assert patterns[0] == "mine.txt" and len(set(patterns)) == len(patterns)
    shown = [path for path in Path("d").rglob("*.*") if "/." not in path.as_posix()]
    unknown = [path.name for path in shown if not any(map(path.match, patterns))]
    assert unknown == ["dataset_description.json"] and len(shown) > 20
