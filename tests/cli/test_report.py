"""The parts of a report, apart from the command."""

import re

import mne
import numpy as np
import pandas as pd
import pytest
from scene import task
from studies import on_head

import mne_kfa as kfa
from mne_kfa._report.figures.drawing import WIDTH, Drawing
from mne_kfa._report.figures.maps import ProbeMap
from mne_kfa._report.verdict import summarise


@pytest.fixture(scope="module")
def fitted():
    raw = task(seconds=200)
    return kfa.fit_hr(raw), raw


@pytest.mark.parametrize(
    ("n_poor", "changes", "verdict", "distrusted"),
    [
        (2, {}, "good", False),
        (3, {}, "fair", False),
        (6, {}, "poor", True),
        (6, {"bad": np.arange(10) < 6}, "poor", False),
        (6, {"separation": np.where(np.arange(10) < 6, 0.06, 0.03)}, "good", False),
        (0, {"sci": np.nan}, "unknown", False),
    ],
)
def test_verdicts(fitted, n_poor, changes, verdict, distrusted):
    quality = pd.DataFrame({"verdict": np.where(np.arange(10) < n_poor, "poor", "good")})
    usual = {"pair": "S1_D1", "sci": 0.9, "separation": 0.03, "motion": 0.0, "bad": False}
    summary = summarise(*fitted, quality.assign(**usual | changes), [], max_separation=45)
    assert (summary.verdict, "Distrust" in summary.reason) == (verdict, distrusted)


@pytest.mark.parametrize("side", [3, 11])
def test_marks_lie_on_their_pairs_however_dense_the_probe(side):
    angles = np.mgrid[-0.9 : -0.5 : side * 1j, 0.1 : 0.5 : side * 1j].reshape(2, -1).T
    info = mne.create_info([f"S{k}_D{k} hbo" for k in range(len(angles))], 1.0, "hbo")
    for channel, (across, forward) in zip(info["chs"], angles, strict=True):
        channel["loc"][3:9] = np.ravel([on_head(across, forward + d) for d in (-0.01, 0.01)])
    probe = ProbeMap(info)
    probe.draw(drawing := Drawing(probe.height(WIDTH)), 0, 0, WIDTH, {})
    marks = np.array(re.findall(r'cx="(.*?)" cy="(.*?)" r="(.*?)"', drawing.svg()), float)
    lines = np.array(
        re.findall(r'"(\S+),(\S+) (\S+),(\S+) " fill="none" stroke="#bbb', drawing.svg()), float
    )
    shifts = np.linalg.norm(marks[:, :2] - (lines[:, :2] + lines[:, 2:]) / 2, axis=1)
    assert (shifts < marks[:, 2]).all() and marks[:, 2].min() > 9
    assert np.corrcoef(marks[:, 0], angles[:, 0])[0, 1] > 0.9  # left is left
    assert np.corrcoef(marks[:, 1], angles[:, 1])[0, 1] < -0.9  # and the front is up
