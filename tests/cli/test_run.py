import re
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from mne.preprocessing import nirs

import mne_kfa as kfa

OUT = Path("mne-kfa-results")


def assert_table_is(fit, name="rec"):
    written = pd.read_csv(OUT / f"{name}_table.csv", dtype={"Condition": str})
    expected = fit.to_dataframe()
    assert written["Condition"].tolist() == expected["Condition"].tolist()
    np.testing.assert_allclose(written["t"], expected["t"], atol=1e-3)
    np.testing.assert_allclose(written["se"], expected["se"], rtol=1e-3)


def test_help_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mne_kfa", "run", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--ppf" in result.stdout
    assert not re.search(r"\| +(numpy|mne)$", result.stderr, re.MULTILINE)


def test_demo_beats_averaging_and_its_report_is_self_contained(command):
    result = command("demo")
    ours, averaging = np.array(re.findall(r"([\d.]+) % +([\d.]+) %", result.out), float)
    assert result.status == 0 and (ours < averaging / 3).all()
    html = (OUT / "demo_report.html").read_text(encoding="utf-8")
    assert html.count('class="figure-img') == len(list(OUT.glob("demo_figures/*.svg"))) == 11
    assert not re.search(r"<(script|link|img)[^>]*(src|href)=\"(?!data:)", html)


def test_intensity_gives_what_the_library_gives(command, shine, save):
    light = shine()
    options = "--ppf 5,4 --tmin -2 --tmax 15 --conditions left,right --no-reports"
    assert command("run", save(light), *options.split()).status == 0
    haemo = nirs.beer_lambert_law(nirs.optical_density(light), ppf=(5, 4))
    assert_table_is(kfa.fit_hr(haemo, tmin=-2, tmax=15, event_id=["left", "right"]))
    assert kfa.read_hr(OUT / "rec-hr.h5").times[[0, -1]].tolist() == [-2, 15]


def test_impossible_intensities_are_missing_and_spread_nowhere(command, shine, save):
    light = shine()
    light[0, 100:104] = [np.nan, 0, -1, np.inf]
    assert "S1_D1" in command("run", save(light), "--cleaned", "fif", "--no-reports").err
    cleaned = mne.io.read_raw(OUT / "rec_cleaned_raw.fif").get_data()
    assert np.argwhere(np.isnan(cleaned)).tolist() == [
        [row, sample] for row in (0, 1) for sample in range(100, 104)
    ]


@pytest.mark.parametrize(
    ("factor", "remedy"), [(0.1, "--scale-positions 10"), (np.nan, "--distance 30")]
)
def test_wrong_positions_never_give_wrong_concentrations(command, shine, save, factor, remedy):
    light = shine().pick(range(4))
    expected = kfa.fit_hr(nirs.beer_lambert_law(nirs.optical_density(light), 6.0), short=[])
    for channel in light.info["chs"]:
        channel["loc"][:9] *= factor
    arguments = ["run", save(light), "--short", "none", "--no-reports"]
    assert remedy.split()[0] in command(*arguments).err and not OUT.exists()
    assert command(*arguments, *remedy.split()).status == 0
    assert_table_is(expected)


@pytest.mark.parametrize("kind", ["fif", "snirf"])
def test_the_cleaned_recording_reads_back_with_its_events(command, simulate, save, kind):
    raw = simulate().crop(10)
    for channel in raw.info["chs"]:
        channel["loc"][9] = np.nan  # no wavelength, as after mne.create_info
    assert command("run", save(raw), "--cleaned", kind, "--no-reports").status == 0
    cleaned = mne.io.read_raw(*OUT.glob("rec_cleaned*"))
    expected = kfa.regress_physiology(raw)
    np.testing.assert_allclose(cleaned.get_data(raw.ch_names), expected.get_data(), atol=1e-10)
    onsets = [one.annotations.onset - one.first_time for one in (cleaned, raw)]
    np.testing.assert_allclose(*onsets, atol=1e-3)


@pytest.mark.filterwarnings("ignore:Not every trial")
def test_an_events_table_counts_from_the_first_sample_and_keeps_bad_spans(command, simulate, save):
    raw = simulate().crop(10)
    marks = raw.annotations.copy()
    columns = {"onset": marks.onset - 10, "duration": marks.duration}
    pd.DataFrame(columns | {"condition": marks.description.tolist()}).to_csv("rec.csv")
    raw.annotations.append(100, 20, "BAD_motion")
    expected = kfa.fit_hr(raw)
    raw.annotations.rename({"left": "stale"})
    assert command("run", save(raw), "--events", "{name}.csv", "--no-reports").status == 0
    assert_table_is(expected)


def test_a_stim_channel_and_an_auxiliary_one(command, simulate, save):
    raw = simulate().crop(10)
    events = mne.events_from_annotations(raw)[0]
    extra = np.zeros((2, raw.n_times))
    extra[0, events[:, 0] - raw.first_samp] = events[:, 2]
    extra[1] = np.random.default_rng(0).normal(size=raw.n_times)
    info = mne.create_info(["STI", "pulse"], 2.0, ["stim", "misc"])
    raw.set_annotations(None).add_channels([mne.io.RawArray(extra, info)], force_update_info=True)
    assert "stim channel STI" in command("run", save(raw), "--aux", "pulse", "--no-reports").err
    assert_table_is(kfa.fit_hr(raw, events=events, aux="pulse"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--short S9_D9", "--short names S9_D9"),
        ("--aux pulse", "--aux names pulse"),
        ("--conditions tap", "--conditions names tap.*control, left, right"),
        ("--stim STI", "--stim names STI"),
        ("--tmax 500", "lower --tmax"),
        ("--tmin 3", "--tmin .* at most 0"),
        ("--short none --cleaned fif", "--short NAMES.*--short common.*leave out --cleaned"),
        ("--events absent.csv", "absent.csv"),
        ("--events late.csv", "outside the recording"),
        ("--formula age", "two subjects"),
        ("--min-trials 3", "--min-trials chooses a group's"),
        ("--region-weights precision", "Add --regions"),
        ("--out late.csv", "--out must be a folder"),
    ],
)
def test_a_refusal_names_options_and_leaves_nothing(command, simulate, save, options, cause):
    Path("late.csv").write_text("onset,duration,condition\n30000,0,tap\n")
    result = command("run", save(simulate()), *options.split())
    assert result.status == 1 and re.search(cause, result.err), result.err
    assert not re.search(r"\w=", result.err) and not OUT.exists()


def test_the_fits_remedies_need_no_python(command, simulate, save):
    raw = simulate()
    raw[:, :] = mne.filter.filter_data(raw.get_data(), 2.0, None, 0.2, h_trans_bandwidth=0.05)
    note = command("run", save(raw), "--no-reports").err
    assert "Fit the unfiltered data." in note and "raw.filter" not in note
    left = raw.annotations[raw.annotations.description == "left"]
    raw.annotations.append(left.onset, left.duration, ["twin"] * len(left))
    assert "Leave one out with --conditions." in command("run", save(raw), "--no-reports").err


@pytest.mark.parametrize("name", ["a.snirf", "a.fif", "a.csv", "a.docx"])
def test_unreadable_files(command, name):
    Path(name).write_text("not a recording")
    result = command("run", name)
    assert result.status == 1 and f"Cannot read {name}" in result.err and not OUT.exists()


def test_a_failure_while_writing_leaves_nothing(command, simulate, save, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("mne_kfa._cli.analysis.write_table", full_disk)
    result = command("run", save(simulate()), "--no-reports")
    assert result.status == 1 and "No space left" in result.err and not OUT.exists()


def test_only_the_commands_own_files_are_replaced(command, simulate, save):
    arguments, table = ["run", save(simulate()), "--no-reports"], OUT / "rec_table.csv"
    OUT.mkdir()
    table.write_text("mine")
    assert "--overwrite" in command(*arguments).err and table.read_text() == "mine"
    assert "wrote" in command(*arguments, "--overwrite", "--cleaned", "fif").out
    assert "wrote" in command(*arguments, "--tmax", 15).out
    assert not list(OUT.glob("*.fif"))  # it belonged to the earlier options
    other = command("run", save(simulate(1), "other/rec"), "--no-reports")
    assert other.status == 1 and "another recording" in other.err
    table.write_text("edited")
    assert "up to date" in command(*arguments, "--tmax", 15).out
    assert command(*arguments).status == 1 and table.read_text() == "edited"


@pytest.mark.parametrize(
    ("name", "refusal", "remedy"),
    [
        ("vendors/nirsport2_poor_contact.snirf", "too short", None),
        ("vendors/hitachi_no_positions.csv", "--distance", "--distance 30 --short none"),
        ("vendors/wrong_length_unit.snirf", "--scale-positions", "--scale-positions 10"),
        ("vendors/no_shorts_event_related.snirf", None, ""),
        ("vendors/tapping_sub1_run2.snirf", None, ""),
    ],
)
def test_real_files(command, data_folder, name, refusal, remedy):
    arguments = ["run", data_folder / name, "--no-reports"]
    if refusal:
        result = command(*arguments)
        assert result.status == 1 and refusal in result.err and not OUT.exists()
    if remedy is not None:
        assert command(*arguments, *remedy.split()).status == 0
        amplitudes = pd.read_csv(*OUT.glob("*_table.csv"))["theta"]
        assert np.isfinite(amplitudes).all() and 1e-8 < amplitudes.abs().max() < 1e-4
