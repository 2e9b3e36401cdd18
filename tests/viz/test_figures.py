"""The figures of a fit and of a group show the numbers of their tables."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import on_head

import mne_kfa as kfa
from mne_kfa._viz import fonts
from mne_kfa._viz.maps import ProbeMap

REGIONS = {"left hand": ["S1_D1", "S2_D1"], "right hand": ["S6_D2", "S7_D2"]}
AGES = np.array([20.0, 31, 45, 52, 60, 74])


@pytest.fixture(scope="module")
def fits():
    made = (
        kfa.simulate_recording(n_trials=15, sfreq=2, noise=0.2, seed=seed)[0] for seed in range(6)
    )
    return [kfa.fit_hr(raw, tmax=14) for raw in made]


@pytest.fixture(scope="module")
def group(fits):
    return kfa.fit_group(fits, covariates=pd.DataFrame({"age": AGES, "site": list("ababab")}))


@pytest.mark.parametrize("correction", [None, "fdr", "bonferroni"])
def test_a_map_rings_what_its_table_finds(fits, correction):
    options = {"chroma": "hbt", "correction": correction}
    [panel] = fits[0].plot_topo(conditions="right", show=False, **options).axes
    table = fits[0].contrast("right", **options)
    found = table["ch_name"][table["p_corrected" if correction else "p_value"] < 0.05]
    names = {tuple(t.get_position()): t.get_text().replace("\n", "_") for t in panel.texts}
    ringed = [
        f"{names[tuple(at)]} hbt" for one in panel.collections[2:] for at in one.get_offsets()
    ]
    assert ringed == list(found) and 0 < len(ringed) < len(table)


@pytest.mark.parametrize("side", [3, 11])
def test_marks_lie_on_their_pairs_however_dense_the_probe(side):
    angles = np.mgrid[-0.9 : -0.5 : side * 1j, 0.1 : 0.5 : side * 1j].reshape(2, -1).T
    info = mne.create_info([f"S{k}_D{k} hbo" for k in range(len(angles))], 1.0, "hbo")
    for channel, (across, forward) in zip(info["chs"], angles, strict=True):
        channel["loc"][3:9] = np.ravel([on_head(across, forward + d) for d in (-0.01, 0.01)])
    probe = ProbeMap(info)
    axes = plt.figure(figsize=probe.size(1), dpi=72).add_axes((0, 0, 1, 1))
    probe.draw(axes, ["r"] * len(angles), np.zeros(len(angles), bool))
    lines, marks, *_ = axes.collections
    places = axes.transData.transform(marks.get_offsets())
    middles = axes.transData.transform(np.mean(lines.get_segments(), axis=1))
    assert np.linalg.norm(places - middles, axis=1).max() < np.sqrt(marks.get_sizes()[0]) / 2
    assert len(axes.texts) == len(angles)
    assert np.corrcoef(places.T, angles.T)[[0, 1], [2, 3]].min() > 0.9  # left is left, the front up


def test_each_person_is_behind_a_regions_mean(fits, group):
    axes = plt.subplots(1, 2)[1]
    group.plot(conditions="right", regions=REGIONS, subjects=True, axes=axes, show=False)
    mean = group.to_evokeds(regions=REGIONS)["right"].get_data("left hand hbo")[0]
    assert axes[0].get_title() == "left hand"
    assert_allclose(axes[0].lines[1].get_ydata(), 1e6 * mean)
    window = (group.times >= 4) & (group.times <= 9)
    drawn = np.array(axes[0].collections[0].get_segments())[:, window, 1].mean(axis=1)
    own = [fit.contrast("right", regions=REGIONS, window=(4, 9))["theta"][0] for fit in fits]
    assert_allclose(drawn, 1e6 * np.array(own), atol=0.02)


@pytest.mark.parametrize("name", ["age", "site"])
def test_a_covariates_figure_shows_its_own_model(fits, group, name):
    where = {"regions": {"hand": REGIONS["left hand"]}, "chroma": "hbo", "window": (4, 9)}
    [panel] = group.plot_subjects(conditions="right", covariate=name, show=False, **where).axes
    people = group.to_subject_dataframe(conditions="right", **where)
    table = kfa.fit_group(fits, covariates=people[[name]]).contrast("right", **where)
    intercept, effect = 1e6 * table["theta"]
    x, y = panel.lines[-1].get_data()
    if name == "age":
        assert_allclose(y, intercept + effect * x, atol=1e-6)
        assert_allclose(panel.lines[1].get_data(), [AGES, 1e6 * people["theta"]])
    else:
        assert_allclose(np.array(y, float), [intercept, intercept + effect], atol=1e-6)


def test_a_brain_takes_a_contrast_and_a_fixed_scale(group):
    figure = group.plot_brain(conditions="right - left", views="top", limit=0.3, show=False)
    assert figure.get_suptitle() == "right - left" and figure.axes[1].get_ylim() == (-0.3, 0.3)
    red, _, blue = np.moveaxis(figure.axes[0].images[0].get_array()[..., :3].astype(float), 2, 0)
    left, right = np.array_split(red - blue, 2, axis=1)
    assert left.sum() > 0 > right.sum()


@pytest.mark.parametrize("installed", [None, "STIXGeneral"])
def test_a_name_shows_or_is_refused_once(fits, monkeypatch, recwarn, installed):
    letter = "\u29bf"  # which the STIX fonts have, and the default one lacks
    monkeypatch.setattr(fonts, "_family_with", lambda _: installed)
    regions = {letter: "S1_D1", 2 * letter: "S2_D1"}
    figure = fits[0].plot(regions=regions, show=False)
    figure.canvas.draw()
    said = [str(one.message)[:17] for one in recwarn]
    shown = ([], letter) if installed else (["No installed font"], "<29BF>")
    assert (said, figure.axes[0].get_title()) == shown


def test_mnes_report_and_a_notebook_keep_names_as_text(tmp_path):
    raw = kfa.simulate_recording(n_trials=12, sfreq=2, seed=0)[0]
    raw.annotations.rename({"left": "<i>left</i>"})
    fit, report = kfa.fit_hr(raw), mne.Report()
    fit.add_to_report(report, conditions="<i>left</i>", regions={"<i>hand": "S6_D2"})
    report.save(tmp_path / "report.html", open_browser=False)
    saved = (tmp_path / "report.html").read_text("utf-8")
    assert saved.count('class="figure-img') == 3 and not plt.get_fignums()
    for html in (saved, fit._repr_html_()):
        assert "&lt;i&gt;left" in html and "<i>left" not in html and "<i>hand" not in html


def test_refusals(fits, group):
    for call, error, cause in [
        (lambda: fits[0].plot(show="no"), TypeError, "show must be True or False"),
        (lambda: fits[0].plot(subjects=True), ValueError, "fit_group"),
        (lambda: fits[0].plot_topo(term="age"), ValueError, "fit_group"),
        (lambda: fits[0].plot_brain(), ValueError, "one condition"),
        (lambda: fits[0].plot(axes=plt.subplots()[1]), ValueError, "need 10"),
        (lambda: fits[0].add_to_report("report.html"), TypeError, "mne.Report"),
        (lambda: group.plot(subjects=True, term="age"), ValueError, "Leave term out"),
        (lambda: group.plot_subjects(covariate="sex"), ValueError, "'age', 'site'"),
    ]:
        with pytest.raises(error, match=cause):
            call()
