"""The design, the fitted signal and the residuals, as tables over time."""

import numpy as np
import pandas as pd

from .._arrays import Floats
from .state import FitState, Signals

SIGNALS = ("data", "responses", "physiology", "fitted", "residuals")


def design_table(state: FitState) -> pd.DataFrame:
    """Return a column for each regressor."""
    signals = _signals(state)
    return _over_time(signals.design, signals, signals.names)


def signal_table(state: FitState, kind: str) -> pd.DataFrame:
    """Return a column for each channel. The fit does not model a run's level, so it is removed."""
    signals = _signals(state)
    parts = {
        "responses": slice(signals.n_responses),
        "physiology": slice(signals.n_responses, None),
    }
    own = parts.get(kind, slice(None))
    fitted = signals.design[:, own] @ signals.coefficients[:, own].T
    values = {"data": signals.data.T, "residuals": signals.data.T - fitted}.get(kind, fitted)
    table = _over_time(values, signals, state.info.ch_names)
    if kind in ("data", "residuals"):
        table -= pd.DataFrame(signals.data.T - fitted).groupby(signals.run).transform("mean").values
    return table


def _signals(state: FitState) -> Signals:
    if state.signals is None:
        raise state.too_old("the design and the signals")
    return state.signals.get()


def _over_time(values: Floats, signals: Signals, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(np.array(values), pd.Index(signals.times, name="time"), names)
