import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from realtime.test_intensity import light

import mne_kfa as kfa

# lsl_api.cfg keeps every packet on 127.0.0.1, but liblsl listens on all interfaces regardless.
LOOPBACK_ONLY = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


@pytest.mark.skipif(not importlib.util.find_spec("mne_lsl"), reason="needs the lsl extra")
def test_a_replayed_stream_gives_the_offline_numbers(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*LOOPBACK_ONLY, "true"]).returncode:
        pytest.skip("needs a network namespace, to keep liblsl off the other interfaces")
    raw = light()
    source, target = tmp_path / "source_raw.fif", tmp_path / "result.npz"
    raw.save(source, fmt="double")
    script = Path(__file__).with_name("replay_over_lsl.py")
    subprocess.run(
        [*LOOPBACK_ONLY, sys.executable, script, source, target], check=True, timeout=600
    )

    with np.load(target) as result:
        received, processed = result["received"], result["processed"]
    start = np.abs(raw.get_data() - received[:, :1]).sum(axis=0).argmin()
    sent = raw.get_data().take(start + np.arange(received.shape[1]), axis=1, mode="wrap")
    np.testing.assert_allclose(received, sent, rtol=1e-12)
    regressor = kfa.OnlineRegressor(raw.info)
    expected = kfa.OnlineFilter(regressor.info).process(regressor.process(sent))
    assert 1e-8 < np.abs(expected).max() < 1e-4
    np.testing.assert_allclose(processed, expected, atol=1e-12)


def test_the_callback_refuses_other_channels():
    raw = kfa.simulate_recording(n_trials=3, seed=0)[0]
    other = raw.copy().reorder_channels(raw.ch_names[::-1])
    with pytest.raises(ValueError, match="Pick the channels first"):
        kfa.OnlineRegressor(raw.info).callback(other.get_data().T, raw.times, other.info)
