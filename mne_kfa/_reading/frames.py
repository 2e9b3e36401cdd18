"""What a file says of the frame of its positions."""

from pathlib import Path

from mne.io import BaseRaw
from mne.io.constants import FIFF

from .hdf5 import open_hdf5
from .measurement import Probe

SYSTEMS = {"captrak": FIFF.FIFFV_COORD_HEAD, "ctf": FIFF.FIFFV_MNE_COORD_CTF_HEAD}


def set_frame(raw: BaseRaw, probe: Probe, path: Path, root: Path | None) -> None:
    """Give the optodes, in place, the frame that their file or its BIDS ``root`` states."""
    if path.suffix.lower() != ".snirf":
        return
    with open_hdf5(path) as file:
        system = file.numbered("nirs")[0].group("probe").text("coordinateSystem")
    for channel in raw.info["chs"]:
        if channel["kind"] == FIFF.FIFFV_FNIRS_CH:
            channel["coord_frame"] = SYSTEMS.get(system.lower(), probe.frame)
