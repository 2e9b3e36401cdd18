"""The study file, and the tables that it names."""

from pathlib import Path

import pytest

from mne_kfa._cli.config import gather_options, read_config, spell_config
from mne_kfa._cli.options import OPTIONS, build_parser
from mne_kfa._reading.covariates import read_covariate_table
from mne_kfa._reading.regions import read_region_table

EVERYTHING = """a.fif b.fif --out o --cleaned fif --no-reports --figures pdf --derivatives d
--ppf 6,5 --distance 30 --scale-positions 0.1 --blocks w=3:4 --rename 1=a,b --duration 0
--duration w=2.5 --bads poor,S1_D1 --min-sci 0 --max-separation 45 --tmin -2 --tmax 30
--events {name}.csv --conditions a,b --short none --aux x --no-pulse
--encoding cp1250 --shape spm --person 2 --keep a>1 --no-reject --continuous x --min-trials 3
--modulators time --contrast=-a+"é\\ --contrast a --f-test a;b --cluster-test a --regions r.csv
--region-weights precision
--between x-y --window=-1,4 --measure latency
--chroma hbt --correction fdr --n-permutations 99 --seed 3 --task t
--session 01 --acquisition q --subjects 01,02 --participant-label 01 02 --exclude 02
--within run --covariates c.csv --formula age"""


def options(*words):
    return vars(gather_options(build_parser().parse_args(["run", *map(str, words)])))


def write(path, text, encoding="utf-8"):
    path.write_text(text, encoding)
    return path


def test_every_option_comes_back_from_the_written_file(tmp_path):
    typed = options(*EVERYTHING.split())
    assert {name for name in OPTIONS if typed[name] is None} == {
        "overwrite",
        "debug",
        "stim",
        "scheduler",
    }
    path = write(tmp_path / "study.toml", spell_config(typed), "utf-16")
    assert options("--config", path) == typed | {"config": path}


def test_paths_count_from_the_file_and_typed_options_come_first(tmp_path):
    text = 'inputs = "bids"\nmin_sci = 0.4\nevents = "e.csv"\nexclude = [3]\n[rename]\n1 = "left"\n'
    path = write(tmp_path / "study.toml", text)
    found = options("--config", path, "--stim", "STI", "--min-sci", 0)
    assert found["inputs"] == [tmp_path / "bids"] and found["rename"] == {"1": "left"}
    assert (found["events"], found["stim"], found["min_sci"]) == (None, "STI", 0)
    with pytest.warns(RuntimeWarning, match=r'replaces the study file\'s exclude = \["3"\]'):
        assert options("--config", path, "--exclude", 4)["exclude"] == ["4"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('contrasts = ["a"]', "no option 'contrasts'. Did you mean 'contrast'"),
        ('[recording.a]\nbads = "x"', "Did you mean 'recordings'"),
        ('[recordings.a]\nbad = "x"', "under a: there is no option 'bad'. Did you mean 'bads'"),
        ('[recordings.a]\nshape = "spm"', "shape is for the whole study"),
        ("recordings = 3", "head each recording's options"),
        ("min-sci = 0.1\nmin_sci = 0.2", "given twice"),
        ("min-sci = 7", "min-sci must be a number from -1 to 1"),
        ("tmax = [20, 30]", "tmax must be text in quotes or a number"),
        ('no-reports = "false"', "must be true or false"),
        ("window = [12, 4]", "a later stop"),
        ('events = "e.csv"\nstim = "STI"', "not allowed with"),
        (r'out = "C:\temp"', "out has a backslash"),
        ("ppf = 6,5", "not valid TOML.*line 1"),
    ],
)
def test_a_mistake_in_the_file_names_its_key(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_config(write(tmp_path / "study.toml", text))


def test_pasted_spaces_and_line_ends_mean_the_usual_ones(tmp_path):
    path = tmp_path / "study.toml"
    path.write_bytes('inputs\xa0= "a"\rrename = "1=left\xa0hand"\r'.encode())
    assert read_config(path)["rename"] == {"1": "left hand"}
    typed = options("a", "--conditions", "left\xa0hand")  # as a recording may have it
    assert read_config(write(path, spell_config(typed)))["conditions"] == ["left\xa0hand"]


def test_a_region_table_as_people_type_it(tmp_path):
    text = "Motor regions\nPair;Region\ns1-d1;Left M1\nS1_D10, S2_D1;Left M1\nS1_D1;01\nS9_D9;n/a\n"
    with pytest.warns(RuntimeWarning, match="without a region: line 6"):
        regions = read_region_table(write(tmp_path / "r.csv", text))
    assert regions == {"Left M1": ["S1_D1", "S1_D10", "S2_D1"], "01": ["S1_D1"]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("region,pair\na,S1_D1\n,S2_D1", "line 3: pair 'S2_D1' has no region"),
        ("region,pair\na,", "line 2: region 'a' has no pair"),
        ("region,pair\nLeft,S1_D1\nleft,S2_D1", "also written 'Left'"),
        ("region,pair\na\0,S1_D1\na,S2_D1", "control character"),
        ("region,source\na,1", "needs the columns region and pair"),
    ],
)
def test_a_doubtful_region_table_is_refused(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_region_table(write(tmp_path / "r.csv", text))


@pytest.mark.parametrize(
    ("header", "formula", "expected"),
    [
        ("Age (years),Score", "age", {"age": [2]}),
        ("Age (years),Age (months)", "`age (months)`", {"age (months)": [24]}),
        ("Age,Age (months)", "Age (months)", {"Age (months)": [24]}),
        ("Age（years）,Score", "age", {"age": [2]}),
        ("Age (years),Age", "age", {"age": [24]}),
    ],
)
def test_a_formula_may_leave_out_a_headings_unit(tmp_path, header, formula, expected):
    path = write(Path(tmp_path, "c.csv"), f"subject,{header}\na,2,24\n")
    assert read_covariate_table(path, ["a"], formula).to_dict("list") == expected
