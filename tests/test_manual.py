"""Run the manual's Python blocks, each page from top to bottom, and the docstrings' examples.

A page gets only the names and files that its text takes as given. A block that cannot be run
follows the comment ``.. not run: <reason>``.
"""

import doctest
import inspect
import re
import tomllib
from functools import cache
from pathlib import Path
from textwrap import dedent

import mne
import numpy as np
import pandas as pd
import pytest
import studies
from inverse.sphere import sphere_model
from writers import NAMES, RATE, snirf_fields, write_snirf

import mne_kfa as kfa
from mne_kfa._cli.main import main

ROOT = Path(__file__).parents[1]
RST = re.compile(
    r"^(\.\. not run: .+\n\n)?\.\. code-block:: python\n((?:\n| +.*\n)+)", re.MULTILINE
)
MARKDOWN = re.compile(r"^()```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
ONSETS = np.arange(10.0, 160, 25)  # s, in the files

pytestmark = [
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # notes on such small recordings
    pytest.mark.filterwarnings("ignore:.*non-interactive"),
    pytest.mark.filterwarnings("ignore:The inplace keyword"),  # MNE-NIRS's use of pandas
]


def blocks(page):
    pattern = MARKDOWN if page.suffix == ".md" else RST
    return [dedent(code) for skip, code in pattern.findall(page.read_text("utf-8")) if not skip]


def examples(name):
    return [
        each.source
        for each in doctest.DocTestParser().get_examples(inspect.getdoc(getattr(kfa, name)))
        if not each.options.get(doctest.SKIP)
    ]


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("doc/*.rst")), *sorted(ROOT.glob("doc/methods/*"))]


@cache
def simulated(seed=0, n_trials=18):
    return kfa.simulate_recording(n_trials=n_trials, sfreq=3, seed=seed)[0]


def few_pairs(raw):
    """Keep two long pairs on each side, and the short ones."""
    keep = mne.preprocessing.nirs.short_channels(raw.info, 0.015)
    keep |= [name.split("_")[0] in ("S1", "S2", "S6", "S7") for name in raw.ch_names]
    return raw.copy().pick(np.flatnonzero(keep))


def labelled(raw, names):
    marks = raw.annotations
    labels = np.resize(names, len(marks))
    return few_pairs(raw).set_annotations(mne.Annotations(marks.onset, marks.duration, labels))


def write_recording(name, markers, seed=0):
    """Write intensity with an accelerometer, and markers that are named as devices name them."""
    rng, times = np.random.default_rng(seed), np.arange(0, 190, 1 / RATE)
    light = 1 + 0.01 * np.sin(7 * times) + 0.002 * rng.normal(size=(len(NAMES), times.size))
    changes = {"aux1/name": "ACCEL_X", "aux1/time": times}
    changes["aux1/dataTimeSeries"] = rng.normal(size=times.size)
    for k, (marker, onsets) in enumerate(markers.items(), 1):
        changes[f"stim{k}/name"] = marker
        changes[f"stim{k}/data"] = [[onset, 0, 1] for onset in onsets]
    write_snirf(Path(name), snirf_fields(light, times), changes)


def getting_started():
    write_recording("sub-01_run-1.snirf", {"1": ONSETS})
    for seed, stem in enumerate(["sub-01_run-2", "sub-02_run-1", "sub-03_run-1"], 1):
        write_recording(f"{stem}.snirf", {"tap": ONSETS}, seed)
        density = mne.preprocessing.nirs.optical_density(kfa.read_raw(f"{stem}.snirf", duration=5))
        kfa.fit_hr(mne.preprocessing.nirs.beer_lambert_law(density, 6.0)).save(f"{stem}-hr.h5")
    return {}


def from_a_file():
    write_recording("walk.snirf", {"3": ONSETS, "4": ONSETS + 10})
    return {"raw": kfa.read_raw("walk.snirf")}


def realtime():
    haemo = labelled(simulated(n_trials=24), ["low", "high"])
    chunks = np.array_split(haemo.get_data(), 4, axis=1)
    return {"haemo": haemo, "chunks": chunks, "a_trial_begins": True}


def balloon():
    import nibabel

    events = mne.Annotations(np.arange(10, 110, 25), 8, ["task", "rest"] * 2)
    raw = kfa.simulate_balloon(events, sfreq=0.5, seed=0)[0]
    volumes = np.broadcast_to(1000 * (1 + raw.get_data()[0]), (2, 2, 2, raw.n_times))
    atlas = np.arange(8, dtype=np.int16).reshape(2, 2, 2) // 4
    nibabel.Nifti1Image(volumes, np.eye(4)).to_filename("bold.nii.gz")
    nibabel.Nifti1Image(atlas, np.eye(4)).to_filename("atlas.nii.gz")
    table = {"onset": events.onset, "duration": 8, "trial_type": events.description}
    pd.DataFrame(table).to_csv("events.tsv", sep="\t")
    haemo = labelled(simulated(), ["task"]).crop(0, 100)
    haemo.drop_channels([name for name in haemo.ch_names if name[:3] in ("S2_", "S6_", "S7_")])
    return {"raw": raw, "other_raw": raw, "haemo": haemo}


def inverse():
    montage = mne.channels.make_standard_montage("biosemi16")
    info = mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)
    sphere = sphere_model()
    sources = mne.setup_volume_source_space(pos=45.0, sphere=sphere, exclude=5.0)
    forward = mne.make_forward_solution(info, None, sources, sphere)
    field = 1e-8 * np.outer(forward["sol"]["data"][:, 0], np.hanning(20))
    data = field + 0.3 * field.std() * np.random.default_rng(0).normal(size=(3, *field.shape))
    epochs = mne.EpochsArray(data, info)
    return {
        "evoked": epochs.average(),
        "epochs": epochs.set_eeg_reference(projection=True),
        "forward": forward,
        "noise_cov": mne.make_ad_hoc_cov(info),
    }


def group():
    names = ["left", "right", "Tapping/Left", "Tapping/Right", "2-back task", "1", "2"]
    names += ["0-back", "1-back", "2-back", "tap", "rest"]
    runs = [labelled(simulated(seed), ["left", "right", "A", "B"]) for seed in range(19)]
    new, *fits = (kfa.fit_hr(raw, tmax=14) for raw in runs)
    people = pd.DataFrame({"subject": [f"0{k}" for k in range(1, 7)], "age": range(20, 50, 5)})
    return {
        "haemo": runs[0],
        "fit": kfa.fit_hr(labelled(simulated(n_trials=48), names), tmax=14),
        "new": new,
        "paths": fits[:7],
        "people": people.assign(group=["control", "patient"] * 3),
        "session_paths": fits,
        "their_people": people["subject"].repeat(3).tolist(),
        "their_sessions": ["before", "after", "later"] * 6,
    }


def plots():
    fits = [kfa.fit_hr(few_pairs(simulated(seed)), tmax=14) for seed in range(4)]
    return {"group": kfa.fit_group(fits, covariates={"age": [20, 30, 45, 50]})}


GIVEN = {
    "plots": plots,
    "group": group,
    "getting_started": getting_started,
    "reading": from_a_file,
    "quality": from_a_file,
    "realtime": realtime,
    "balloon": balloon,
    "inverse": inverse,
}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.stem)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = GIVEN[page.stem]() if page.stem in GIVEN else {"haemo": few_pairs(simulated())}
    names = {"kfa": kfa, **given}
    for number, code in enumerate(blocks(page), 1):
        exec(compile(code, f"block {number} of {page.name}", "exec"), names)


@pytest.mark.parametrize("name", [n for n in kfa.__all__ if n[0] != "_" and examples(n)])
def test_an_example_runs(name):
    exec("".join(examples(name)), {"mne": mne, **{key: getattr(kfa, key) for key in kfa.__all__}})


def test_the_study_page_finds_a_planted_effect(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mne_kfa._report.findings.MOST_SHOWN", 0)  # drawing takes most of the time
    root = studies.write_study(Path("tapping"))
    next(root.rglob(f"{studies.RUINED}*.snirf")).unlink()  # someone missed a session
    text = (ROOT / "doc" / "study.rst").read_text("utf-8")
    _, regions, plan = re.findall(r"code-block:: (?:text|toml)\n((?:\n| +.*\n)+)", text)
    Path("regions.csv").write_text(dedent(regions).lstrip())
    Path("plan.toml").write_text(dedent(plan))
    assert main(["run", "--config", "plan.toml", "--no-reports"]) == 0

    hands, training = tomllib.loads(dedent(plan))["contrast"]
    table = pd.concat(pd.read_csv(f"results/group_{name}.csv") for name in ("regions", "mean"))
    rows = table.query("Chroma == 'hbo'").set_index(["Condition", "ch_name", "term"])
    expected = {
        (training, "LH", "group[T.patient]"): studies.GAIN,
        (training, "LH - RH", "group[T.patient]"): studies.GAIN,
        (training, "LH", "Intercept"): 0,
        (hands, "LH", "mean"): studies.SIZE + studies.GAIN / 4,
    }
    found = rows.loc[list(expected), ["theta", "se", "t", "df", "p_fdr", "n_subjects"]]
    assert found.notna().all(axis=None)
    np.testing.assert_allclose(found["theta"], list(expected.values()), atol=0.2 * studies.GAIN)


def test_every_python_block_is_found():
    for page in PAGES:
        text = page.read_text("utf-8")
        marked = len(re.findall("code-block:: py|```py", text)) - text.count(".. not run: ")
        assert len(blocks(page)) == marked, page.name
