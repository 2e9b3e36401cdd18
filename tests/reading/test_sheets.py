import numpy as np
import pandas as pd
import pytest

from mne_kfa._cli.export import write_table
from mne_kfa._reading.covariates import read_covariate_table
from mne_kfa._reading.events import read_event_table

CLEAN = "onset,duration,condition\n10.5,5,left\n40.25,2.5,déjà vu\n1250,0,left\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN.encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": GERMAN.encode(),
    "thousands": GERMAN.replace("1250", "1.250").encode(),
    "sep line": ("sep=;\n" + GERMAN).encode(),
    "quoted commas": CLEAN.replace("10.5", '"10,5"')
    .replace("40.25", '"40,25"')
    .replace("2.5", '"2,5"')
    .encode(),
    "header": CLEAN.replace("onset,duration,condition", " Onset (s),DURATION,Trial type").encode(),
    "title and gaps": ("Event onset list,,\n\n" + CLEAN.replace("\n", "\n,,\n")).encode(),
    "milliseconds": "condition,onset_ms,duration_s\nleft,10500,5\ndéjà vu,40250,2.5\n"
    "left,1250000,0".encode(),
}
NOTED = {
    "Western European: déjà": CLEAN.encode("cp1252"),
    "without an onset or a condition: line 5, 6": (CLEAN + "n/a,1,left\n7,1,n/a\n").encode(),
}
REFUSED = {
    "decimals or a thousands": b"onset\tduration\tcondition\n1,250\t5\ta\n",
    "line 3: onset '1.250' could": b"onset;duration;condition\n990;5;a\n1.250;5;a\n",
    "line 2: 4 cells": b"onset,duration,condition\n10,5,5,a\n",
    "line 3: onset '0:40'": CLEAN.replace("40.25", "0:40").encode(),
    "line 3: onset '40,25'": GERMAN.replace("10,5", "10.5").encode(),
    "negative": CLEAN.replace("2.5", "-2").encode(),
    "no duration column": b"onset,condition\n1,a\n",
    "no header row": b"10,5,left\n",
    "no rows": b"onset,duration,condition\n",
    "two columns named onset": b"onset,Onset,duration,condition\n1,2,3,a\n",
    "onset in samples": b"onset (samples),duration,condition\n1,2,a\n",
    "durations without a unit": b"onset (ms),duration,condition\n1000,200,a\n",
    "more than one subject": b"subject,onset,duration,condition\n1,1,2,a\n2,1,2,a\n",
    "quotation mark": CLEAN.replace("5,left", '5,"left').encode(),
    "encoding=": CLEAN.replace("déjà vu", "справа").encode("cp1251"),
    "workbook": b"PK\x03\x04",
}


@pytest.fixture
def table(tmp_path):
    def write(content):
        (tmp_path / "table.csv").write_bytes(content)
        return tmp_path / "table.csv"

    return write


def assert_clean(events):
    np.testing.assert_allclose(events.onset, [10.5, 40.25, 1250])
    assert events.duration.tolist() == [5, 2.5, 0]
    assert events.description.tolist() == ["left", "déjà vu", "left"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_events_as_people_save_them(table, form):
    assert_clean(read_event_table(table(SAME[form])))


@pytest.mark.parametrize("note", NOTED)
def test_what_is_assumed_or_skipped_is_noted(table, note):
    with pytest.warns(RuntimeWarning, match=note):
        assert_clean(read_event_table(table(NOTED[note])))


@pytest.mark.parametrize("cause", REFUSED)
def test_ambiguous_events_are_refused(table, cause):
    with pytest.raises(ValueError, match=cause):
        read_event_table(table(REFUSED[cause]))


def test_a_named_code_page(table):
    assert read_event_table(table(REFUSED["encoding="]), "cp1251").description[1] == "справа"


def test_a_missing_duration_is_its_conditions_usual_one(table):
    with pytest.warns(RuntimeWarning, match="no duration"):
        events = read_event_table(table(b"onset,duration,condition\n1,8,a\n2,n/a,a\n3,,b\n"))
    assert events.duration.tolist() == [8, 8, 0]


def test_a_further_column_that_could_mean_two_things_is_left_out(table):
    path = table(b"onset;duration (msec);condition;rt;load\n1;500;a;850;2\n9;500;a;1.250;3\n")
    with pytest.warns(RuntimeWarning, match="Left out the column rt.*line 3"):
        events = read_event_table(path)
    assert events.extras == [{"load": 2}, {"load": 3}] and events.duration.tolist() == [0.5, 0.5]


def test_covariates_are_matched_by_subject(table):
    text = "Study\nID;AGE;Group;Remarks\n2;31,5;patient;7\n\n1;n/a;control;late\n3;1;x;\n"
    found = read_covariate_table(table(text.encode("utf-16")), ["sub-01", "sub-02"], "age + group")
    assert list(found) == ["age", "group"]
    np.testing.assert_array_equal(found["age"], [np.nan, 31.5])
    assert found["group"].tolist() == ["control", "patient"]


def test_a_second_column_of_labels_is_not_a_covariate(table):
    found = read_covariate_table(table(b"ID,Subject,age\n2,1,20\n1,2,30\n"), ["1", "2"], None)
    assert found.to_dict() == {"age": {"1": 20, "2": 30}}


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,20\nb,21 years", "line 3: age '21 years' is text among numbers"),
        ("a,old\nb,Old", "also written 'old'"),
        ("a,old\nb,old\u200b", "also written 'old'"),
        ("a,20", "no row for b"),
        ("a,20\nb,21\na,22", "line 4.*differs"),
    ],
)
def test_ambiguous_covariates_are_refused(table, rows, cause):
    with pytest.raises(ValueError, match=cause):
        read_covariate_table(table(f"subject,age\n{rows}".encode()), ["a", "b"], None)


def test_text_is_never_a_formula(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", " =a", "-1", "a=b"]
    write_table(pd.DataFrame({"name": names, "theta": -1e-7}), tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv")
    assert written["name"].tolist() == [f"'{name}" for name in names[:5]] + names[5:]
    assert (written["theta"] == -1e-7).all()
