"""When a sample counts as an artefact, judged only by those before it."""

VARIANCE_SECONDS = 120.0  # time constant of the running variances
SETTLE_SECONDS = 5.0  # of data before a variance is trusted, or a jump is taken as a new level
SETTLE_SAMPLES = 10  # the least number of samples for the same
GATE = 6.0  # standard deviations beyond which a sample is an artefact
CLIP = 3.0  # standard deviations that an artefact counts for in a running variance


def settling_samples(sfreq: float) -> int:
    """Return how many samples a running variance needs."""
    return max(round(SETTLE_SECONDS * sfreq), SETTLE_SAMPLES)
