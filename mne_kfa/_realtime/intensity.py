"""Light intensity as haemoglobin, sample by sample.

MNE measures optical density from the whole recording's mean. Here it is measured from each
channel's first sample, which changes the concentrations only by a constant.
"""

import mne
import numpy as np
from mne.preprocessing import nirs

from .._arrays import Floats
from .._recording.channels import HAEMOGLOBIN, distances, rows_by_pair
from .._recording.checks import listing, warn

MOST_NEGATIVE = 0.1  # share of the summed signal below zero, beyond which it cannot be light


class Origin:
    """Subtracts each channel's first value, so that an offset changes nothing."""

    def __init__(self, n_channels: int) -> None:
        self._first = np.full(n_channels, np.nan)

    def subtract(self, data: Floats) -> Floats:
        """Return (n_channels, n_times) less the first value that was not NaN."""
        new = np.flatnonzero(np.isnan(self._first))
        if new.size and data.size:
            self._first[new] = data[new, np.isnan(data[new]).argmin(axis=1)]
        return data - self._first[:, None]


class BeerLambert:
    """Puts HbO in the row of a pair's shortest wavelength and HbR in the next, as MNE does.

    ``info`` describes the result. A third wavelength is used, and stays as a ``misc`` channel.
    """

    def __init__(self, info: mne.Info, ppf: float | tuple[float, ...]) -> None:
        picks = mne.pick_types(info, fnirs="fnirs_cw_amplitude", exclude=[])
        if unplaced := listing(np.array(info.ch_names)[picks[~(distances(info, picks) > 0)]], 5):
            raise ValueError(
                f"Optode positions are missing for {unplaced}, and concentrations depend on the "
                "separation. Set a montage, or use the info of a saved recording of this cap."
            )
        if not np.all(np.isfinite(ppf) & np.greater(ppf, 0)):
            raise ValueError(f"ppf must be above 0, not {ppf}.")
        order = np.array(sorted(picks, key=lambda i: info["chs"][i]["loc"][9]))  # by wavelength
        pairs = {k: order[own] for k, own in rows_by_pair(info.ch_names[i] for i in order).items()}
        # MNE's conversion is linear, so a unit of density at each wavelength in turn reveals it.
        density = np.zeros((info["nchan"], 1 + max(map(len, pairs.values()))))
        for rows in pairs.values():
            density[rows, range(len(rows))] = 1
        probe = mne.io.RawArray(np.exp(-density), info.copy(), verbose="error").pick(picks)
        probe.info["bads"] = []
        unit = nirs.beer_lambert_law(nirs.optical_density(probe), ppf)
        names = [f"{pair} {kind}" for pair in pairs for kind in HAEMOGLOBIN]
        values = unit.get_data(names).reshape(len(pairs), 2, -1)
        self._matrices = values[..., :-1] - values[..., -1:]
        self._rows = np.array(list(pairs.values()))  # (n_pairs, n_wavelengths)
        self._origin = Origin(self._rows.size)
        self._negative = self._total = 0.0
        self._warned = False

        old = np.array(info.ch_names)[self._rows]
        types = dict.fromkeys(old.flat, "misc")
        types |= {name: HAEMOGLOBIN[k] for (_, k), name in np.ndenumerate(old[:, :2])}
        self.info = info.copy().set_channel_types(types, on_unit_change="ignore")
        self.info.rename_channels(dict(zip(old[:, :2].flat, names, strict=True)))

    def convert(self, chunk: Floats) -> None:
        """Convert (n_channels, n_times) in place. A sample without light is NaN in its pair."""
        light = chunk[self._rows.ravel()]
        light[np.isinf(light)] = np.nan
        self._negative -= light[light < 0].sum()
        self._total += np.nansum(np.abs(light))
        if self._negative > MOST_NEGATIVE * self._total:
            raise ValueError(
                "info says that the samples are light intensity, but many are negative. If another "
                "regressor or filter has converted them, build this one from that one's .info."
            )
        if (light <= 0).any() and not self._warned:
            warn("Samples that show no light are treated as missing. Check the optodes' contact.")
            self._warned = True
        density = self._origin.subtract(-np.log(np.where(light > 0, light, np.nan)))
        density = density.reshape(*self._rows.shape, chunk.shape[1])
        chunk[self._rows[:, :2]] = np.einsum("pcw,pwt->pct", self._matrices, density)
