import numpy as np
import pandas as pd
import pytest
from mne_nirs.channels import get_long_channels, picks_pair_to_idx
from mne_nirs.experimental_design import make_first_level_design_matrix
from mne_nirs.statistics import RegressionResults, run_glm, statsmodels_to_results
from mne_nirs.visualisation import plot_glm_group_topo
from numpy.testing import assert_allclose
from statsmodels.formula.api import mixedlm

import mne_kfa as kfa

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # MNE-NIRS on pandas 3.1


def test_table_has_our_numbers(fit):
    glm, keys = fit.to_glm(), ["ch_name", "Condition"]
    assert type(glm) is RegressionResults
    ours = fit.to_dataframe().set_index(keys)
    theirs = glm.copy().to_dataframe().set_index(keys).loc[ours.index]
    for column in ("theta", "se", "t", "df", "p_value", "Source", "Detector"):
        assert_allclose(theirs[column], ours[column], rtol=1e-9)
    assert len(glm.pick("hbo")) == 10
    assert len(fit.ch_names) == 20


def test_contrasts(fit):
    glm, ours = fit.to_glm(), fit.contrast("right - left")
    theirs = glm.compute_contrast([0, -1, 1]).to_dataframe()
    assert_allclose(theirs["effect"], ours["theta"])
    assert_allclose(theirs["stat"], ours["t"])
    one_sided = np.where(ours["t"] > 0, ours["p_value"] / 2, 1 - ours["p_value"] / 2)
    assert_allclose(theirs["p_value"], one_sided, atol=0.002)


def test_regions_and_topographies(fit):
    glm = fit.to_glm()
    table = glm.to_dataframe_region_of_interest({"a": picks_pair_to_idx(glm, [[1, 1]])}, "right")
    ours = fit.contrast("right", regions={"a": "S1_D1"})
    assert_allclose(table[["theta", "t", "p"]], ours[["theta", "t", "p_value"]])
    assert_allclose(table["se"], 1e6 * ours["se"])
    figure = glm.plot_topo(conditions=["right"])
    assert sum(len(axes.images) for axes in figure.axes) == 2


def test_a_dead_pair_is_left_out_aloud(damaged_fit):
    with pytest.warns(RuntimeWarning, match="left out: S1_D1"):
        glm = damaged_fit.to_glm()
    assert glm.ch_names == damaged_fit.ch_names[2:]
    assert np.isfinite(glm.to_dataframe()["t"]).all()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_group_recipe():
    raws = [kfa.simulate_recording(n_trials=20, sfreq=2, seed=seed)[0] for seed in range(4)]
    glms = [kfa.fit_hr(raw).to_glm() for raw in raws]
    table = pd.concat(glm.to_dataframe().assign(ID=i) for i, glm in enumerate(glms))
    table = table.query("Condition == 'right' and Chroma == 'hbo'").reset_index(drop=True)
    table["theta"] *= 1e6
    model = mixedlm("theta ~ -1 + ch_name:Chroma:Condition", table, groups=table["ID"])
    info = glms[0].copy().pick("hbo").info
    results = statsmodels_to_results(model.fit(method="nm"), order=info.ch_names)
    assert results["Significant"].iloc[:3].all()
    assert results["Coef."].iloc[:3].mean() == pytest.approx(0.36, abs=0.08)
    assert len(plot_glm_group_topo(info, results).images) == 1


def test_cleaning_then_their_glm():
    recording = kfa.simulate_recording(n_trials=60, sfreq=2, seed=0)[0]

    def t_values(raw):
        raw = get_long_channels(raw).pick("hbo")
        design = make_first_level_design_matrix(raw, stim_dur=1.0)
        return run_glm(raw, design).to_dataframe().query("Condition == 'right'")["t"].to_numpy()

    before, after = t_values(recording), t_values(kfa.regress_physiology(recording))
    assert after[:3].min() > 3
    assert after[:3].mean() > before[:3].mean()
