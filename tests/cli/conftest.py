from functools import cache
from types import SimpleNamespace

import mne
import numpy as np
import pytest

import mne_kfa as kfa
from mne_kfa._cli.main import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, and return its status and what it printed.

    Drawing takes most of the time, so with --no-reports the group's report has figures of only the
    first ``drawn`` conditions.
    """
    monkeypatch.chdir(tmp_path)

    def call(*arguments, drawn=0):
        capsys.readouterr()
        with monkeypatch.context() as patch:
            if "--no-reports" in arguments:
                patch.setattr("mne_kfa._report.findings.MOST_SHOWN", drawn)
            status = main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert "Traceback" not in err and "Unexpected" not in err, err
        return SimpleNamespace(status=status, out=out, err=err)

    return call


@pytest.fixture(scope="session")
def simulate():
    """Make a small recording: two long pairs and a short one."""

    @cache
    def make(seed):
        raw, _ = kfa.simulate_recording(n_trials=15, sfreq=2.0, noise=0.2, seed=seed)
        return raw.pick([n for n in raw.ch_names if n.split()[0] in ("S1_D1", "S6_D2", "S11_D3")])

    return lambda seed=0: make(seed).copy()


@pytest.fixture
def save(tmp_path):
    """Write a recording as FIF, and return its path."""

    def write(raw, name="rec"):
        path = tmp_path / f"{name}_raw.fif"
        path.parent.mkdir(exist_ok=True)
        raw.save(path, fmt="double", overwrite=True)
        return path

    return write


@pytest.fixture(scope="session")
def shine(simulate):
    """Make light at two wavelengths that is dimmed in step with a small recording."""

    def make(seed=0):
        raw = simulate(seed)
        names = [name.replace("hbo", "850").replace("hbr", "760") for name in raw.ch_names]
        info = mne.create_info(names, raw.info["sfreq"], "fnirs_cw_amplitude")
        for new, old in zip(info["chs"], raw.info["chs"], strict=True):
            new["loc"][:10] = [*old["loc"][:9], int(new["ch_name"][-3:])]
        info.set_meas_date(raw.info["meas_date"])
        return mne.io.RawArray(np.exp(-2e4 * raw.get_data()), info).set_annotations(raw.annotations)

    return make
