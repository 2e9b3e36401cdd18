"""The clues to what a file's values are."""

import numpy as np
import pytest
from mne.preprocessing import nirs
from writers import LIGHT, snirf_fields, write_snirf

CHANGE = np.log(LIGHT) / 20 * np.arange(1, 7)[:, None] / 6
CHANGE -= CHANGE.mean(axis=1, keepdims=True)
Z = CHANGE / CHANGE.std(axis=1, keepdims=True)


@pytest.fixture
def write(tmp_path):
    def call(data, labels=("HbO", "HbR"), unit=None, tags=()):
        changes = {f"metaDataTags/{name}": text for name, text in dict(tags).items()}
        return write_snirf(
            tmp_path / "a.snirf", snirf_fields(data, labels=labels, unit=unit), changes
        )

    return call


@pytest.mark.parametrize("level", [0.5, 3, -4])
def test_absolute_density_in_log10_gives_the_haemoglobin_of_its_light(read, write, level):
    light = np.exp(-CHANGE)
    truth = nirs.beer_lambert_law(nirs.optical_density(read(write(light, None)))).get_data()
    density = read(write(level - np.log10(light), ["dOD"] * 2), "log10")
    found = nirs.beer_lambert_law(density).get_data()
    np.testing.assert_allclose(np.diff(found), np.diff(truth), atol=1e-15)
    again = read(write(density.get_data(), ["dOD"] * 2))  # saved, it is not converted twice
    np.testing.assert_array_equal(again.get_data(), density.get_data())


def test_other_density_stays_as_it_is(read, write, tmp_path):
    for data in (CHANGE, CHANGE - CHANGE[:, :1], CHANGE + 0.05):
        np.testing.assert_array_equal(read(write(data, ["dOD"] * 2)).get_data(), data)
    raw = read(write(CHANGE, ["dOD"] * 2, tags={"ManufacturerName": "Artinis"}), "may be in log10")
    np.testing.assert_array_equal(raw.get_data(), CHANGE)
    raw.apply_function(lambda row: row + 2).save(path := tmp_path / "a_raw.fif")
    np.testing.assert_allclose(read(path, "may be in log10").get_data(), CHANGE + 2, rtol=1e-6)


@pytest.mark.parametrize("size", [3e-10, 5e-7, 0.9e-4, 1.1e-4, 3e-3])
def test_mnes_haemoglobin_is_molar_at_any_size(read, write, size):
    path = write(size * Z, tags={"MNE_coordFrame": [4]})
    np.testing.assert_array_equal(read(path, *["too much"] * (size > 1e-4)).get_data(), size * Z)


def test_micromolar_that_passed_through_mne(read, write):
    raw = read(write(0.5 * Z, tags={"MNE_coordFrame": [4]}), "taken as µM")
    np.testing.assert_allclose(raw.get_data(), 0.5e-6 * Z)


def test_z_scores_are_told_by_their_values_or_a_tag(read, write, tmp_path):
    read(write(Z, unit="M"), "z-scores")
    read(write(Z), "z-scores", "no unit")
    read(write(Z, ["dOD"] * 2), "z-scores")
    read(write(Z, unit="uM"), "z-scores").save(tmp_path / "a_raw.fif")
    read(tmp_path / "a_raw.fif", "z-scores")
    read(write(0.9 * Z, unit="uM", tags={"PreProcessing CC": "_TDDR_ZNORM"}), "z-scores")
    read(write(Z * np.linspace(0.7, 1.3, 6)[:, None], unit="uM"))


def test_a_tag_that_names_a_high_pass(read, write):
    satori = {"PreProcessing CC": "_TDDRHF_THPBW0p01s"}
    read(write(CHANGE, unit="uM", tags=satori), "high-pass filtered (PreProcessing CC: _TDDRHF_THP")
    read(write(CHANGE, unit="uM", tags={"HighPassFilter": 0.01}), "HighPassFilter: 0.01")
    read(write(CHANGE, unit="uM", tags={"HighPassFilter": "off", "HPF": 0}))
    read(write(LIGHT, None, tags=satori))  # the light beside such haemoglobin is unfiltered
