"""Seeded damage to small files. ``python tests/damage.py SECONDS`` is a longer run."""

import json
import shutil
import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
from writers import (
    LIGHT,
    TIMES,
    homer_variables,
    snirf_fields,
    write_bids,
    write_hitachi,
    write_homer,
    write_nirx,
    write_snirf,
)

import mne_kfa as kfa

ODD = [
    0,
    -1,
    0.5,
    3,
    2**31,
    1e300,
    -1e300,
    1e-300,
    np.nan,
    np.inf,
    "",
    "x",
    "n/a",
    "ms",
    "HbO",
    99999,
]
CELLS = [
    "",
    "n/a",
    "-1",
    "1e308",
    "1e999",
    "1,5",
    "x",
    '"',
    "\t",
    "true",
    "bad",
    "S1_D1",
    "²",
    "\0",
]
OPTIONAL = {
    "data1/dataOffset": np.zeros(6),
    "aux1/name": "a",
    "aux1/time": TIMES[::2],
    "aux1/dataTimeSeries": LIGHT[:2, ::2].T,
    "stim1/dataLabels": [b"a", b"b", b"c"],
    "probe/landmarkPos3D": np.ones((2, 4)),
    "probe/landmarkLabels": [b"Nz", b"Cz"],
    "probe/sourceLabels": [b"a", b"b"],
    "metaDataTags/DateOfBirth": "2000-01-01",
    "metaDataTags/MNE_coordFrame": 4,
    "metaDataTags/ChannelMask": "1,0,1",
    "metaDataTags/PreProcessing CC": "_THPBW_ZNORM",
}
TABLES = {
    "events": "onset|duration|trial_type|value|load|channel;10|5|a|1|2|n/a;30|n/a|BAD|2|3|S1-D1",
    "channels": "name|type|source|detector|units|status|short_channel;"
    "S1-D1 760|NIRSCWAMPLITUDE|A|B|V|bad|false;S10-D2 760|NIRSCWAMPLITUDE|C|D|V|good|true",
    "optodes": "name|x|y|z;A|0|0|1;B|0|30|1",
    "scans": "filename|acq_time;nirs/sub-01_task-a_nirs.snirf|2000-01-01T00:00:00",
}


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def spoil_value(rng, value):
    array, odd = np.array(0 if value is None else value), pick(rng, ODD)
    way = rng.integers(8)
    if way < 2 or array.dtype.kind not in "if" or not array.ndim:
        return pick(
            rng, [odd, odd, [odd, odd], np.zeros(0), np.ones((2, 2, 2)), np.ones(2, complex)]
        )
    if way < 5 and not isinstance(odd, str):
        array = array.astype(float)
        if way == 2:
            return array * odd
        array.flat[rng.integers(array.size + 1) :: pick(rng, [1, 7, 10**6])] = odd
        return array
    return pick(rng, [array.T, array[:1], array[1:], array[::-1], array.ravel(), array[..., None]])


def spoil_fields(rng, fields):
    """Change a few, giving each kind of field the same chance however many channels have it."""
    kinds = sorted({name.rpartition("/")[2] for name in fields})
    changes = {}
    for kind in rng.choice(kinds, rng.integers(1, 4)):
        names = [name for name in fields if name.rpartition("/")[2] == kind]
        name = pick(rng, names)
        changes[name] = spoil_value(rng, fields[name])
    return fields | changes


def spoil_bytes(rng, path, reach=None):
    content = bytearray(path.read_bytes())
    for place in rng.integers(min(reach or len(content), len(content)), size=rng.integers(1, 5)):
        content[place] = pick(rng, [0, 255, rng.integers(256), rng.integers(20)])
    path.write_bytes(content[: None if rng.random() < 0.9 else rng.integers(len(content))])
    return path


def snirf(rng, folder):
    fields = snirf_fields(labels=pick(rng, [None, ["HbO", "HbR"], ["dOD"] * 2])) | OPTIONAL
    fields = spoil_fields(rng, fields)
    fields[pick(rng, list(fields))] = pick(
        rng, [None, h5py.Empty("f8"), h5py.SoftLink("/nirs"), h5py.SoftLink("/x")]
    )
    return write_snirf(folder / "a.snirf", fields)


def triggers(rng, folder):
    """Damage events that are on an auxiliary channel, or in columns."""
    times = np.arange(1600) / 20
    values = pick(rng, [1, 3.3]) * (times % 20 > 19) + pick(rng, [0, 0.01]) * rng.random(1600)
    fields = {"aux1/name": "port", "aux1/time": times, "aux1/dataTimeSeries": values}
    fields |= {"aux2/name": "port", "aux2/time": [0, 0.2], "aux2/dataTimeSeries": LIGHT[0]}
    fields |= {"stim1/data": np.c_[TIMES[:4], np.ones((4, 2)), np.eye(4)]}
    fields |= {"stim1/dataLabels": [b"port.a", b"port.b", b"type", b"channel"]}
    changes = spoil_fields(rng, fields) | pick(rng, [{}, {"stim1/data": None}])
    path = write_snirf(folder / "a.snirf", changes=changes)
    return path, {"stim": pick(rng, [None, "port", "type"]), "person": pick(rng, [None, 1])}


def nirx(rng, folder):
    shutil.rmtree(folder / "nirx", ignore_errors=True)
    files = sorted(write_nirx(folder / "nirx", rng.random() < 0.5).iterdir())
    texts = [path for path in files if path.stat().st_size]
    if rng.random() < 0.3:
        pick(rng, files).unlink()
    else:
        spoil_bytes(rng, pick(rng, texts + texts[:2]))
    return folder / "nirx"


def snirf_bytes(rng, folder):
    return spoil_bytes(rng, write_snirf(folder / "a.snirf", snirf_fields(LIGHT[:, :4], TIMES[:4])))


def homer(rng, folder):
    variables = homer_variables(aux=LIGHT.reshape(3, 2, -1).T, tIncMan=TIMES // 20, CondNames="a")
    probe = variables.pop("SD")
    if rng.random() < 0.5:
        return write_homer(folder / "a.nirs", **spoil_fields(rng, variables))
    return write_homer(folder / "a.nirs", SD=spoil_fields(rng, probe))


def homer_bytes(rng, folder):
    few = {
        "d": LIGHT.T[:4],
        "t": TIMES[:4],
        "s": np.eye(4),
        "CondNames": np.array(["a", "b"], object),
    }
    return spoil_bytes(rng, write_homer(folder / "a.nirs", rng.random() < 0.2, **few))


def bids(rng, folder):
    name = pick(rng, list(TABLES))
    rows = [row.split("|") for row in TABLES[name].split(";")]
    for _ in range(rng.integers(1, 4)):
        row = pick(rng, rows)
        row[rng.integers(len(row))] = pick(rng, CELLS)
    tables = TABLES | {name: ";".join(map("|".join, rows))}
    tables["events"] = tables["events"].replace(*pick(rng, [("", ""), ("trial_type|value", "a|b")]))
    unplaced = pick(rng, [{}, dict.fromkeys(["probe/sourcePos3D", "probe/detectorPos3D"])])
    path = write_bids(folder / "bids", changes=unplaced, **tables)
    texts = ["{}"] * 5 + ["[]", "{", '{"onset": {"Units": []}, "SamplingFrequency": 1e999}']
    texts += [json.dumps({"FiducialsCoordinates": {"NAS": [0, 0, 10**400]}})]
    for suffix in ("events", "nirs", "coordsystem"):
        (folder / "bids" / f"{suffix}.json").write_text(pick(rng, texts))
    return path


def hitachi(rng, folder):
    marks = {time / 10: pick(rng, [1, 2]) for time in rng.integers(20, size=5)}
    path = write_hitachi(folder / "a_Probe1.csv", marks, light=np.ones((20, 44)))
    return path if rng.random() < 0.3 else spoil_bytes(rng, path, pick(rng, [200, None]))


DAMAGE = [snirf, snirf_bytes, triggers, homer, homer_bytes, bids, hitachi, nirx]


def try_one(damage, seed, folder):
    """Return whether the damaged file was read. Any failure but the package's refusal is raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = damage(np.random.default_rng(seed), folder)
        path, options = path if isinstance(path, tuple) else (path, {})
        try:
            raw = kfa.read_raw(path, verbose="error", **options)
        except ValueError as error:
            cause = error.__cause__ if str(error).startswith("Cannot read") else error
            trace = cause.__traceback__
            while trace.tb_next:
                trace = trace.tb_next
            # A library's own ValueError comes from its files, or from a line that raises none.
            code = trace.tb_frame.f_code
            line = Path(code.co_filename).read_text("utf-8").splitlines()[trace.tb_lineno - 1]
            assert "mne_kfa" in code.co_filename and "raise" in line, repr(cause)
            return False
    assert np.isfinite([raw.info["sfreq"], *raw.annotations.onset, *raw.annotations.duration]).all()
    return True


if __name__ == "__main__":
    end, seed, counts = time.monotonic() + float(sys.argv[1]), 1000, Counter()
    with TemporaryDirectory() as name:
        while time.monotonic() < end:
            seed += 1
            for damage in DAMAGE:
                try:
                    counts["read" if try_one(damage, seed, Path(name)) else "refused"] += 1
                except Exception as error:
                    counts["failed"] += 1
                    print(damage.__name__, seed, repr(error)[:200], flush=True)
    print(dict(counts))
    sys.exit(bool(counts["failed"]))
