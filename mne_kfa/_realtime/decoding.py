"""Peak features for scikit-learn, and the paper's protocol for decoding workload."""

from typing import Any, Self

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw
from mne.utils import logger
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils import Bunch

from .._arrays import Floats, Ints
from .._recording.channels import Names, pick_fnirs
from .._recording.checks import (
    MAX_WINDOW,
    Seed,
    check_choice,
    check_count,
    check_number,
    check_seed,
    check_type,
    check_window,
)
from .._recording.trials import EventId
from .boynton import PAPER_RATIOS, PURE_DELAY, TAU
from .effects import PEAK_WINDOW, peak_changes, peak_signs
from .tuning import CRITERIA, RATIOS, Task, best_setting, score

LEAST_DECODED = 4  # of a condition, so that every training set has the two that an SD needs


class PeakFeatures(TransformerMixin, BaseEstimator):
    """Turn epochs into each channel's peak change, as a scikit-learn transformer.

    ΔHbO is the highest value in the window less the value at the onset, and ΔHbR the lowest less
    that at the onset. Nothing is learnt. Values are in the data's units, so put a
    ``StandardScaler`` before the classifier.

    Parameters
    ----------
    info : mne.Info
        The epochs' channels. Each HbO and HbR channel gives a feature.
    tmin : float
        The time of an array's first sample, in seconds from the onset. Epochs bring their own.
    tmax : float | None
        The end of the window; by default, the epochs'. Durantin et al. (2016) use 30 s.

    Examples
    --------
    >>> haemo, truth = simulate_recording(n_trials=18, sfreq=4, seed=0)
    >>> epochs = mne.Epochs(filter_hr(haemo), tmin=0, tmax=10, baseline=None)
    >>> features = PeakFeatures(epochs.info).transform(epochs)
    """

    def __init__(self, info: mne.Info, *, tmin: float = 0.0, tmax: float | None = None) -> None:
        self.info = info
        self.tmin = tmin
        self.tmax = tmax

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check ``X``, as in `transform`, and return this transformer. ``y`` is ignored."""
        self._windows(X)
        return self

    def transform(self, X: Any) -> Floats:
        """Return the peak changes.

        Parameters
        ----------
        X : mne.Epochs | array, shape (n_epochs, n_channels, n_times)
            The epochs.

        Returns
        -------
        array, shape (n_epochs, n_features)
            NaN where a window holds NaN.
        """
        signs = peak_signs(self.info.get_channel_types(self._picks()))
        return peak_changes(self._windows(X), signs)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the name of each feature's channel. ``input_features`` is ignored."""
        return np.array(self.info.ch_names, object)[self._picks()]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
        return tags

    def _picks(self) -> Ints:
        check_type("info", self.info, mne.Info, "an mne.Info, such as epochs.info")
        return pick_fnirs(self.info, haemoglobin=True)

    def _windows(self, X: Any) -> Floats:
        picks = self._picks()
        sfreq = self.info["sfreq"]
        tmin = self.tmin
        # Cross-validation hands over Epochs as a list of single ones.
        parts = X if isinstance(X, list) else [X]
        if parts and all(isinstance(part, mne.BaseEpochs) for part in parts):
            if parts[0].ch_names != self.info.ch_names or parts[0].info["sfreq"] != sfreq:
                raise ValueError(
                    "The epochs differ from info in channels or rate. Use epochs.info."
                )
            X = np.concatenate([part.get_data() for part in parts])
            tmin = parts[0].tmin
        data = np.asarray(X, float)
        if data.ndim != 3 or data.shape[1] != self.info["nchan"]:
            raise ValueError(
                f"X must have the shape (n_epochs, {self.info['nchan']} channels, n_times), not "
                f"{data.shape}. Pass Epochs, or their get_data()."
            )
        onset = round(-check_number("tmin", tmin, -MAX_WINDOW, 0) * sfreq)
        if self.tmax is None:
            last = data.shape[2] - 1
        else:
            last = onset + round(check_number("tmax", self.tmax, 0, MAX_WINDOW) * sfreq)
        if not onset < last < data.shape[2]:
            raise ValueError(
                f"The epochs end {(data.shape[2] - 1 - onset) / sfreq:g} s after the onset, and "
                "the window must lie between the two. Check tmin and tmax."
            )
        return data[:, picks, onset : last + 1]


@mne.verbose
def decode_workload(
    raw: BaseRaw,
    *,
    tmax: float = PEAK_WINDOW,
    method: str = "augmented",
    q_over_r: float | str | None = None,
    delay: float = PURE_DELAY,
    tau: float = TAU,
    events: Any = None,
    event_id: EventId,
    duration: float | None = None,
    picks: Names = "hbo",
    short: Names = None,
    n_folds: int = 10,
    seed: Seed = 0,
    rng: Seed = None,
    verbose: bool | str | int | None = None,
) -> Bunch:
    """Cross-validate a linear SVM on the peak changes of one subject's filtered trials.

    The filter is given the onsets and one duration for all trials, never the labels. Scaling
    and tuning use the training trials alone. The folds are random, as in Durantin et al. (2016),
    which is fair only if the conditions came in random order.
    See :doc:`/methods/realtime`.

    Parameters
    ----------
    raw : mne.io.Raw
        Haemoglobin that `filter_hr` has not filtered. If `OnlineRegressor` has cleaned it, that
        must not have been told the conditions, nor durations that differ by condition.
    tmax : float
        The seconds after an onset in which the peak is sought.
    method : "augmented" | "nominal" | "macd" | "butterworth"
        The filter.
    q_over_r : float | "likelihood" | "esi" | None
        The Kalman filter's ratio, by default the paper's, or the criterion of `tune_filter` by
        which to choose it in each fold.
    delay, tau, events
        As in `filter_hr`.
    event_id : list of str | dict
        The conditions, from the lowest workload to the highest. Required.
    duration, picks, short
        As in `tune_filter`.
    n_folds : int
        The number of stratified folds.
    seed, rng : int | numpy.random.Generator | None
        Fixes the folds.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    sklearn.utils.Bunch
        ``accuracy`` is the share of trials predicted rightly, ``sensitivity`` that share among
        the highest level's, and ``specificity`` the share of the others not taken for it.
        ``trials`` is a table of each one's ``onset`` (s from the first sample), ``condition``,
        ``predicted`` condition, ``fold``, and the ``q_over_r`` of that fold.

    Examples
    --------
    >>> haemo, truth = simulate_recording(n_trials=30, sfreq=4, seed=0)
    >>> decode_workload(haemo, event_id=["left", "right"], tmax=10, n_folds=5).accuracy
    """
    n_folds = check_count("n_folds", n_folds, 2)
    seed = check_seed(seed, rng, 0)
    tmax = check_window(0, tmax)[1]
    criterion = check_choice("q_over_r", q_over_r, CRITERIA) if isinstance(q_over_r, str) else None
    task = Task(raw, tmax, events, event_id, duration, picks, short)
    names = np.array(task.replay.trials.names)
    ranks = task.ranks
    if (fewest := np.bincount(ranks).min()) < max(n_folds, LEAST_DECODED):
        raise ValueError(
            f"One condition has {fewest} usable trials, and each needs at least {LEAST_DECODED}, "
            f"and one for each of the {n_folds} folds. Lower n_folds, or join runs with "
            "mne.concatenate_raws."
        )
    ratios: Any = RATIOS if criterion else [q_over_r]
    measures = task.measure(method, ratios, delay, tau)

    predicted, fold, setting = np.zeros((3, ranks.size), int)
    folds = StratifiedKFold(n_folds, shuffle=True, random_state=seed).split(ranks, ranks)
    for k, (train, test) in enumerate(folds):
        best = best_setting(score(criterion, task, measures, train)) if criterion else 0
        classifier = make_pipeline(StandardScaler(), SVC(kernel="linear"))
        classifier.fit(measures.peaks[best, train], ranks[train])
        predicted[test] = classifier.predict(measures.peaks[best, test])
        fold[test] = k
        setting[test] = best

    used = np.array([ratio or PAPER_RATIOS.get(method, np.nan) for ratio in ratios])
    trials = {
        "onset": task.samples / task.replay.timeline.sfreq,
        "condition": names[ranks],
        "predicted": names[predicted],
        "fold": fold,
        "q_over_r": used[setting],
    }
    is_highest = ranks == names.size - 1
    taken_for_highest = predicted == names.size - 1
    accuracy = float(np.mean(predicted == ranks))
    logger.info(f"Decoded {accuracy:.1%} of {ranks.size} trials from {len(task.names)} channels.")
    return Bunch(
        accuracy=accuracy,
        sensitivity=float(np.mean(taken_for_highest[is_highest])),
        specificity=float(np.mean(~taken_for_highest[~is_highest])),
        trials=pd.DataFrame(trials),
    )
