"""What must not be pooled, or counted twice, without a word."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import mne_kfa as kfa
from mne_kfa._group.formula import build_design
from mne_kfa._group.names import subject_of

THETA = np.random.default_rng(0).normal(size=(6, 20, 3))


@pytest.mark.parametrize(
    ("name", "subject"),
    [
        ("sub-01_task-tap_run-2", "sub-01"),
        ("Sub01_run1", "Sub01"),
        ("Sub01run1", "Sub01"),
        ("siteA_subject 3 day2", "siteA_subject 3"),
        ("P07-session2", "P07"),
        ("rest_day1_anna", "rest_anna"),
        ("subtraction_3", "subtraction_3"),
        ("run1", "run1"),
        ("2024-01-05_001", "2024-01-05_001"),
    ],
)
def test_subject_of(name, subject):
    assert subject_of(name) == subject


def test_one_persons_files_are_pointed_out(template, alike, tmp_path):
    paths = [tmp_path / f"sub-0{s}_run-{r}-hr.h5" for s, r in ((1, 1), (1, 2), (2, 1))]
    for fit, path in zip(alike(THETA), paths, strict=False):
        fit.save(path)
    with pytest.warns(RuntimeWarning, match=r"one person \(sub-01\).*subjects="):
        kfa.fit_group(paths)
    assert not kfa.fit_group(paths[1:]).notes
    (note,) = kfa.fit_group(paths, subjects=[1, 1, 2]).notes
    assert "averaged" in note and "within=" in note
    fits = alike(THETA[:3])
    for fit, name in zip(fits, "aab", strict=True):
        fit.info["subject_info"] = {"his_id": name}
    with pytest.warns(RuntimeWarning, match=r"one person \(a\)"):
        kfa.fit_group(fits)
    fits[0].info["subject_info"] = fits[1].info["subject_info"] = {"his_id": "default"}
    assert not kfa.fit_group(fits).notes


def test_codes_that_become_a_slope_are_pointed_out(alike):
    fits, codes = alike(THETA), {"group": [1, 2, 3] * 2}
    with pytest.warns(RuntimeWarning, match=r"1, 2, 3.*one slope.*C\(group\)"):
        kfa.fit_group(fits, covariates=codes)
    for options in (
        {"covariates": codes, "formula": "C(group)"},
        {"covariates": codes, "formula": "center(group)"},
        {"covariates": {"group": [0, 1] * 3, "age": [21, 34, 25, 28, 40, 31]}},
    ):
        assert "slope" not in " ".join(kfa.fit_group(fits, **options).notes)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("group + age", r"headed 'Age \(years\)'"),
        (None, "Only 2 of 6 .* 'remarks' is empty for 4"),
        ("group + remarks", "'remarks' is empty for 4"),
    ],
)
def test_refusals_name_the_column(formula, cause):
    table = pd.DataFrame({"group": [*"aaabbb"], "Age (years)": [21, 34, 25, 28, 40, 31]})
    with pytest.raises(ValueError, match=cause):
        build_design(formula, table.assign(remarks=["late", "tired", None, "", " ", None]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"within": [1, 2, 1, 2]}, "subjects="),
        ({"subjects": [1, 1, 2, 2], "within": [1, 2]}, "2 labels"),
        ({"subjects": [1, 1, 2, 2], "within": [1, 2, 1, np.nan]}, "missing label"),
    ],
)
def test_bad_sessions(alike, options, cause):
    with pytest.raises(ValueError, match=cause):
        kfa.fit_group(alike(THETA[:4]), **options)


def move(fit, change):
    """Apply a function to the pairs' ends, (10, 2, 3)."""
    ends = change(np.array([ch["loc"][3:9] for ch in fit.info["chs"][::2]]).reshape(-1, 2, 3))
    for channel, own in zip(fit.info["chs"], ends.repeat(2, axis=0), strict=True):
        channel["loc"][3:9] = own.ravel()


def test_other_heads_frames_and_units_are_one_montage(alike):
    rng, fits = np.random.default_rng(1), alike(THETA)
    for fit, scale in zip(fits, [1, 0.92, 1.1, 1000], strict=False):
        turn, error = Rotation.random(rng=rng).as_matrix(), rng.normal(0, 0.002, (10, 2, 3))
        move(fit, lambda ends, t=turn, e=error, s=scale: s * (ends + e + 0.05) @ t)
    move(fits[4], lambda ends: 0 * ends)
    fits[5].info.set_montage(None)
    group = kfa.fit_group(fits[::-1])
    assert set(group.to_dataframe()["n_subjects"]) == {6}
    group.plot_topo(show=False)  # from the first fit that has positions


@pytest.mark.parametrize(
    "change", [lambda ends: 1.4 * ends, lambda ends: ends[[0, 5, 1, 6, 2, 7, 3, 8, 4, 9]]]
)
def test_another_montage_is_refused(alike, change):
    fits = alike(THETA)
    move(fits[2], change)
    with pytest.raises(ValueError, match="montages of fit 0 and fit 2 differ"):
        kfa.fit_group(fits)


@pytest.mark.parametrize("odd", [0, 3])
def test_a_stray_pair_is_left_out_of_the_fit_that_differs(alike, odd):
    fits = alike(THETA)
    move(fits[odd], lambda ends: ends + 0.04 * (np.arange(10) == 1)[:, None, None])
    with pytest.warns(RuntimeWarning, match=f"S2_D1 of fit {odd}"):
        table = kfa.fit_group(fits).contrast("left")
    assert list(table["n_subjects"][:5]) == [6, 6, 5, 5, 6]
    assert table["theta"][2] == pytest.approx(1e-6 * np.delete(THETA[:, 2, 1], odd).mean())


@pytest.mark.filterwarnings("ignore:Montage name")
@pytest.mark.parametrize("frame", ["head", "ctf", "infant"])
def test_regions_by_anatomy(monkeypatch, tmp_path, frame):
    places = {"S1_D1": ("C3", "FC3"), "S2_D2": ("C4", "FC4"), "S3_D3": ("O1", "PO3")}
    names = [f"{pair} {kind}" for pair in places for kind in ("hbo", "hbr")]
    info = mne.create_info(names, 1.0, ["hbo", "hbr"] * 3)
    montage = mne.channels.make_standard_montage("colin27_1005", head_size=0.097)
    known = mne.create_info(montage.ch_names, 1.0, "eeg").set_montage(montage)
    for channel in info["chs"]:
        ends = [known["chs"][known.ch_names.index(n)] for n in places[channel["ch_name"][:5]]]
        x, y, z = np.transpose([end["loc"][:3] for end in ends]) * (0.6 if frame == "infant" else 1)
        channel["loc"][3:9] = np.transpose([y, -x, z] if frame == "ctf" else [x, y, z]).ravel()
        if frame == "ctf":
            channel["coord_frame"] = mne.io.constants.FIFF.FIFFV_MNE_COORD_CTF_HEAD
    rows = [("C3", "FC3", "motor", 0.6), ("C3", "FC3", "other", 0.1), ("FC4", "C4", "motor", 0.4)]
    sheet = pd.DataFrame(rows, columns=["Source", "Detector", "Landmark", "Specificity"])
    monkeypatch.setattr(pd, "read_excel", lambda *_, **__: sheet.assign(brainSens=0.1))
    (file := tmp_path / "10-10.xls").touch()
    with pytest.warns(RuntimeWarning, match="S3_D3"):
        assert kfa.fold_regions(info, fold_files=[file]) == {"motor": ["S1_D1", "S2_D2"]}
        assert kfa.fold_regions(info, atlas="Brodmann", specificity=50, fold_files=[file]) == {
            "motor (left)": ["S1_D1"]
        }
    with pytest.raises(ValueError, match="positions on a head"):
        kfa.fold_regions(mne.create_info(names, 1.0, ["hbo", "hbr"] * 3), fold_files=[file])
