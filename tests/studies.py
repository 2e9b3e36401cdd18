"""A small BIDS study with a known interaction, written without the package."""

import numpy as np
from scene import block
from writers import snirf_fields, write_bids, write_tsv

TIMES = np.arange(1000) / 4
ONSETS = {"left": np.arange(10.0, 220, 54), "right": np.arange(39.0, 230, 54)}
DURATION = 8.0
ABSORPTION = 230.3 * np.array([[586.0, 1548.52], [1058.0, 691.32]])  # per M and m: 760, 850 nm
SIZE = 1e-6  # M, the peak of the usual response
GAIN = 0.6e-6  # M that patients' response to "right" gains in the left hemisphere after training
REGIONS = {"LH": ["S1_D1", "S2_D1"], "RH": ["S3_D2", "S4_D2"]}
PAIRS = [(1, 1), (2, 1), (3, 2), (4, 2), (5, 2)]  # the last is short
GROUPS = {f"sub-0{k}": "control" if k <= 4 else "patient" for k in range(1, 9)}
OUTLIER, RUINED = "sub-09", "sub-02_ses-post_task-tap"
DIAGNOSIS = "Parkinson"


def on_head(across, forward):
    return (
        0.09
        * np.array([np.sin(across), np.sin(forward), np.cos(across)])
        * [np.cos(forward), 1, np.cos(forward)]
    )


SOURCES = np.array(
    [on_head(*a) for a in [(-0.7, 0.33), (-1.03, 0), (0.7, 0.33), (1.03, 0), (0.61, 0)]]
)
DETECTORS = np.array([on_head(-0.7, 0), on_head(0.7, 0)])


def response(times):
    """The response to one trial, with a peak of 1."""
    return block(times, DURATION) / block(np.arange(0, 30, 0.1), DURATION).max()


def recording(seed, sizes, ruined=False):
    """Return SNIRF fields. ``sizes`` gives each condition's peak in each of the five pairs."""
    rng = np.random.default_rng(seed)
    trains = {name: sum(response(TIMES - t) for t in own) for name, own in ONSETS.items()}
    hbo = sum(np.outer(sizes[name], train) for name, train in trains.items())
    hbo = hbo + SIZE * np.sin(2 * np.pi * (0.1 * TIMES + rng.random()))
    rows = []
    for (s, d), signal in zip(PAIRS, hbo, strict=True):
        path = 6 * np.linalg.norm(SOURCES[s - 1] - DETECTORS[d - 1])
        rows.extend(path * ABSORPTION @ np.outer([1, -1 / 3], signal))
    density = np.array(rows) + (0.1 if ruined else 1e-3) * rng.normal(size=(10, TIMES.size))
    density += 3e-3 * np.sin(2 * np.pi * 1.1 * TIMES)
    fields = {k: v for k, v in snirf_fields(np.exp(-density), TIMES).items() if "List" not in k}
    fields |= {"probe/sourcePos3D": SOURCES, "probe/detectorPos3D": DETECTORS}
    for k, (s, d, w) in enumerate(((*pair, w) for pair in PAIRS for w in (1, 2)), 1):
        entry = {"sourceIndex": s, "detectorIndex": d, "wavelengthIndex": w, "dataType": 1}
        fields |= {f"data1/measurementList{k}/{name}": value for name, value in entry.items()}
    for k, (name, own) in enumerate(ONSETS.items(), 1):
        fields[f"stim{k}/name"] = name
        fields[f"stim{k}/data"] = np.column_stack(np.broadcast_arrays(own, DURATION, 1))
    return fields


def usual(scale=1.0):
    """Each hand drives the other hemisphere."""
    return {
        "left": scale * SIZE * np.array([0, 0, 1, 1, 0]),
        "right": scale * SIZE * np.array([1, 1, 0, 0, 0]),
    }


def write_study(root):
    """Write two sessions of each subject, and beside the folder a table of regions."""
    groups = GROUPS | {OUTLIER: "control"}
    for k, (subject, group) in enumerate(groups.items()):
        for j, session in enumerate(("pre", "post")):
            sizes, stem = usual(0.8 + 0.2 * (k % 3)), f"{subject}_ses-{session}_task-tap"
            if session == "post":
                sizes["right"][:2] += GAIN * (group == "patient") + 20 * GAIN * (subject == OUTLIER)
            write_bids(root, stem, recording(2 * k + j, sizes, stem == RUINED))
    rows = (f"{subject}|{group}|{DIAGNOSIS}" for subject, group in groups.items())
    write_tsv(root / "participants.tsv", ";".join(["participant_id|group|diagnosis", *rows]))
    rows = (f"{name}|{pair}" for name, pairs in REGIONS.items() for pair in pairs)
    write_tsv(root.parent / "regions.tsv", ";".join(["region|pair", *rows]))
    return root
