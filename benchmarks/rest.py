"""How much of a network, planted in real recordings, survives regress_physiology."""

import mne
import numpy as np
import pandas as pd
from _data import is_short, long_pairs, real_recordings
from _script import run
from _tables import write_table
from sklearn.metrics import roc_auc_score

import mne_kfa as kfa

BAND = (0.01, 0.1)  # Hz
SIZE = 0.2e-6  # M, the SD of the network's HbO; HbR gets -1/3 of it
LINK = 0.5  # the correlation from which two channels count as connected
N_DRAWS = 4


def without_short(raw):
    return raw.copy().pick(np.flatnonzero(~is_short(raw)))


CLEANINGS = {
    "None": lambda raw: raw,
    "Short channels": kfa.regress_physiology,
    "The pulse alone": lambda raw: kfa.regress_physiology(without_short(raw)),
    'short="common"': lambda raw: kfa.regress_physiology(without_short(raw), short="common"),
}


def in_band(data, sfreq):
    return mne.filter.filter_data(data, sfreq, *BAND, method="iir")


def long_hbo(raw):
    """Return the long HbO channels in the band."""
    return in_band(raw.get_data([f"{pair} hbo" for pair in long_pairs(raw)]), raw.info["sfreq"])


def plant(raw, rng):
    """Add one slow signal to a quarter of the long pairs. Return the copy, it, and which pairs."""
    pairs = np.array(long_pairs(raw))
    members = rng.permutation(pairs.size) < pairs.size / 4
    signal = in_band(rng.normal(size=3 * raw.n_times), raw.info["sfreq"]).reshape(3, -1)[1]
    signal *= SIZE / signal.std()
    planted = raw.copy()
    for chroma, share in (("hbo", 1), ("hbr", -1 / 3)):
        names = [f"{pair} {chroma}" for pair in pairs[members]]
        planted[names] = planted.get_data(names) + share * signal
    return planted, in_band(signal, raw.info["sfreq"]), members


def score(raw, clean, before, rng):
    planted, signal, members = plant(raw, rng)
    after = long_hbo(clean(planted))
    first, second = np.triu_indices(members.size, 1)
    r, inside = np.corrcoef(after)[first, second], members[first] & members[second]
    return {
        "Signal kept": np.median((after - before)[members] @ signal) / (signal @ signal),
        "Planted links found (%)": 100 * np.mean(r[inside] > LINK),
        "Other links found (%)": 100 * np.mean(r[~inside] > LINK),
        "Area under the ROC curve": roc_auc_score(inside, r),
    }


def between_people(cleaned, rates):
    """Return the share of links from the last recording to each other one. All are false."""
    each = [
        data[:, np.arange(0, data.shape[1] - 1, rate).astype(int)]
        for data, rate in zip(cleaned, rates, strict=True)
    ]
    n = min(data.shape[1] for data in each)
    r = np.corrcoef(np.vstack([data[:, :n] for data in each]))
    return np.mean(r[-len(each[-1]) :, : -len(each[-1])] > LINK)


def network():
    recordings, rows = [raw.set_annotations(None) for raw in real_recordings()], []
    for name, clean in CLEANINGS.items():
        rng, cleaned = np.random.default_rng(0), [long_hbo(clean(raw)) for raw in recordings]
        scores = pd.DataFrame(
            score(raw, clean, before, rng)
            for raw, before in zip(recordings, cleaned, strict=True)
            for _ in range(N_DRAWS)
        )
        cells = {key: f"{x:.{0 if '%' in key else 2}f}" for key, x in scores.mean().items()}
        false = between_people(cleaned, [raw.info["sfreq"] for raw in recordings])
        rows.append(
            {"Cleaning": name, **cells, "Links between strangers (%)": f"{100 * false:.1f}"}
        )
    write_table("rest_network", rows)


if __name__ == "__main__":
    run(network)
