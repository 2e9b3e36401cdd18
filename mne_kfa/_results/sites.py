"""Where a test is made: a channel, a pair's HbT, a region, or a contrast between regions."""

import re
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import mne
import numpy as np

from .._arrays import Floats, Ints, Mask
from .._recording.channels import HAEMOGLOBIN, chromas, marked_bad, pair_of
from .._recording.checks import check_choice, check_names, check_type, listing
from .contrasts import Conditions, read_conditions, span

EQUAL, PRECISION = "equal", "precision"  # how a region weights its channels
TOTAL, JOINT = "hbt", "joint"
PAIR_NUMBERS = re.compile(r"S(\d+)_D(\d+)")
CANCELLED = 1e-9  # of a region's mean; less is what rounding leaves of a difference
ONE, ITSELF = np.ones((1, 1)), np.ones((1, 1), bool)

Regions = Mapping[str, Any]
Chromas = str | list[str] | None
_Place = dict[str, Ints]  # the channels of each chromophore


class UntestableError(ValueError):
    """A hypothesis that is well formed, but that these channels or subjects cannot answer."""


class Site(NamedTuple):
    """Weighted sums of parts, each part being a mean of channels.

    Attributes
    ----------
    picks : array, shape (n_picks,)
        The channels involved, as indices into ``info``.
    members : array, shape (n_parts, n_picks)
    sums : array, shape (n_sums, n_parts)
        Only an F test has more than one.
    pair : str
        Empty for regions.
    bad : bool
        Whether that pair is marked bad. Regions hold no such pair.
    by_precision : bool
        Whether a part weights its channels by their precision, and not equally.
    """

    name: str
    chroma: str
    picks: Ints
    members: Mask
    sums: Floats
    pair: str = ""
    bad: bool = False
    by_precision: bool = False


def read_sites(
    info: mne.Info,
    regions: Regions | None = None,
    between: Conditions = None,
    chroma: Chromas = None,
    *,
    jointly: bool = False,
    region_weights: str = EQUAL,
) -> list[Site]:
    """Return a table's sites. ``jointly`` makes one site of all the contrasts in ``between``."""
    kinds, bad = chromas(info), marked_bad(info)
    by_precision = check_choice("region_weights", region_weights, (EQUAL, PRECISION)) == PRECISION
    wanted = _read_chromas(chroma, kinds, jointly)
    if regions is None:
        if between is not None:
            raise ValueError("between compares regions. Say what they hold with regions=.")
        sites = _channel_sites(info.ch_names, kinds, wanted, bad)
    else:
        places = _read_regions(regions, info)
        contrasts = read_conditions(between, list(places), "region", "between")
        sums = {label: own[None] for label, own in contrasts.items()}
        if jointly and between is not None:
            sums = {", ".join(contrasts): span(contrasts)}
        sites = [
            _without(site, bad)._replace(by_precision=by_precision)
            for label, own in sums.items()
            for kind in wanted or sorted(set(kinds))
            if (site := _site(label, kind, list(places.values()), own))
        ]
    if not sites:
        raise ValueError(
            "Nothing is left to test: the pairs or regions lack a chromophore that is needed. "
            'Name whole pairs, such as "S1_D1", and fit both HbO and HbR.'
        )
    return sites


def are_distinct(weights: Floats) -> Mask:
    """Tell whether sums of channels, (..., n_sums, n_picks), are linearly independent."""
    return np.linalg.matrix_rank(weights, tol=CANCELLED) == weights.shape[-2]


def optode_numbers(sites: list[Site]) -> np.ndarray:
    """Return each site's source and detector, (n_sites, 2); NaN for a region."""
    found = (PAIR_NUMBERS.match(site.pair) for site in sites)
    return np.array([(int(m[1]), int(m[2])) if m else (np.nan, np.nan) for m in found])


def label_columns(sites: list[Site], conditions: list[str]) -> dict[str, Any]:
    """Return the columns that name each row: by site, and within that by condition."""
    numbers = optode_numbers(sites)
    return {
        "Condition": conditions * len(sites),
        "ch_name": [site.name for site in sites for _ in conditions],
        "Source": numbers[:, 0].repeat(len(conditions)),
        "Detector": numbers[:, 1].repeat(len(conditions)),
        "Chroma": [site.chroma for site in sites for _ in conditions],
    }


def _read_regions(regions: Regions, info: mne.Info) -> dict[str, _Place]:
    check_type("regions", regions, Mapping, 'a dict such as {"left": ["S1_D1", "S2_D1"]}')
    if not regions:
        raise ValueError("regions is empty. Name a region, or pass None for single channels.")
    channels = np.array(info.ch_names)
    kinds = np.array(chromas(info))
    pairs = np.array(list(map(pair_of, info.ch_names)))
    found: dict[str, _Place] = {}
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
        found[name] = {
            str(kind): np.flatnonzero(inside & (kinds == kind)) for kind in kinds[inside]
        }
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


def _read_chromas(chroma: Chromas, kinds: list[str], jointly: bool) -> list[str]:
    """Return the chromophores asked for; none stands for those of the channels."""
    if chroma is None:
        return []
    wanted = list(dict.fromkeys(check_names("chroma", chroma)))
    if not wanted:
        raise ValueError('chroma is empty. Name one, such as "hbo", or pass None.')
    if JOINT in wanted and (not jointly or len(wanted) > 1):
        raise ValueError('chroma="joint" is an F test. Pass it alone, to f_test().')
    if {TOTAL, JOINT} & set(wanted) and not set(HAEMOGLOBIN) <= set(kinds):
        raise ValueError(
            f"chroma={chroma!r} needs HbO and HbR, but the results hold only "
            f"{listing(sorted(set(kinds)))}. Convert to haemoglobin, and fit both."
        )
    return [check_choice("chroma", name, [*sorted(set(kinds)), TOTAL, JOINT]) for name in wanted]


def _channel_sites(names: list[str], kinds: list[str], wanted: list[str], bad: Mask) -> list[Site]:
    """Return the channels in their own order, and then what is derived from each pair."""
    sites = []
    pairs: dict[str, _Place] = {}
    for i, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        picks = pairs.setdefault(pair_of(name), {})[kind] = np.array([i])
        if kind in wanted or not wanted:
            sites.append(Site(name, kind, picks, ITSELF, ONE, pair_of(name), bad[i]))
    for kind in {TOTAL, JOINT}.intersection(wanted):
        for pair, place in pairs.items():
            if site := _site(f"{pair} {kind}", kind, [place], ONE):
                sites.append(site._replace(pair=pair, bad=any(bad[site.picks])))
    return sites


def _without(site: Site, bad: Mask) -> Site:
    good = ~bad[site.picks]
    return site._replace(picks=site.picks[good], members=site.members[:, good])


def _site(name: str, chroma: str, places: list[_Place], weights: Floats) -> Site | None:
    """Combine places by (n_sums, n_places) weights; None if one of them lacks the chromophore."""
    kinds = HAEMOGLOBIN if chroma in (TOTAL, JOINT) else (chroma,)
    used = np.flatnonzero(weights.any(axis=0))
    if any(kind not in places[i] for i in used for kind in kinds):
        return None
    parts = [places[i][kind] for i in used for kind in kinds]
    picks = np.unique(np.concatenate(parts))
    members = np.array([np.isin(picks, part) for part in parts])
    sums = np.kron(weights[:, used], np.eye(2) if chroma == JOINT else np.ones((1, len(kinds))))
    if len(used) > 1 and not are_distinct(sums @ (members / members.sum(axis=1, keepdims=True))):
        raise UntestableError(
            f"The regions in {name!r} hold the same channels, alone or together, so they cannot "
            "differ. Give them different pairs."
        )
    return Site(name, chroma, picks, members, sums)


def site_info(info: mne.Info, sites: list[Site]) -> mne.Info:
    """Return a channel such as ``"hand hbo"`` for each region, at the mean place of its own."""
    names = [f"{site.name} {site.chroma}" for site in sites]
    kinds = [site.chroma if site.chroma in HAEMOGLOBIN else "fnirs_od" for site in sites]
    found = mne.create_info(names, info["sfreq"], kinds)
    for channel, site in zip(found["chs"], sites, strict=True):
        if site.picks.size:
            channel["loc"] = np.mean([info["chs"][i]["loc"] for i in site.picks], axis=0)
    return found
