"""Studies as labs keep them: which files are recordings, and whose."""

import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from writers import write_hitachi

import mne_kfa as kfa
from mne_kfa._cli.config import gather_options
from mne_kfa._cli.options import build_parser
from mne_kfa._cli.sources import select

OUT = Path("mne-kfa-results")
pytestmark = pytest.mark.filterwarnings("ignore:By their names")


@pytest.fixture
def lay_out(tmp_path):
    """Make empty files in a folder whose own name looks like a wildcard."""

    def make(layout):
        root = tmp_path / "study [1]"
        paths = [root / (name if "." in name else f"{name}.snirf") for name in layout.split()]
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
        return root, paths

    return make


def find(inputs, subjects=None):
    words = [*map(str, inputs), *(["--subjects", ",".join(subjects)] if subjects else [])]
    return select(gather_options(build_parser().parse_args(["run", *words])))[0]


def people(inputs, subjects=None):
    return " ".join(source.subject for source in find(inputs, subjects))


@pytest.mark.parametrize(
    ("layout", "expected"),
    [
        ("subj1/tap_0819 subj1/tap_0821 subj2/0904_tap", "subj1 subj1 subj2"),
        ("s1/neuro_run01 s1/neuro_run02 s2/neuro_run06", "s1 s1 s2"),
        ("P01/left P01/right P02/left P02/right", "P01 P01 P02 P02"),
        ("anna/run1 anna/run2 ben/run1", "anna anna ben"),
        ("anna/tap_run1 anna/tap_run2 ben/tap_run3", "anna anna ben"),
        ("anna/day1/tap anna/day2/tap ben/day1/tap", "anna anna ben"),
        ("sub-1/post/sub-1 sub-1/pre/sub-1 sub-2/pre/sub-2", "sub-1 sub-1 sub-2"),
        ("ses-1/sub-1 ses-1/sub-2 ses-2/sub-1", "sub-1 sub-2 sub-1"),
        ("S1/sub-1 S1/sub-2 S2/sub-3", "sub-1 sub-2 sub-3"),
        ("old/P1 old/P2 young/P3", "P1 P2 P3"),
        ("old/P1/a old/P1/b old/P2/a young/P3/a", "P1 P1 P2 P3"),
        ("controls/anna controls/ben patients/cem", "anna ben cem"),
        ("pilot/a subj1/a subj1/b", "pilot subj1 subj1"),
        ("Probe1_run01 Probe1_run02 Probe2_run01", "Probe1 Probe1 Probe2"),
        ("sub-दान_run-1 sub-दिन_run-1 sub-दिन_run-2", "sub-दान sub-दिन sub-दिन"),
    ],
)
def test_people_come_from_folders_and_names(lay_out, layout, expected):
    root, paths = lay_out(layout)
    assert people([root]) == people(paths) == people([root / "**" / "*.snirf"]) == expected


@pytest.mark.parametrize(
    ("layout", "rule", "expected"),
    [
        ("anna/left anna/right ben/left", "folders", "anna anna ben"),
        ("anna/post/a anna/pre/a ben/pre/a", "folders", "anna anna ben"),
        ("post/anna pre/anna pre/ben", "names", "anna anna ben"),
        ("day1/anna day2/anna day2/ben", "names", "anna anna ben"),
        ("d1/anna_run1 d2/anna_run2 d3/ben_run1", "names", "anna anna ben"),
        ("sub-1/sub-1 sub-1/sub-2 sub-2/sub-2_b", "a,b,b", "a b b"),
    ],
)
def test_what_could_be_either_is_asked(lay_out, layout, rule, expected):
    root, paths = lay_out(layout)
    for inputs in ([root], paths):
        with pytest.raises(ValueError, match=r"do not tell.*--subjects"):
            find(inputs)
        assert people(inputs, rule.split(",")) == expected


@pytest.mark.parametrize(
    "layout", ["pre/sub-1 post/sub-1", "pre/P1/a post/P1/a", "P1_left P1_right", "day1/a day2/a"]
)
def test_a_folder_in_which_one_person_may_count_twice_is_refused(lay_out, layout):
    with pytest.raises(ValueError, match="--subjects"):
        find([lay_out(layout)[0]])


def test_listed_files_with_names_of_their_own_are_not_their_days(lay_out):
    assert people(lay_out("day1/anna day2/ben day2/cleo")[1]) == "anna ben cleo"


def test_a_study_file_that_names_every_subject_leaves_nothing_to_ask(lay_out):
    root, _ = lay_out("x/a x/b y/c")
    sections = "".join(f"recordings.{name}.subject = {k // 2}\n" for k, name in enumerate("abc"))
    (root / "plan.toml").write_text(f'inputs = "*/*.snirf"\n{sections}')
    assert people(["--config", root / "plan.toml"]) == "0 0 1"


def test_one_persons_folder_and_the_sessions_in_it(lay_out):
    root, _ = lay_out("subj1/ses-post/a subj1/ses-pre/b")
    sources = find([root / "subj1"])
    assert [(s.subject, s.label(["session"])) for s in sources] == [
        ("subj1", "post"),
        ("subj1", "pre"),
    ]


def test_each_recording_is_found_once(lay_out):
    root, _ = lay_out(
        "s1/a s1/a.nirs s1/._a.snirf s1/events.csv s2/b.nirs s3/c/c.wl1 s3/c/c.snirf s4/d-epo.fif "
        "s4/d_raw.fif derivatives/homer/s1/a out/a_cleaned_raw.fif groupResults.mat"
    )
    for probe in (1, 2):
        write_hitachi(root / "s4" / f"e_Probe{probe}.csv", probe=probe)
    with pytest.warns(RuntimeWarning, match="the SNIRF file was read"):
        sources = find([root])
    names = ["a.snirf", "b.nirs", "c", "d_raw.fif", "e_Probe1.csv"]
    assert [source.path.name for source in sources] == names and len(sources[-1].probes) == 1
    with pytest.raises(ValueError, match="Nothing matches"):
        find([root / "*" / "*.edf"])


def test_names_in_any_script_stay_apart_and_have_one_spelling():
    names = ["दिन", "दान", "กิน", "กัน", "Zoë"]
    for name in names:
        [source] = find([Path("/data", unicodedata.normalize("NFD", name) + ".snirf")])
        assert source.name == name


def test_six_runs_in_three_folders_are_three_people(command, simulate, save):
    Path("study").mkdir()
    raws, subjects = [simulate(seed) for seed in range(6)], [f"subj{k // 2}" for k in range(6)]
    for k, (raw, subject) in enumerate(zip(raws, subjects, strict=True)):
        save(raw, f"study/{subject}/tapping_{20 + k}")
    expected = kfa.fit_group(map(kfa.fit_hr, raws), subjects=subjects).to_dataframe()
    for given in ("study", "study/*/*.fif"):
        result = command("run", given, "--no-reports")
        assert result.status == 0 and "6 recordings of 3 subjects" in result.out
        files = (Path(f"study/subj1/tapping_{k}_raw.fif") for k in (22, 23))
        assert f"  subj1: {', '.join(map(str, files))}\n" in result.out
        written = pd.read_csv(OUT / "group_table.csv")
        np.testing.assert_allclose(written[["theta", "se"]], expected[["theta", "se"]], rtol=1e-6)
