"""A study's prior for one person, against planted responses."""

import pickle
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.stats import gamma

import mne_kfa as kfa
from mne_kfa._group import prior
from mne_kfa._group.membership import design_row

PAIRS = [f"S{i}_D1" for i in range(1, 5)]


def person(seed, gain=1.0, peak=6.0, picks=PAIRS[:2], pairs=PAIRS, plant=(), sd=1, **options):
    """Return a fit of autoregressive noise with a planted response, and the true curves."""
    rng, names = np.random.default_rng(seed), [f"{p} {x}" for p in pairs for x in ("hbo", "hbr")]
    noise = lfilter([1], [1, -0.8], rng.normal(size=(len(names), 600)))
    noise *= sd * np.tile([1.2e-7, 5e-8], len(pairs))[:, None]
    raw = mne.io.RawArray(noise, mne.create_info(names, 2.0, ["hbo", "hbr"] * len(pairs)))
    peak, size = peak + rng.normal(0, 0.5), 3e-7 * gain * rng.lognormal(0, 0.25)
    plant = {"amplitude": size, "picks": picks, "spread": 0.2} | dict(plant)
    raw, truth = kfa.add_responses(
        raw, shape=lambda t: gamma.pdf(t, peak + 1), short=[], seed=rng, **plant
    )
    return kfa.fit_hr(raw, short=[], **options), truth.evokeds["task"]


def curves(fit, kind="mean", condition="task"):
    return fit.to_evokeds(kind=kind)[condition].copy().crop(1, 12).data


def true(truth):
    return truth.copy().crop(1, 12).data


def error(fits, people):
    pairs = zip(fits, people, strict=True)
    return np.sqrt(np.mean([(curves(fit) - true(truth)) ** 2 for fit, (_, truth) in pairs]))


@pytest.fixture(scope="module")
def people():
    return [person(seed) for seed in range(16)]


@pytest.fixture(scope="module")
def fits(people):
    return [fit for fit, _ in people]


@pytest.fixture(scope="module")
def group(fits):
    return kfa.fit_group(fits)


@pytest.fixture(scope="module")
def refined(group, fits):
    return list(map(group.refine, fits))


def coverage(fits, people):
    """Return how often the bands of the responding channels hold the truth."""
    pairs = zip(fits, people, strict=True)
    z = [((curves(fit) - true(truth)) / curves(fit, "sd"))[:4] for fit, (_, truth) in pairs]
    return np.mean(np.abs(z) < 1.96)


def test_curves_come_nearer_the_truth_and_bands_cover_it(people, fits, refined):
    assert error(refined, people) < 0.85 * error(fits, people)
    assert coverage(refined, people) > 0.95
    assert np.mean([curves(f, "sd") for f in refined]) < np.mean([curves(f, "sd") for f in fits])


def test_small_studies_do_no_harm(people, fits):
    studies = [fits[first : first + 4] for first in (0, 4, 8)]
    refined = [fit for study in studies for fit in map(kfa.fit_group(study).refine, study)]
    assert error(refined, people[:12]) < error(fits[:12], people[:12])
    with pytest.warns(RuntimeWarning, match="needs 3 other subjects"):
        assert_array_equal(curves(kfa.fit_group(fits[:3]).refine(fits[0])), curves(fits[0]))


@pytest.mark.parametrize(
    "unlike", [{"gain": -2}, {"gain": 2, "peak": 11}, {"gain": 2, "picks": PAIRS[3:]}]
)
def test_a_person_unlike_the_study_keeps_their_response(group, unlike):
    shares = [
        [
            np.sum(curves(f) * true(truth)) / np.sum(true(truth) ** 2)
            for f in (fit, group.refine(fit))
        ]
        for fit, truth in (person(seed, **unlike) for seed in range(100, 105))
    ]
    alone, kept = np.mean(shares, axis=0)
    assert kept > 0.8
    assert abs(kept - 1) < abs(alone - 1) + 0.05


def test_only_the_curves_change(group, fits, refined, tmp_path):
    before, notes = curves(fits[0]), fits[0].notes
    fits[0].save(tmp_path / "a-hr.h5")
    group.refine(tmp_path / "a-hr.h5").save(tmp_path / "b-hr.h5")
    group.refine(fits[0]).info["bads"].append("S1_D1 hbo")
    assert_array_equal(curves(fits[0]), before)
    assert (fits[0].notes, fits[0].info["bads"]) == (notes, [])
    back = kfa.read_hr(tmp_path / "b-hr.h5")
    assert_allclose(curves(back), curves(refined[0]), atol=1e-15)
    assert "15 other subjects" in back.notes[-1]
    tests = ["theta", "se", "df", "p_value", "p_any_shape"]
    pd.testing.assert_frame_equal(back.to_dataframe()[tests], fits[0].to_dataframe()[tests])
    again = kfa.fit_group(refined)
    pd.testing.assert_frame_equal(again.to_dataframe(), group.to_dataframe(), check_exact=True)
    assert_array_equal(curves(again), curves(group))
    assert_array_equal(
        curves(pickle.loads(pickle.dumps(again)).refine(fits[0])), curves(refined[0])
    )


def test_all_of_a_persons_runs_stay_out_of_their_prior(fits):
    """Turning their other run upside down, which keeps its size, must change nothing."""
    state = fits[1]._state
    flipped = kfa.HRResults(
        replace(state, channels=replace(state.channels, score=-state.channels.score))
    )
    groups = [
        kfa.fit_group([fits[0], run, *fits[2:6]], subjects=list("aabcde"))
        for run in (fits[1], flipped)
    ]
    for fit, options in ((fits[0], {}), (fits[9], {"subject": "a"})):
        assert_allclose(*(curves(g.refine(fit, **options)) for g in groups), atol=1e-13)
    assert np.ptp([curves(g.refine(fits[2])) for g in groups], axis=0).max() > 1e-9


def test_refining_everyone_learns_once_for_each_fold(fits, monkeypatch):
    calls, learn = [], prior.learn
    monkeypatch.setattr(prior, "learn", lambda *a: calls.append(1) or learn(*a))
    list(map(kfa.fit_group(fits[:8]).refine, fits[:8]))
    assert len(calls) == prior.FOLDS


@pytest.mark.parametrize("options", [{"tmax": 13}, {"tmax": 40}, {"shape": "spm"}])
def test_new_people_with_other_basis_curves(group, options):
    new = [person(seed, **options) for seed in range(200, 204)]
    fits = [fit for fit, _ in new]
    assert error(map(group.refine, fits), new) < error(fits, new)


def test_what_the_study_lacks_stays_as_it_was(group):
    plant = {"amplitude": {"other": 3e-7, "task": 3e-7}}
    fit = person(300, pairs=["S9_D1", *PAIRS[::-1]], plant=plant)[0]
    fit.info["bads"] = ["S3_D1 hbo"]
    refined = group.refine(fit)
    assert_array_equal(curves(refined, condition="other"), curves(fit, condition="other"))
    same = np.all(curves(refined) == curves(fit), axis=1)
    assert_array_equal(same, [name[:2] in ("S9", "S3") for name in fit.ch_names])
    assert "Not refined: other, S9_D1 hbo" in refined.notes[-1]
    with pytest.warns(RuntimeWarning, match="like duration"):
        group.refine(person(301, plant={"duration": 10.0})[0])


def test_groups_and_sessions_that_differ(fits):
    inverted = [person(seed, gain=-1)[0] for seed in range(400, 406)]
    weak, both = person(500, gain=0.01, sd=10)[0], fits[:6] + inverted
    table = {"group": ["up"] * 6 + ["down"] * 6}
    groups = kfa.fit_group(both, covariates=table)
    sessions = kfa.fit_group(both, subjects=[*range(6)] * 2, within=table["group"])
    for up, down in (
        [groups.refine(weak, covariates={"group": level}) for level in ("up", "down")],
        [sessions.refine(weak, within=level) for level in ("up", "down")],
    ):
        assert np.mean(curves(up)[[0, 2]] - curves(down)[[0, 2]]) > 1e-8
    assert "all subjects together" in groups.refine(weak).notes[-2]
    assert curves(sessions.refine(inverted[0]))[0].mean() < 0
    for call, message in (
        (lambda: sessions.refine(weak), "within must be"),
        (lambda: groups.refine(weak, within="up"), "without within"),
        (lambda: groups.refine(weak, covariates={"group": "left"}), "no subject has"),
        (lambda: groups.refine(weak, covariates={"age": 3}), "no value for 'group'"),
        (lambda: groups.refine(fits[0], covariates={"group": "up"}), "only for a new person"),
        (lambda: groups.refine(fits[0], subject=1), "as 0's"),
        (lambda: groups.refine(weak, subject="x"), "not one of the group's"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_new_person_is_coded_as_a_member_would_be(fits):
    table = pd.DataFrame({"g": list("xyxyxy"), "age": [20, 31, 45, 52, 60, 38]})
    group = kfa.fit_group(fits[:6], covariates=table, formula="C(g, Sum) + center(age)")
    row = design_row(group._state.design, group._state.people, table.iloc[3])
    assert_allclose(row, group._state.design.matrix[3])


def test_slopes_are_refined_in_their_own_unit():
    fits = [person(seed, modulators=["time"])[0] for seed in range(6)]
    refined = list(map(kfa.fit_group(fits).refine, fits))
    alone, helped = (np.std([curves(f, condition="task:time") for f in x]) for x in (fits, refined))
    assert 0 < helped < alone  # no slope was planted


def test_a_fit_by_the_first_release():
    old = kfa.read_hr(Path(__file__).parents[1] / "results" / "version1-hr.h5")
    state, others = old._state, []
    for gain in (0.9, 1.01, 1.1):
        fits = state.channels
        fits = replace(fits, score=gain * fits.score, theta=gain * fits.theta)
        others.append(kfa.HRResults(replace(state, channels=fits)))
    group = kfa.fit_group(others)
    alone, refined, study = (
        np.nan_to_num([evoked.data for evoked in each.to_evokeds().values()])
        for each in (old, group.refine(old), group)
    )
    assert np.linalg.norm(refined - study) < np.linalg.norm(alone - study)


def test_bad_input(group, fits, refined):
    with pytest.raises(TypeError, match="a result of fit_hr"):
        group.refine(fits)
    with pytest.raises(ValueError, match="refined already"):
        group.refine(refined[0])
    with pytest.raises(ValueError, match="none of this fit's channels"):
        group.refine(person(0, pairs=["S9_D1"], picks=None)[0])
