"""What each column of the command's tables holds, for BIDS sidecars."""

MOLAR, SECONDS = "mol/L", "s"
COLUMNS = {
    "Condition": ("The condition, or the text of the contrast", ""),
    "ch_name": ("The channel, the region, or the contrast between regions", ""),
    "ch_names": ("The channels of the cluster", ""),
    "Source": ("The source's number", ""),
    "Detector": ("The detector's number", ""),
    "Chroma": ("The chromophore; hbt is the sum of hbo and hbr", ""),
    "term": ("The coefficient of the group's model, or in an F test its effect", ""),
    "theta": (
        "The unshrunk peak, or mean over the window; for a slope, its change per unit",
        MOLAR,
    ),
    "se": ("The standard error of theta", MOLAR),
    "ci_low": ("The lower end of the 95 % interval", MOLAR),
    "ci_high": ("Its upper end", MOLAR),
    "effect_size": ("theta over the standard deviation between subjects", ""),
    "partial_r": ("The partial correlation of a numeric covariate", ""),
    "t": ("theta over se", ""),
    "F": ("The F statistic", ""),
    "df_num": ("The degrees of freedom of the numerator", ""),
    "df": ("The degrees of freedom of the error", ""),
    "p_value": ("The p-value, two-sided and not corrected", ""),
    "p_fdr": ("The p-value adjusted for the false discovery rate", ""),
    "p_corrected": ("The p-value after the correction that was asked for", ""),
    "p_any_shape": ("The p-value of an F test for any smooth response", ""),
    "peak_amplitude": ("The largest excursion of the fitted curve", MOLAR),
    "peak_latency": ("The time of that excursion, from the onset", SECONDS),
    "peak_latency_se": ("The standard error of peak_latency", SECONDS),
    "shape_mismatch": ("Whether there is a clear response that theta does not describe", ""),
    "physiology_share": ("The share of the variance that the scalp regressors explain", ""),
    "scalp_theta": ("The task-locked scalp signal that was kept out of theta", MOLAR),
    "scalp_p_value": ("The p-value of a response in the short channels", ""),
    "bad": ("Whether the pair is marked bad", ""),
    "n_trials": ("The number of trials with usable data", ""),
    "tau": ("The standard deviation of the true amplitude between subjects", MOLAR),
    "n_subjects": ("The number of subjects with data", ""),
    "window_start": ("The start of the window, from the onset", SECONDS),
    "window_stop": ("The end of the window, from the onset", SECONDS),
    "tmin": ("The cluster's first time, from the onset", SECONDS),
    "tmax": ("The cluster's last time, from the onset", SECONDS),
    "mass": ("t summed over the cluster's channels and seconds", ""),
    "subject": ("The subject", ""),
    "trial_type": ("The condition without its label", ""),
    "within": ("The label that is compared within subjects", ""),
    "weight": ("The subject's share of the group's weight", ""),
    "decisive": ("Whether the subject alone decides a result", ""),
    "pair": ("The source and the detector", ""),
    "separation": ("The distance from source to detector", "m"),
    "sci": ("The scalp coupling index, as the median over windows", ""),
    "peak_power": ("The peak power of the heartbeat, as the median over windows", ""),
    "saturation": ("The share of the time that is saturated or flat", ""),
    "missing": ("The share of the time that is missing", ""),
    "motion": ("The share of the time with motion", ""),
    "verdict": ("The verdict on the quality", ""),
    "reason": ("What led to the verdict", ""),
    "recording": ("The recording", ""),
    "in_group": ("Whether the recording counts in the group's results", ""),
    "n_pairs": ("The number of pairs, long and short", ""),
    "n_poor": ("The number of pairs with a poor signal", ""),
    "n_bad": ("The number of pairs that are marked bad", ""),
    "n_trials_marked": ("The number of trials that were marked", ""),
    "median_se": ("The median standard error of the amplitudes of HbO", MOLAR),
}
OTHER = ("A covariate of the subject", "")


def describe_columns(names: list[str], *, latency: bool = False) -> dict[str, dict[str, str]]:
    """Return each column's entry in a sidecar."""
    entries = {}
    for name in names:
        text, unit = COLUMNS.get(name, OTHER)
        if latency and unit == MOLAR:
            text, unit = "The time of the peak" if name == "theta" else text, SECONDS
        entries[name] = {"Description": text} | ({"Units": unit} if unit else {})
    return entries
