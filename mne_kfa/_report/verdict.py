"""A recording in brief, and how far its results can be trusted."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._quality.assess import GOOD, POOR, UNKNOWN
from .._recording.channels import COMMON, HAEMOGLOBIN, marked_bad, pair_of
from .._results.results import HRResults, fit_state

FAIR, FAILED = "fair", "failed"
VERDICTS = (FAILED, POOR, FAIR, UNKNOWN, GOOD)  # the worst first
# Shares of the pairs, or of a condition's trials, that may be lost before a recording is called
# fair, and poor. They are conventions; the second is where the quality's note says to distrust it.
FAIR_LOSS, POOR_LOSS = 0.2, 0.5
DISTRUST = "distrust"  # the word of the notes that cast doubt on some of a fit's numbers


@dataclass(frozen=True)
class Summary:
    """What a study's report and its methods say of one recording, in JSON's types.

    Attributes
    ----------
    trials : dict
        For each condition, how many trials had usable data and how many were marked.
    tmax : float
        Where the responses end, in seconds from the onset.
    motion : float
        The mean share of the pairs' time; NaN if the recording is too short to tell.
    converted : bool
        Whether the recording was light, and not haemoglobin already.
    lengthened : dict
        The seconds that a condition was taken to last, if its markers were too brief.
    rejected : int
        How many trials were rejected.
    reported, others : list of str
        The conditions and slopes that the tables hold, and the markers that were only modelled.
    baseline : str
        Any marker that was taken for rest.
    cardiac : list of float
        The band in which the pairs' coupling was judged, in Hz.
    """

    verdict: str
    reason: str
    n_pairs: int
    poor_pairs: list[str]
    n_bad: int
    judged: bool
    motion: float
    trials: dict[str, list[int]]
    median_se: float
    n_long: int
    n_short: int
    common: bool
    aux: list[str]
    tmax: float
    sfreq: float
    seconds: float
    converted: bool
    notes: list[str]
    pulse: bool = False
    lengthened: dict[str, float] = field(default_factory=dict)
    rejected: int = 0
    reported: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    baseline: str = ""
    cardiac: list[float] = field(default_factory=list)


def summarise(
    fit: HRResults,
    raw: BaseRaw,
    quality: pd.DataFrame,
    notes: list[str],
    max_separation: float | None = None,
) -> Summary:
    """Return the summary. ``raw`` is the recording as it was read.

    Pairs beyond ``max_separation``, in mm, were never wanted, and do not count against it.
    """
    state, short = fit_state(fit), fit.options["short"]
    trials = {name: [count.usable, count.marked] for name, count in state.trial_counts.items()}
    # Trials that the user's own rule leaves out say nothing of the recording's quality.
    unwanted = state.rejected if "keep" in fit.options else {}
    expected = {name: [n, marked - unwanted.get(name, 0)] for name, (n, marked) in trials.items()}
    variance = np.diagonal(state.channels.theta_covariance, axis1=1, axis2=2)
    se = np.sqrt(variance[:, : len(state.event_id)])
    used = (np.array(fit.info.get_channel_types()) == "hbo") & ~np.array(marked_bad(fit.info))
    poor = quality["pair"][quality["verdict"] == POOR].tolist()
    judged = bool(quality["sci"].notna().any())
    wanted = quality[~(1e3 * quality["separation"] > (max_separation or np.inf))]
    verdict, reason = _judge(wanted, judged, expected, notes)
    if beyond := len(quality) - len(wanted):
        reason += f" Not counted here, as they are over {max_separation:g} mm apart: {beyond}."
    return Summary(
        verdict=verdict,
        reason=reason,
        n_pairs=len(quality),
        poor_pairs=poor,
        n_bad=int(quality["bad"].sum()),
        judged=judged,
        motion=float(quality["motion"].mean()),
        trials=trials,
        median_se=float(pd.Series(se[used].ravel()).median()),
        n_long=len(set(map(pair_of, fit.ch_names))),
        n_short=0 if short == COMMON else len(set(map(pair_of, short))),
        common=short == COMMON,
        aux=fit.options["aux"],
        tmax=float(fit.times[-1]),
        sfreq=float(raw.info["sfreq"]),
        seconds=float(raw.times[-1]),
        converted=set(HAEMOGLOBIN).isdisjoint(raw.get_channel_types()),
        notes=list(notes),
        rejected=sum(state.rejected.values()),
        reported=fit.conditions,
        others=fit.options.get("others", []),
        baseline=fit.options.get("baseline", ""),
        cardiac=list(quality.attrs.get("cardiac") or []),
        pulse=fit.options.get("pulse", False),
        lengthened={
            name: float(lasting)
            for name, lasting, curves in zip(
                state.event_id, state.lasting, state.curves, strict=False
            )
            if lasting != curves.duration
        },
    )


def _judge(
    quality: pd.DataFrame, judged: bool, trials: dict[str, list[int]], notes: list[str]
) -> tuple[str, str]:
    """Return the verdict, and the sentences that give its grounds."""
    poor, n_pairs = quality[quality["verdict"] == POOR], len(quality)
    n_poor, n_bad = len(poor), poor["bad"].sum()
    lost_trials = max((1 - n / marked for n, marked in trials.values() if marked), default=0.0)
    loss = max(n_poor / n_pairs, lost_trials)
    doubted = any(DISTRUST in note.lower() for note in notes)
    reasons = [f"{n_poor} of {n_pairs} pairs are poor."] * bool(judged or n_poor)
    reasons += [f"Marked bad among those, and so left out: {n_bad}."] * bool(n_bad)
    reasons += ["The optodes' contact could not be judged."] * (not judged)
    reasons += [
        f"Only {usable} of {marked} trials of {name} are usable."
        for name, (usable, marked) in trials.items()
        if usable < marked
    ]
    if max((n_poor - n_bad) / n_pairs, lost_trials) > POOR_LOSS:
        reasons += ["Distrust the results."]
    elif doubted:
        reasons += ["A note says which results to distrust."]
    if loss > POOR_LOSS:
        return POOR, " ".join(reasons)
    verdict = FAIR if doubted or loss > FAIR_LOSS else GOOD if judged else UNKNOWN
    return verdict, " ".join(reasons)
