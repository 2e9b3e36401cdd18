"""The real recordings that benchmarks use, from the folder in MNE_KFA_TEST_DATA, and their fits."""

import os
from functools import cache
from pathlib import Path

import mne
import numpy as np
from mne.preprocessing import nirs
from scipy.stats import gamma

import mne_kfa as kfa

HANDS = ("finger_tapping", "hand_clenching")
BLOCK = 10.0  # s that each trial of the 50 people lasts
PAIRS = [f"S{i}_D1" for i in range(1, 37)]  # the long pairs' names in the common montage


def data_folder():
    if not os.environ.get("MNE_KFA_TEST_DATA"):
        raise SystemExit("Set MNE_KFA_TEST_DATA to the folder of recordings; see CONTRIBUTING.md.")
    return Path(os.environ["MNE_KFA_TEST_DATA"])


def is_short(raw):
    return nirs.short_channels(raw.info, 0.015)


def long_pairs(raw):
    """Return the long pairs' names, in the recording's order."""
    return list(dict.fromkeys(name.split()[0] for name in np.array(raw.ch_names)[~is_short(raw)]))


def keep_pairs(raw, pairs):
    """Return a copy with these long pairs, and all the short ones."""
    named = np.isin([name.split()[0] for name in raw.ch_names], pairs)
    return raw.copy().pick(np.flatnonzero(named | is_short(raw)))


def double_gamma(peak):
    """Return the canonical response as a function of time, stretched to peak at ``peak`` s."""
    return lambda s: gamma.pdf(s, 6, scale=peak / 5) - gamma.pdf(s, 16, scale=peak / 5) / 6


def real_intensities():
    """Yield four tapping runs, and a recording without events from after its artefact.

    Each has its pairs of up to 45 mm.
    """
    folder = data_folder() / "fnirs"
    starts = dict.fromkeys(sorted(folder.glob("tapping*_raw.fif")), 0)
    for path, start in (starts | {folder / "nirsport2_no_events.snirf": 90}).items():
        raw = kfa.read_raw(path).crop(start).pick("fnirs")
        yield raw.pick(np.flatnonzero(nirs.source_detector_distances(raw.info) <= 0.045))


def to_haemoglobin(raw):
    return nirs.beer_lambert_law(nirs.optical_density(raw), ppf=6.0)


def real_recordings():
    """Return those five as haemoglobin, without any pair that its file marks bad."""
    return [to_haemoglobin(raw.pick("fnirs", exclude="bads")) for raw in real_intensities()]


@cache
def in_common_montage(n_pairs=36):
    """Return the five without events, and with one set of names for their first long pairs."""
    recordings = []
    for raw in real_recordings():
        raw = keep_pairs(raw, long_pairs(raw)[:n_pairs]).set_annotations(None)
        short = dict.fromkeys(name.split()[0] for name in np.array(raw.ch_names)[is_short(raw)])
        names = dict(zip(long_pairs(raw), PAIRS, strict=False))
        names |= {pair: f"S{i}_D2" for i, pair in enumerate(short, 1)}
        recordings.append(raw.rename_channels({n: names[n[:-4]] + n[-4:] for n in raw.ch_names}))
    return recordings


def fit_unplaced(raw):
    """Fit, and drop the positions, which would show that the recordings' montages differ."""
    fit = kfa.fit_hr(raw)
    fit.info.set_montage(None)
    return fit


@cache
def read_people():
    """Return the 50 people's trials, (people, trials, channels, times), and their conditions."""
    with np.load(data_folder() / "fnirs" / "sensorimotor_epochs.npz") as file:
        return file["trials"], file["condition"]


def person_epochs(trials, condition):
    """Return Epochs, which start 25 samples before the onset. The trials' times are not known."""
    sfreq, kinds = 10.173 / 2, ["hbo", "hbr"] * 13
    names = [f"S{k // 2 + 1}_D{k // 2 + 1} {kind}" for k, kind in enumerate(kinds)]
    info = mne.create_info(names, sfreq, kinds)
    events = np.column_stack([1000 * np.arange(1, len(trials) + 1), 0 * condition, condition + 1])
    codes = dict(zip(HANDS, (1, 2), strict=True))
    data = 1e-6 * trials.astype(float)
    epochs = mne.EpochsArray(data, info, events, -25 / sfreq, codes, baseline=(None, 0))
    blocks = mne.Annotations(events[:, 0] / sfreq, BLOCK, np.array(HANDS)[condition])
    return epochs.set_annotations(blocks)


def fit_person(epochs):
    return kfa.fit_hr(epochs, short=[])
