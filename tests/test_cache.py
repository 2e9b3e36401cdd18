"""Compiled code is cached, but never outlives the source that it was compiled from."""

import shutil
import subprocess
import sys
from pathlib import Path

import mne_kfa

CALLER = """
from ._arrays import compiled
from .constants import GATE

@compiled
def gate():
    return GATE
"""
SCRIPT = """
from package.caller import gate

print(gate(), sum(gate.stats.cache_hits.values()))
"""


def test_a_change_in_another_file_renews_the_cache(tmp_path, monkeypatch):
    package = tmp_path / "package"
    package.mkdir()
    shutil.copy(Path(mne_kfa.__file__).with_name("_arrays.py"), package)
    (package / "caller.py").write_text(CALLER)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)

    def run(gate):
        (package / "constants.py").write_text(f"GATE = {gate}")
        words = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path).split()
        return words[:-2][:1] + words[-2:]  # of a message, only its first word

    assert [run(6), run(6)] == [[b"Compiling", b"6", b"0"], [b"6", b"1"]]
    assert run(70) == [b"Compiling", b"70", b"0"]
    assert len(list(package.rglob("*.nbi"))) == 1
