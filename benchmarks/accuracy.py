"""The default model beside MNE-NIRS's GLM, on responses planted in real recordings.

python benchmarks/accuracy.py
"""

import mne
import pandas as pd
from _data import real_recordings
from scipy.stats import gamma

import mne_kfa as kfa


def bump(times, peak, order):
    return gamma.pdf(times, order, scale=peak / (order - 1)) * peak / order**0.5


SHAPES = {
    "canonical": (None, 8),
    "peak at 11 s": (lambda t: bump(t, 11, 18), 2),
    "two peaks": (lambda t: bump(t, 4, 10) + bump(t, 12, 40), 2),
    "inverted": (lambda t: -bump(t, 5, 7), 2),
}

if __name__ == "__main__":
    mne.set_log_level("ERROR")
    recordings = real_recordings()
    for name, (shape, n_draws) in SHAPES.items():
        options = {"methods": ["joint", "glm", "rca"], "shape": shape, "n_draws": n_draws}
        # The last recording has 100 long pairs; a third of them keeps the GLM's time bearable.
        scores = []
        for seed, raw in enumerate(recordings):
            long = ~mne.preprocessing.nirs.short_channels(raw.info, 0.015)
            pairs = sorted(
                {n.split()[0] for n, is_long in zip(raw.ch_names, long, strict=True) if is_long}
            )
            extra = [n for n in raw.ch_names if n.split()[0] in pairs[36:]]
            scores.append(
                kfa.compare_methods(raw.copy().drop_channels(extra), seed=seed, **options).scores
            )
        table = kfa.MethodComparison(pd.concat(scores)).to_dataframe()
        table["rmse"] *= 1e9
        columns = ["method", "Chroma", "rmse", "auc", "false_positive_rate"]
        print(
            f"\n{name} (RMSE in nM)\n{table[columns].round(3).to_string(index=False)}", flush=True
        )
