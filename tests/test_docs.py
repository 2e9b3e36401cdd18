import csv
import inspect
import re
from pathlib import Path

import pytest

import mne_kfa as kfa

DOC = Path(__file__).parents[1] / "doc"
PUBLIC = sorted(set(kfa.__all__) - {"__version__"})


def test_the_api_page_lists_every_public_name_once():
    listed = re.findall(r"^   (\w+)$", (DOC / "api.rst").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == PUBLIC


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_and_their_members_have_docstrings(name):
    public = getattr(kfa, name)
    # A dataclass without a docstring is given its signature as one.
    assert public.__doc__ and not public.__doc__.startswith(f"{name}(")
    if inspect.isclass(public):
        members = inspect.getmembers(public, lambda m: callable(m) or isinstance(m, property))
        assert not [key for key, member in members if key[0] != "_" and not inspect.getdoc(member)]


def read_table(name):
    with (DOC / "figures" / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_every_measured_table_is_shown_once_and_none_is_typed():
    text = "".join(path.read_text("utf-8") for path in DOC.glob("figures/*.rst"))
    shown = re.findall(r":file: (\S+)", text)
    assert sorted(shown) == sorted(path.name for path in DOC.glob("figures/*.csv"))
    assert len(re.findall("-table::", text)) == len(shown)


@pytest.mark.parametrize("name", sorted(path.stem for path in DOC.glob("figures/*.csv")))
def test_each_row_has_a_cell_for_each_heading(name):
    header, *rows = read_table(name)
    assert rows and {len(row) for row in rows} == {len(header)}


def test_the_readme_repeats_the_measured_figures():
    lines = (DOC.parent / "README.md").read_text("utf-8").replace("`", "").splitlines()
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]
    quoted = [row for row in rows if re.search(r"\d / \d", "|".join(row[1:]))]
    planted = [row[1:4] for row in read_table("accuracy_planted") if row[0] == "Canonical"]
    real = [[row[0], row[1], row[3]] for row in read_table("accuracy_real")]
    whole = (
        read_table("imagery_agreement") + read_table("kalman_steps") + read_table("accuracy_null")
    )
    assert quoted and all(row in planted + real + whole for row in quoted)
