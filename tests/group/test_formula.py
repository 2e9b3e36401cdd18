import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.formula.api import ols

from mne_kfa._group.covariates import read_covariates
from mne_kfa._group.formula import build_design

TABLE = pd.DataFrame({"group": list("abababab"), "age": [21, 35, 28, 44, 52, 30, 61, 25]})


@pytest.mark.parametrize(
    "formula",
    ["group * age", "0 + group", "C(group, Treatment('b')) + center(age)", "age + I(age ** 2)"],
)
def test_same_design_as_statsmodels(formula):
    design, peer = build_design(formula, TABLE)[0], ols(f"y ~ {formula}", TABLE.assign(y=0))
    assert design.terms == peer.exog_names
    assert_allclose(design.matrix * design.scales, peer.exog)


@pytest.mark.parametrize("name", ["age (years)", "a-b", "1/0", "exit()", "class", "C", "_kfa1_"])
@pytest.mark.parametrize("spelling", ["theta ~ group + {}", "group+`{}`", "group + Q('{}')", None])
def test_names_stay_text(name, spelling):
    table = TABLE.rename(columns={"age": name}).replace({"b": "exit()"})
    design = build_design(spelling and spelling.format(name), table)[0]
    assert design.terms == ["Intercept", "group[T.exit()]", name]
    assert_allclose(design.matrix[:, 2] * design.scales[2], TABLE["age"])


@pytest.mark.parametrize(
    "formula",
    ["weight", "print(age)", "age.mean()", "I(age[0])", "age +", "(age", "age)", "y ~ age", "0",
     "age + I(2 * age)", "C(age)", "log(age - 21)", "C(group, Treatment('c'))", "I('a')", "I(1)",
     "center(group)", "age age"],
)  # fmt: skip
def test_refused(formula):
    with pytest.raises(ValueError, match=r"formula|terms"):
        build_design(formula, TABLE)


@pytest.mark.parametrize(
    "table",
    [
        {"participant_id": [3, 1, 2], "age": [30, 10, 20]},
        {"ID": ["2", "1", "1"], "age": [20, 10, 10]},
        pd.DataFrame({"age": [20, 10]}, index=["2", "1"]),
        {"id": [1, 2], "Subject": [2, 1], "age": [20, 10]},
        {"age": {2: 20, 1: 10}},
    ],
)
def test_rows_are_matched_by_name(table):
    assert read_covariates(table, ["1", "2"], named=True).to_dict("list") == {"age": [10, 20]}


@pytest.mark.parametrize(
    ("table", "named", "cause"),
    [
        ({"age": [1, 2, 3]}, True, "whose each row"),
        ({"subject": [1], "age": [1]}, True, "no row for 2"),
        ({"subject": [1, 1, 2], "age": [1, 5, np.nan]}, True, "1 disagree about age"),
        ({"age": [1, 2], "sex": ["f"]}, False, "not a table"),
        ({"age": [1, 2, 3]}, False, "3 rows for 2 fits"),
        ({"subject": [1, 1], "age": [1, 1]}, False, "twice"),
    ],
)
def test_rows_that_cannot_be_matched(table, named, cause):
    with pytest.raises(ValueError, match=cause):
        read_covariates(table, ["1", "2"], named=named)


def test_labels_that_go_unused_are_pointed_out():
    with pytest.warns(RuntimeWarning, match="in the order of fits"):
        table = read_covariates({"subject": ["b", "a"], "age": [20, 10]}, ["0", "1"], named=False)
    assert table.to_dict("list") == {"age": [20, 10]}
