"""Score curves on the 50 real people, by how well half of the trials predict the other half.

Curves have the shape (halves, people, conditions, channels, times), and a mean of zero over time.
"""

from functools import cache

import numpy as np
import pandas as pd
from _data import HANDS, person_epochs, read_people

N_SCORED = 120  # samples from the onset
# The model's constants were chosen on the first 25. The score of all 50 was looked at meanwhile.
PEOPLE = {"All 50 people": slice(50), "First 25": slice(25), "Last 25": slice(25, 50)}


@cache
def split_people():
    """Return two lists of Epochs: each person's odd trials of each condition, and the even ones."""
    halves = [], []
    for trials, condition in zip(*read_people(), strict=True):
        rank = pd.Series(condition).groupby(condition).cumcount().to_numpy()
        for parity, half in enumerate(halves):
            half.append(person_epochs(trials[rank % 2 == parity], condition[rank % 2 == parity]))
    return halves


def curves_by(estimate, halves):
    """Return the curves, where ``estimate`` gives one half of one person's as a dict of Evoked."""

    def scored(evokeds):
        return [evokeds[name].copy().crop(0).data[:, :N_SCORED] for name in HANDS]

    curves = np.array([[scored(estimate(person)) for person in half] for half in halves])
    return curves - curves.mean(axis=-1, keepdims=True)


@cache
def block_averages():
    return curves_by(lambda epochs: {n: epochs[n].average() for n in HANDS}, split_people())


def relative_error(curves, averages):
    """Return the squared error in predicting the other half, relative to a block average's.

    The halves' noise is independent, so two block averages differ by twice its variance, and any
    prediction differs from the other half's average by its own error plus that variance.
    """
    errors = {}
    for chroma, rows in (("hbo", np.s_[..., 0::2, :]), ("hbr", np.s_[..., 1::2, :])):
        noise = np.mean((averages[0] - averages[1])[rows] ** 2) / 2
        errors[chroma] = np.mean((curves - averages[::-1])[rows] ** 2) / noise - 1
    return errors
