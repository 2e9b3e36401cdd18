"""Replay a recording through PlayerLSL, StreamLSL and both processors; save what went in and out.

test_lsl.py runs this in a process of its own, because liblsl reads its configuration only once.
"""

import os
import sys
import time
import uuid
from pathlib import Path

os.environ["LSLAPICFG"] = str(Path(__file__).with_name("lsl_api.cfg").resolve(strict=True))

import mne
import numpy as np
from mne_lsl.player import PlayerLSL
from mne_lsl.stream import StreamLSL

import mne_kfa as kfa


def main(source, target):
    raw, name = mne.io.read_raw_fif(source, preload=True), uuid.uuid4().hex
    received = []

    def keep(data, timestamps, info):
        received.append(data.copy())
        return data, timestamps

    with PlayerLSL(raw, chunk_size=5, name=name, annotations=False):
        stream = StreamLSL(bufsize=60, name=name)
        stream.connect(acquisition_delay=None, processing_flags=["clocksync"], timeout=20)
        stream.add_callback(keep)
        regressor = kfa.OnlineRegressor(stream.info)
        stream.add_callback(regressor.callback)
        stream.add_callback(kfa.OnlineFilter(regressor.info).callback)
        deadline = time.monotonic() + 120
        while stream.n_new_samples < 7 * raw.info["sfreq"] and time.monotonic() < deadline:
            stream.acquire()
            time.sleep(0.1)
        processed = stream.get_data()[0][:, -sum(map(len, received)) :]
        stream.disconnect()
    np.savez(target, received=np.vstack(received).T, processed=processed)


if __name__ == "__main__":
    main(*sys.argv[1:])
