"""The file format of a fit, which doc/format.rst describes. Released versions never change."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import mne
import numpy as np
import pandas as pd

from .._recording.checks import check_memory
from .._response.curves import Curves
from .datasets import (
    read_frame,
    read_json,
    read_texts,
    write_array,
    write_frame,
    write_json,
    write_texts,
)
from .state import ChannelFits, Deferred, FitState, Signals, TrialFits

FORMAT = "mne-kfa-hr"
FORMAT_VERSION = 3
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
HDF5_VERSIONS = ("v110", "v110")  # the oldest layout that has checksums on its own structure

# Each numeric dataset's axes. Those of one name must agree in length.
AXES: dict[str, tuple[str | int, ...]] = {
    "times": ("time",),
    "conditions/code": ("condition",),
    "conditions/scalp_p": ("condition",),
    "conditions/duration": ("condition",),
    "conditions/step": ("condition",),
    "conditions/cumulative": ("condition",),
    "trials/events": ("trial", 3),
    "trials/condition": ("trial",),
    "trials/duration": ("trial",),
    "channels/mean": ("channel", "condition", "curve"),
    "channels/covariance": ("channel", "condition", "curve", "curve"),
    "channels/score": ("channel", "condition", "curve"),
    "channels/information": ("channel", "condition", "curve", "curve"),
    "channels/theta": ("channel", "condition"),
    "channels/theta_covariance": ("channel", "condition", "condition"),
    "channels/df": ("channel",),
    "channels/p_any_shape": ("channel", "condition"),
    "channels/scalp_theta": ("channel", "condition"),
    "channels/physiology_share": ("channel",),
    "channels/noise_patterns": ("channel", "pattern"),
    "channels/modes": ("channel", "condition", "mode", "curve"),
    "channels/departures": ("channel", "trial", "mode"),
}
# Those that later versions added. A fit that was first saved as version 1 lacks some.
LATER_AXES: dict[str, tuple[str | int, ...]] = {
    "conditions/parent": ("condition",),
    "conditions/lasting": ("condition",),
    "trials/onset": ("trial",),
    "trials/coverage": ("trial",),
    "trials/modulators": ("trial", "slope"),
    "channels/amplitudes": ("channel", "trial", 6),
    "signals/times": ("point",),
    "signals/run": ("point",),
    "signals/data": ("channel", "point"),
    "signals/design": ("point", "column"),
    "signals/coefficients": ("channel", "column"),
    "signals/n_responses": (1,),
    "signals/heart_rate": ("point",),
    "channels/shape": ("channel", "condition", "curve"),
    "channels/estimate": ("channel", "condition", "curve"),
    "channels/estimate_covariance": ("channel or one", "condition", "curve", "condition", "curve"),
    "channels/estimate_blocks": ("channel", "condition", "curve", "curve"),
    "channels/added_covariance": ("channel", "condition", "condition"),
}
SIGNAL_ARRAYS = ("times", "run", "data", "design", "coefficients", "heart_rate")
CHANNEL_FIELDS = [field.name for field in fields(ChannelFits)]


def write_state(path: Path, state: FitState) -> None:
    """Write a new file."""
    arrays = {
        "times": state.times,
        "conditions/code": np.array([*state.event_id.values(), *[0] * len(state.slopes)])[
            state.parents
        ],
        "conditions/parent": state.parents,
        "conditions/scalp_p": state.scalp_p,
        "conditions/duration": [float(curves.duration) for curves in state.curves],
        "conditions/lasting": state.lasting,
        "conditions/step": [curves.step for curves in state.curves],
        "conditions/cumulative": [np.uint8(curves.cumulative) for curves in state.curves],
        "trials/events": state.events,
        "trials/condition": state.condition,
        "trials/duration": state.duration,
        "trials/onset": state.onset,
        "trials/coverage": state.coverage,
        "trials/modulators": state.modulators,
    }
    by_channel = vars(state.channels) | state.single_trials.get()._asdict()
    arrays |= {f"channels/{name}": values for name, values in by_channel.items()}
    arrays |= {f"curves/{k}": curves.table for k, curves in enumerate(state.curves)}
    with h5py.File(path, "w", libver=HDF5_VERSIONS, locking=False) as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        for name, values in arrays.items():
            if values is not None:
                write_array(file, name, values)
        write_texts(file, "package_version", [state.version])
        write_texts(file, "conditions/name", state.effects)
        if state.signals is not None:
            _write_signals(file, state.signals.get())
        write_texts(file, "channels/name", state.info.ch_names)
        write_texts(file, "notes", state.notes)
        write_json(file, "options", state.options)
        write_json(file, "trials/rejected", state.rejected)
        write_json(file, "info", _describe_info(state.info))
        write_frame(file.create_group("trials/metadata"), state.metadata)


def _write_signals(file: h5py.File, signals: Signals) -> None:
    write_texts(file, "signals/names", signals.names)
    write_array(file, "signals/n_responses", [signals.n_responses])
    for name in SIGNAL_ARRAYS:
        if (values := getattr(signals, name)) is not None:
            write_array(file, f"signals/{name}", values)


def _describe_info(info: mne.Info) -> dict[str, Any]:
    info = info.copy()
    info.pop("temp", None)  # it may hold anything, and MNE's own files drop it too
    return info.to_json_dict()


def read_state(path: Path) -> FitState:
    """Read a file of any released version, or say what is wrong with it."""
    with path.open("rb") as stream:
        if not HDF5_SIGNATURE.startswith(stream.read(len(HDF5_SIGNATURE))):
            raise _foreign(path)
    try:
        with h5py.File(path, "r", locking=False) as file:
            is_ours = str(file.attrs.get("format")) == FORMAT
            version = int(file.attrs["format_version"]) if is_ours else 0
            if is_ours and version <= FORMAT_VERSION:
                return _read_file(file, version)
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"{path} cannot be read, and is probably truncated or damaged. Copy it again, or redo "
            f"the fit. The cause: {error}"
        ) from error
    if not is_ours:
        raise _foreign(path)
    raise ValueError(
        f"{path} has format version {version}, newer than the version {FORMAT_VERSION} that this "
        "release reads. Upgrade mne-kfa."
    )


def _foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not a saved fit. read_hr reads only the files that HRResults.save writes; "
        "for a recording, use mne.io.read_raw and then fit_hr."
    )


def _read_file(file: h5py.File, version: int) -> FitState:
    info = mne.Info.from_json_dict(read_json(file, "info"))
    names = read_texts(file, "conditions/name")
    metadata = read_frame(file["trials/metadata"])
    tables = {f"curves/{k}": (f"point {k}", "curve") for k in range(len(names))}
    lengths = {"channel": len(info.ch_names), "condition": len(names), "trial": len(metadata)}
    later = {name: axes for name, axes in LATER_AXES.items() if name in file}
    arrays = _read_arrays(file, AXES | tables | later, lengths)
    if version == 1:
        arrays |= _added_in_version_2(arrays, metadata, info["sfreq"])
    if version == 2 and (joint := arrays.get("channels/estimate_covariance")) is not None:
        arrays["channels/estimate_blocks"] = np.einsum("nckcl->nckl", joint).copy()
        arrays["channels/added_covariance"] = 0 * arrays["channels/theta_covariance"]
    parents, signals = arrays["conditions/parent"].tolist(), None
    if "signals" in file:
        columns, (n_responses,) = read_texts(file, "signals/names"), arrays["signals/n_responses"]
        found = {
            name: arrays[f"signals/{name}"] for name in SIGNAL_ARRAYS if f"signals/{name}" in arrays
        }
        signals = Deferred(Signals(**found, names=columns, n_responses=int(n_responses)))
    options = read_json(file, "options")
    own = [k == parent for k, parent in enumerate(parents)]
    n_conditions = sum(own) - len(options.get("continuous", []))
    by_channel = {name.removeprefix("channels/"): values for name, values in arrays.items()}
    steps, sums, durations = (arrays[f"conditions/{x}"] for x in ("step", "cumulative", "duration"))
    curves = zip(tables, steps.tolist(), sums.tolist(), durations.tolist(), strict=True)
    return FitState(
        info=info,
        times=arrays["times"],
        event_id=dict(zip(names[:n_conditions], arrays["conditions/code"].tolist(), strict=False)),
        slopes=dict(zip(names[n_conditions:], parents[n_conditions:], strict=True)),
        rejected=read_json(file, "trials/rejected") if version > 2 else {},
        curves=[Curves(arrays[name], s, bool(c), d) for name, s, c, d in curves],
        lasting=arrays.get("conditions/lasting", arrays["conditions/duration"]),
        channels=ChannelFits(
            **{name: by_channel[name] for name in CHANNEL_FIELDS if name in by_channel}
        ),
        single_trials=Deferred(
            TrialFits(by_channel["modes"], by_channel["departures"], by_channel.get("amplitudes"))
        ),
        signals=signals,
        scalp_p=arrays["conditions/scalp_p"],
        events=arrays["trials/events"],
        condition=arrays["trials/condition"],
        duration=arrays["trials/duration"],
        onset=arrays["trials/onset"],
        coverage=arrays["trials/coverage"],
        modulators=arrays["trials/modulators"],
        metadata=metadata,
        notes=read_texts(file, "notes"),
        options=options,
        version=read_texts(file, "package_version")[0],
    )


def _added_in_version_2(
    arrays: dict[str, Any], metadata: pd.DataFrame, sfreq: float
) -> dict[str, Any]:
    """Return what version 1 implies. The user's Epochs may have had a column called coverage."""
    n = len(metadata)
    coverage = pd.to_numeric(metadata.get("coverage", np.ones(n)), errors="coerce")
    return {
        "conditions/parent": np.arange(arrays["conditions/code"].size),
        "trials/onset": arrays["trials/events"][:, 0] / sfreq,
        "trials/coverage": np.nan_to_num(np.array(coverage, float), nan=1.0),
        "trials/modulators": np.zeros((n, 0)),
    }


def _read_arrays(
    file: h5py.File, axes: dict[str, tuple[str | int, ...]], lengths: dict[str, int]
) -> dict[str, Any]:
    datasets = {name: file[name] for name in axes}
    for name, dataset in datasets.items():
        sizes = zip(axes[name], dataset.shape, strict=False)
        wanted = tuple(a if isinstance(a, int) else lengths.setdefault(a, n) for a, n in sizes)
        if dataset.ndim != len(axes[name]) or dataset.shape != wanted:
            raise ValueError(f"the shape of {name}, {dataset.shape}, does not fit the rest.")
    size = sum(float(dataset.size) for dataset in datasets.values())
    check_memory("The saved fit", size, "Read it on a larger machine.")
    return {name: dataset[()] for name, dataset in datasets.items()}
