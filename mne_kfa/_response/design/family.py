"""The family of usual response shapes: a gamma density less an undershoot, for a stimulus."""

from functools import cache

import numpy as np
from scipy.special import gammainc

from ..._arrays import Floats, Ints

LATENCIES = np.geomspace(3.0, 13.0, 27)  # s to the peak, in steps of 6 %
USUAL_LATENCY, LATENCY_SPREAD = 5.3, 0.25  # s, and the SD of its logarithm
# The gamma density's order (higher is narrower), the undershoot's share of the area, the stimulus's
# duration in s (None for the marker's, which is often wrong), and the probability.
FORMS = (
    (4.5, 0.03, None, 0.12),
    (4.5, 1 / 6, None, 0.12),
    (7.0, 0.03, None, 0.20),
    (7.0, 1 / 6, None, 0.20),
    (11.0, 0.03, None, 0.08),
    (11.0, 1 / 6, None, 0.08),
    (7.0, 0.03, 1.0, 0.03),
    (7.0, 1 / 6, 1.0, 0.03),
    (7.0, 0.1, 5.0, 0.06),
    (7.0, 0.1, 10.0, 0.05),
    (7.0, 0.1, 20.0, 0.03),
)
LAGS = np.arange(-6, 9, 2)  # steps of latency by which HbR can follow HbO
USUAL_LAG, LAG_SPREAD = 1.6, 3.0  # steps: the mean and SD before any data


def gamma_response(
    times: Floats, duration: float, latency: float | Floats, order: float, undershoot: float
) -> Floats:
    """Return the response to a stimulus, (n_latencies, n_times), which levels off near 1."""
    latency = np.reshape(latency, (-1, 1))
    edges = np.maximum([times, times - duration], 0)[:, None]
    peak = np.subtract(*gammainc(order, edges * (order - 1) / latency))
    return peak - undershoot * np.subtract(*gammainc(16, edges * 15 / (latency + 9)))


def family(times: Floats, duration: float) -> Floats:
    """Return the members, (n_members, n_times), by latency and then by form."""
    members = [
        gamma_response(times, lasting or duration, LATENCIES, order, undershoot)
        for order, undershoot, lasting, _ in FORMS
    ]
    return np.stack(members, axis=1).reshape(-1, times.size)


@cache
def member_probabilities() -> Floats:
    """Return how likely each member is before any data are seen."""
    latency = np.exp(-0.5 * (np.log(LATENCIES / USUAL_LATENCY) / LATENCY_SPREAD) ** 2) + 0.005
    weights = np.outer(latency, [form[-1] for form in FORMS]).ravel()
    return weights / weights.sum()


@cache
def lag_probabilities() -> Floats:
    """Return how likely each of ``LAGS`` is before any data are seen."""
    weights = np.exp(-0.5 * ((LAGS - USUAL_LAG) / LAG_SPREAD) ** 2)
    return weights / weights.sum()


def lagged_latencies() -> Ints:
    """Return the index of the latency that each becomes with each lag, (n_latencies, n_lags)."""
    return np.clip(np.arange(LATENCIES.size)[:, None] + LAGS, 0, LATENCIES.size - 1)


@cache
def lagged_members() -> Ints:
    """Return the member that each becomes with each lag, (n_members, n_lags)."""
    latency = lagged_latencies()[:, None]
    return (latency * len(FORMS) + np.arange(len(FORMS))[:, None]).reshape(-1, LAGS.size)
