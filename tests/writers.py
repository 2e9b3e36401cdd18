"""Small files in each format, written without the package, that all hold the same light."""

import json

import h5py
import numpy as np
from scipy.io import savemat

RATE, N_TIMES = 5.0, 400
TIMES = np.arange(N_TIMES) / RATE
PAIRS = [(1, 1), (2, 1), (10, 2)]  # 30, 30 and 8 mm apart
NAMES = [f"S{s}_D{d} {w}" for s, d in PAIRS for w in (760, 850)]
LIGHT = np.random.default_rng(0).uniform(1, 2, (len(NAMES), N_TIMES))
SOURCES = np.zeros((10, 3))
SOURCES[[0, 1, 9]] = [[0.03, 0, 0.09], [0, 0.03, 0.09], [0.058, 0, 0.09]]
DETECTORS = np.array([[0, 0, 0.09], [0.05, 0, 0.09]])
TRIALS = np.array([[10.0, 5, 1], [30, 5, 1], [50, 5, 1], [70, 5, 1]])


def snirf_fields(data=LIGHT, times=TIMES, labels=None, unit=None):
    """Return each dataset by its path. With ``labels``, each pair has those processed channels."""
    tags = {"SubjectID": "x", "MeasurementDate": "2020-01-02", "MeasurementTime": "10:00:00Z"}
    tags |= {"LengthUnit": "m", "TimeUnit": "s", "FrequencyUnit": "Hz"}
    fields = {f"metaDataTags/{name}": value for name, value in tags.items()}
    fields |= {
        "data1/dataTimeSeries": data.T,
        "data1/time": times,
        "probe/wavelengths": [760.0, 850],
    }
    fields |= {"probe/sourcePos3D": SOURCES, "probe/detectorPos3D": DETECTORS}
    fields |= {"stim1/name": "task", "stim1/data": TRIALS}
    channels = [(*pair, w, one) for pair in PAIRS for w, one in enumerate(labels or [None] * 2)]
    for k, (source, detector, w, label) in enumerate(channels, 1):
        entry = {"sourceIndex": source, "detectorIndex": detector, "wavelengthIndex": w % 2 + 1}
        entry |= {"dataType": 99999 if label else 1, "dataTypeLabel": label, "dataUnit": unit}
        fields |= {f"data1/measurementList{k}/{name}": value for name, value in entry.items()}
    return fields


def write_snirf(path, fields=None, changes=(), root="nirs"):
    """Write the fields with some changed. None leaves one out."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["formatVersion"] = "1.1"
        for name, value in ((fields or snirf_fields()) | dict(changes)).items():
            if value is not None:
                file[f"{root}/{name}"] = value
    return path


def write_bids(root, stem="sub-01_task-a", fields=None, changes=(), **tables):
    """Write a recording in a data set. Tables have | between cells and ; between rows."""
    folders = [part for part in stem.split("_") if part.startswith(("sub-", "ses-"))]
    path = write_snirf(root.joinpath(*folders, "nirs", f"{stem}_nirs.snirf"), fields, changes)
    (root / "dataset_description.json").write_text(json.dumps({"Name": "x"}))
    for suffix, text in tables.items():
        write_tsv(path.with_name(f"{stem}_{suffix}.tsv"), text)
    return path


def write_tsv(path, text):
    path.write_text(text.replace("|", "\t").replace(";", "\n") + "\n", encoding="utf-8")


def homer_variables(**changes):
    marks = np.zeros((N_TIMES, 1))
    marks[(TRIALS[:, 0] * RATE).astype(int)] = 1
    probe = {"Lambda": [760.0, 850], "SrcPos": 1e3 * SOURCES, "DetPos": 1e3 * DETECTORS}
    probe |= {"SpatialUnit": "mm", "MeasList": [[*p, 1, w] for p in PAIRS for w in (1, 2)]}
    probe |= changes.pop("SD", {})
    return {"d": LIGHT.T, "t": TIMES[:, None], "s": marks, "SD": probe} | changes


def write_homer(path, compress=False, **changes):
    savemat(path, homer_variables(**changes), appendmat=False, do_compression=compress)
    return path


def write_hitachi(path, marks=(), *, mode="STIM", probe=1, name="A", light=None):
    """Write a 3x5 probe at 10 Hz; ``marks`` maps seconds to codes."""
    light = np.random.default_rng(probe).uniform(1, 2, (1000, 44)) if light is None else light
    columns = ",".join(f"CH{k}({w})" for k in range(1, 23) for w in (700.1, 829.0))
    lines = ["Header", "File Version,1.18", "ID,7", f"Name,{name}", "AnalyzeMode,Continuous"]
    lines += ["Date,2015/05/21 17:35", "Mode,3x5", "Wave[nm],695,830", f"Wave Length,{columns}"]
    lines += ["Sampling Period[s],0.1", f"StimType,{mode}", "Data"]
    lines += [f"Probe{probe},{columns},Mark,Time,BodyMovement,RemovalMark,PreScan"]
    codes = {round(10 * time): code for time, code in dict(marks).items()}
    for k, row in enumerate(light):
        values = ",".join(f"{value:.6f}" for value in row)
        lines.append(f"{k + 1},{values},{codes.get(k, 0)},17:35:18.87,{int(k == 77)},0,0")
    path.write_text("\n".join(lines) + "\n")
    return path


def write_nirx(folder, aurora=False, changes=()):
    """Write NIRStar's or Aurora's folder. ``changes`` edit its texts by ending; None drops one."""
    folder.mkdir(exist_ok=True)
    probes = {"index_c": PAIRS, "coords_s3": 100 * SOURCES, "coords_d3": 100 * DETECTORS}
    savemat(
        folder / "r_probeInfo.mat", {"probeInfo": {"probes": probes | {"coords_c3": np.eye(3)}}}
    )
    frames = list(zip((RATE * TRIALS[:, 0]).astype(int).tolist(), [1, 6, 1, 6], strict=True))
    texts = {}
    for k in (0, 1):
        texts[f".wl{k + 1}"] = "".join(" ".join(map(str, row)) + "\n" for row in LIGHT[k::2].T)
    if aurora:
        texts[".hdr"] = (
            "[GeneralInfo]\nVersion=2021.9.0-6-g14ef4a71\nDate=2020-01-02 10:00:00.500000\n"
            f"Sampling rate={RATE}\ntriggers=['1 #1f77b4 #aec7e8']\n\n[DataStructure]\n"
            'Channel Mask="# \n1  0\n#"\nChannel indices=\n0-0, 1-0, 9-1\n'
        )
        texts["_lsl.tri"] = "".join(f"2020-01-02T10:00:00.820157;{k};{c}\n" for k, c in frames)
        texts["_description.json"] = '{"subject": "A B", "age": "30", "gender": "F"}'
        texts["_config.json"] = "{}"
    else:
        events = "".join(f"{k / RATE}\t{code}\t{k}\n" for k, code in frames)
        texts[".hdr"] = (
            '[GeneralInfo]\nDate="gio 2 gen 2020"\nTime="10:00:00.500"\nDevice="NIRScout 8x8"\n'
            f'NIRStar="15.2"\n\n[ImagingParameters]\nWavelengths="760\t850"\nSamplingRate={RATE}\n'
            f'\n[ExperimentNotes]\nNotes=""\n\n[Markers]\nEvents="#\n{events}#"\n\n'
            '[DataStructure]\nS-D-Key="1-1:1,2-1:2,10-2:3,"\n'
        )
        texts[".evt"] = "".join("\t".join([str(k), *f"{c:08b}"[::-1]]) + "\n" for k, c in frames)
        texts[".inf"] = '[Subject Demographics]\nName="A B"\nAge=30\nGender="F"\n'
        texts |= dict.fromkeys((".set", ".tpl", ".dat", "_config.txt"), "")
    for ending, change in dict(changes).items():
        texts[ending] = texts[ending].replace(*change) if isinstance(change, tuple) else change
    for ending, text in texts.items():
        if text is not None:
            (folder / f"r{ending}").write_bytes(text.encode("latin-1"))
    return folder


def listed(raw):
    """Return the annotations as (name, onset, duration), to the millisecond."""
    marks = raw.annotations
    times = np.round([marks.onset - raw.first_time, marks.duration], 3).tolist()
    return list(zip(marks.description.tolist(), *times, strict=True))


def trials(name="task", onsets=TRIALS[:, 0], duration=5.0):
    return [(name, onset, duration) for onset in onsets]
