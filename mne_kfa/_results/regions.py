"""Regions of interest: which channels each holds, and their weights."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import mne
import numpy as np

from .._arrays import Ints
from .._recording.channels import chromas, pair_of
from .._recording.checks import check_type, listing

Regions = Mapping[str, Any]
EQUAL, PRECISION = "equal", "precision"  # how a region weights its channels


class Region(NamedTuple):
    """The channels of one chromophore in a region, as indices into ``info``."""

    name: str
    chroma: str
    picks: Ints


def read_regions(regions: Regions, info: mne.Info) -> list[Region]:
    """Split each region by chromophore."""
    check_type("regions", regions, Mapping, 'a dict such as {"left": ["S1_D1", "S2_D1"]}')
    if not regions:
        raise ValueError("regions is empty. Name a region, or pass None for single channels.")
    channels = np.array(info.ch_names)
    kinds = np.array(chromas(info))
    pairs = np.array(list(map(pair_of, info.ch_names)))
    found = []
    for name, members in regions.items():
        check_type("A region's name", name, str, "a string")
        is_many = isinstance(members, Iterable) and not isinstance(members, str)
        named = [_member_name(member) for member in (members if is_many else [members])]
        if not named:
            raise ValueError(f"The region {name!r} is empty. Give it pairs, or leave it out.")
        if unknown := listing(m for m in named if m not in pairs and m not in channels):
            raise ValueError(
                f"The region {name!r} names {unknown}, which the results do not hold. "
                f"Use long pairs or channels, such as {pairs[0]}."
            )
        inside = np.isin(pairs, named) | np.isin(channels, named)
        for chroma in sorted(set(kinds[inside].tolist())):
            found.append(Region(name, chroma, np.flatnonzero(inside & (kinds == chroma))))
    return found


def _member_name(member: Any) -> str:
    if isinstance(member, str):
        return member
    numbers = list(member) if isinstance(member, Iterable) else []
    if len(numbers) == 2 and all(isinstance(number, Integral) for number in numbers):
        return "S{}_D{}".format(*numbers)
    raise TypeError(
        f'A region lists names such as "S1_D1", or [source, detector] numbers, not {member!r}. '
        "Indices are refused because results hold fewer channels than the recording."
    )
