"""The Buxton-Friston equations, compiled, as the filters' transition and observation.

The state is ``[s, f, ln v, ln q]``, then ``[level, slope, coloured noise]`` for each observed
series, then, in a joint pass only, the parameters. These are ``[ln tau_s, ln tau_f, ln tau_0,
logit E0]``, for fNIRS ``[ln scale_hbt, ln scale_hbr]``, and an epsilon for each condition.
"""

import math

import numpy as np

from .._arrays import Floats, compiled

GRUBB = 0.33  # Grubb's exponent (Nepomuceno 2017, table 2.1)
V0 = 0.02  # resting blood volume fraction; BOLD cannot tell it from epsilon
LOW_FLOW = 0.05  # of resting flow; below it the flow bends away from zero instead of crossing it
LONGEST_DT, SHORTEST_DT = 0.25, 0.005  # s, for Runge-Kutta; the second bounds the run time

N_BALLOON, N_BACKGROUND = 4, 3  # states of the balloon, and of each series' drift and noise
N_CONSTANTS = 4  # tau_s, tau_f, tau_0 and E0
_HEADER = 5


def pack(
    parameters: Floats, n_series: int, interval: float, decay: float, pieces: Floats
) -> Floats:
    """Return the ``constants`` of `advance` and `observe`.

    ``decay`` is the share of the coloured noise left after ``interval`` seconds, and ``pieces``
    is `Stimulus.pieces`.
    """
    header = [parameters.size, n_series, pieces.shape[1] - 1, interval, decay]
    return np.concatenate([header, parameters, pieces.ravel()])


@compiled
def _parameters(state: Floats, constants: Floats) -> Floats:
    first = N_BALLOON + N_BACKGROUND * int(constants[1])
    return state[first:] if state.size > first else constants[_HEADER : _HEADER + int(constants[0])]


@compiled
def positive_flow(flow: float) -> tuple[float, float]:
    """Return the flow that reaches the balloon, and its derivative.

    A logarithm would keep the flow positive too, but its equation is singular at zero, which sigma
    points and trial parameters do reach.
    """
    if flow >= LOW_FLOW:
        return flow, 1.0
    share = LOW_FLOW / (2 * LOW_FLOW - flow)
    return LOW_FLOW * share, share * share


@compiled
def rates(
    x: Floats, physiology: tuple[float, ...], drive: float, stimulus: Floats, out: Floats
) -> float:
    """Write the time derivative of ``x``, and return the fastest rate of change in 1/s.

    Row 0 of ``x`` is the balloon's state. Any further rows are its derivatives: with respect to
    the four starting values, then the four constants, then each epsilon.
    """
    damping, feedback, transit, extraction, log_left = physiology
    s, excess = x[0, 0], x[0, 1] - 1.0
    f, f_slope = positive_flow(x[0, 1])
    per_v, per_q = transit * math.exp(-x[0, 2]), transit * math.exp(-x[0, 3])
    outflow = transit * math.exp((1 / GRUBB - 1) * x[0, 2])
    left = math.exp(log_left / f)
    v_in, q_in = f * per_v, f * (1 - left) / extraction * per_q
    out[0, 0] = drive - damping * s - feedback * excess
    out[0, 1] = s
    out[0, 2] = v_in - outflow
    out[0, 3] = q_in - outflow
    outflow_by_v = (1 / GRUBB - 1) * outflow
    q_by_f = (1 - left + left * log_left / f) / extraction * per_q
    for j in range(1, len(x)):
        out[j, 0] = -damping * x[j, 0] - feedback * x[j, 1]
        out[j, 1] = x[j, 0]
        out[j, 2] = per_v * f_slope * x[j, 1] - (v_in + outflow_by_v) * x[j, 2]
        out[j, 3] = q_by_f * f_slope * x[j, 1] - outflow_by_v * x[j, 2] - q_in * x[j, 3]
    if len(x) > 1 + N_BALLOON:
        out[5, 0] += damping * s
        out[6, 0] += feedback * excess
        out[7, 2] -= out[0, 2]
        out[7, 3] -= out[0, 3]
        out[8, 3] += left * per_q - (1 - extraction) * q_in
        for c in range(stimulus.size):
            out[9 + c, 0] += stimulus[c]
    return max(v_in + outflow_by_v, q_in, damping)


@compiled
def unpack_physiology(parameters: Floats) -> tuple[float, ...]:
    """Return 1/tau_s, 1/tau_f, 1/tau_0, E0 and ln(1 - E0)."""
    odds = math.exp(parameters[3])
    inverse = math.exp(-parameters[0]), math.exp(-parameters[1]), math.exp(-parameters[2])
    return inverse[0], inverse[1], inverse[2], odds / (1 + odds), -math.log1p(odds)


@compiled
def _runge_kutta(
    work: Floats, physiology: tuple[float, ...], drive: float, stimulus: Floats, duration: float
) -> None:
    """Advance ``work[0]`` by fourth-order steps, none longer than the fastest time constant."""
    x, trial, slope, total = work[0], work[1], work[2], work[3]
    while duration > 0.0:
        fastest = rates(x, physiology, drive, stimulus, slope)
        if not fastest < math.inf:
            x[:] = math.nan
            return
        step = min(duration, LONGEST_DT, max(1 / fastest, SHORTEST_DT))
        total[:] = 0.0
        for weight, reach in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0)):
            for j in range(len(x)):
                for i in range(N_BALLOON):
                    total[j, i] += weight * slope[j, i]
                    trial[j, i] = x[j, i] + reach * step * slope[j, i]
            rates(trial, physiology, drive, stimulus, slope)
        for j in range(len(x)):
            for i in range(N_BALLOON):
                x[j, i] += step / 6 * (total[j, i] + slope[j, i])
        duration -= step


@compiled
def advance(
    state: Floats, constants: Floats, span: Floats, value: Floats, jacobian: Floats
) -> None:
    """Step to the next sample through the pieces in ``span``. With none, a new run starts."""
    n_parameters, n_series, n_conditions = int(constants[0]), int(constants[1]), int(constants[2])
    first = N_BALLOON + N_BACKGROUND * n_series
    for i in range(state.size):
        value[i] = state[i] if i >= first else 0.0
        if jacobian.size and i >= first:
            jacobian[i, i] = 1.0
    if span[0] == span[1]:
        value[1] = 1.0
        return

    interval, decay = constants[3], constants[4]
    for i in range(N_BALLOON, first, N_BACKGROUND):
        value[i] = state[i] + interval * state[i + 1]
        value[i + 1], value[i + 2] = state[i + 1], decay * state[i + 2]
        if jacobian.size:
            jacobian[i, i] = jacobian[i + 1, i + 1] = 1.0
            jacobian[i, i + 1], jacobian[i + 2, i + 2] = interval, decay

    n_slopes = N_BALLOON + (N_CONSTANTS + n_conditions if state.size > first else 0)
    n_slopes = n_slopes if jacobian.size else 0
    work = np.zeros((4, 1 + n_slopes, N_BALLOON))
    for i in range(N_BALLOON):
        work[0, 0, i] = state[i]
        if n_slopes:
            work[0, 1 + i, i] = 1.0
    parameters = _parameters(state, constants)
    physiology = unpack_physiology(parameters)
    for piece in range(int(span[0]), int(span[1])):
        at = _HEADER + n_parameters + piece * (1 + n_conditions)
        stimulus = constants[at + 1 : at + 1 + n_conditions]
        drive = 0.0
        for c in range(n_conditions):
            drive += parameters[n_parameters - n_conditions + c] * stimulus[c]
        _runge_kutta(work, physiology, drive, stimulus, constants[at])
    for i in range(N_BALLOON):
        value[i] = work[0, 0, i]
        for j in range(n_slopes):
            if j < N_BALLOON:
                jacobian[i, j] = work[0, 1 + j, i]
            elif j < N_BALLOON + N_CONSTANTS:
                jacobian[i, first + j - N_BALLOON] = work[0, 1 + j, i]
            else:
                jacobian[i, state.size - n_slopes + j] = work[0, 1 + j, i]


@compiled
def observe(state: Floats, constants: Floats, _: Floats, value: Floats, jacobian: Floats) -> None:
    """Write BOLD if one series is observed, or HbO and HbR if two are."""
    parameters = _parameters(state, constants)
    first = N_BALLOON + N_BACKGROUND * value.size
    v = math.exp(state[2])
    q = math.exp(state[3])
    joint = state.size > first
    if value.size == 1:
        extraction = 1 / (1 + math.exp(-parameters[3]))
        k1, k2, k3 = 7 * extraction, 2.0, 2 * extraction - 0.2
        value[0] = V0 * (k1 * (1 - q) + k2 * (1 - q / v) + k3 * (1 - v))
        if jacobian.size:
            jacobian[0, 2] = V0 * (k2 * q / v - k3 * v)
            jacobian[0, 3] = -V0 * (k1 * q + k2 * q / v)
            if joint:
                by_extraction = V0 * (7 * (1 - q) + 2 * (1 - v))
                jacobian[0, first + 3] = by_extraction * extraction * (1 - extraction)
    else:
        total, reduced = math.exp(parameters[4]), math.exp(parameters[5])
        value[1] = reduced * (q - 1)
        value[0] = total * (v - 1) - value[1]
        if jacobian.size:
            jacobian[0, 2], jacobian[0, 3], jacobian[1, 3] = total * v, -reduced * q, reduced * q
            if joint:
                jacobian[0, first + 4] = total * (v - 1)
                jacobian[0, first + 5], jacobian[1, first + 5] = -value[1], value[1]
    for i in range(value.size):
        level = N_BALLOON + N_BACKGROUND * i
        value[i] += state[level] + state[level + 2]
        if jacobian.size:
            jacobian[i, level] = jacobian[i, level + 2] = 1.0
