"""Which channels are long, short or auxiliary. Pairs go by name, never by position."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from mne import Info

from .._arrays import Floats, Ints, Mask
from .checks import MAX_CHANNELS, check_limit, check_names, listing

SHORT_DISTANCE = 0.015  # m, as in Homer3, AnalyzIR, Cedalion and NIRSTORM
PLAUSIBLE_DISTANCES = (0.004, 0.15)  # m; optodes are wider than the one, no light crosses the other
HAEMOGLOBIN = ("hbo", "hbr")
INTENSITY, DENSITY = "fnirs_cw_amplitude", "fnirs_od"
CONVERTED = (*HAEMOGLOBIN, DENSITY)
COMMON = "common"  # the value of short= that lets the long channels' common signal stand in
# A file may say which pairs are short. That is kept in a place of each channel's loc which fNIRS
# leaves free, so that it survives conversion and saving, as a value that no direction can have.
ROLE, SAID_SHORT, SAID_LONG = 11, 2.0, -2.0

Names = str | Iterable[str] | None


class Roles(NamedTuple):
    """Indices into ``info``, in its order. ``short`` includes pairs that are marked bad."""

    long: Ints
    short: Ints
    aux: Ints
    common: bool
    types: list[str]  # of all the channels


def pair_of(name: str) -> str:
    """Return ``"S1_D1"`` for ``"S1_D1 hbo"``."""
    return name.rpartition(" ")[0] or name


def chroma_of(name: str, ch_type: str) -> str:
    """Return ``"hbo"``, ``"hbr"``, or an optical density channel's wavelength."""
    return ch_type if ch_type in HAEMOGLOBIN else name.rpartition(" ")[2]


def chromas(info: Info) -> list[str]:
    """Return `chroma_of` each channel."""
    return list(map(chroma_of, info.ch_names, info.get_channel_types()))


def rows_by_pair(names: Iterable[str]) -> dict[str, list[int]]:
    """Return where each pair's channels are among ``names``."""
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        rows.setdefault(pair_of(name), []).append(row)
    return rows


def marked_bad(info: Info) -> Mask:
    """Flag the bad channels and their partners, which come from the same light."""
    bads = set(with_partners(info["bads"], find_partners(info))) if info["bads"] else set()
    return np.array([name in bads for name in info.ch_names], bool)


def find_partners(info: Info) -> dict[str, list[str]]:
    """Return, for each fNIRS channel, every channel of its pair."""
    each = zip(info.ch_names, info.get_channel_types(), strict=True)
    names = [name for name, kind in each if kind in HAEMOGLOBIN or kind.startswith("fnirs")]
    pairs = rows_by_pair(names)
    return {name: [names[row] for row in pairs[pair_of(name)]] for name in names}


def with_partners(names: Iterable[str], partners: dict[str, list[str]]) -> tuple[str, ...]:
    """Return the channels, and the others of their pairs."""
    return tuple(dict.fromkeys(one for name in names for one in partners.get(name, [name])))


def pick_fnirs(info: Info, *, haemoglobin: bool = False) -> Ints:
    """Return the optical density or haemoglobin channels, or say how to get some."""
    types = info.get_channel_types()
    check_limit("channels", len(types), MAX_CHANNELS, "Pick a part of the montage at a time.")
    wanted = HAEMOGLOBIN if haemoglobin else CONVERTED
    picks = np.flatnonzero([kind in wanted for kind in types])
    if DENSITY in types and not set(types).isdisjoint(HAEMOGLOBIN):
        raise ValueError("The data mix optical density and haemoglobin. Pick one of the two.")
    if picks.size:
        return picks
    to_haemoglobin = "mne.preprocessing.nirs.beer_lambert_law"
    if DENSITY in types:
        raise ValueError(f"This needs haemoglobin, not optical density. Run {to_haemoglobin}.")
    if any(kind.startswith("fnirs") for kind in types):
        raise ValueError(
            "The data are raw light intensity. Convert them first: run "
            f"mne.preprocessing.nirs.optical_density, then {to_haemoglobin}."
        )
    raise ValueError(
        f"No fNIRS channels: the data hold only {listing(sorted(set(types)))}. "
        "Pass a recording with optical density or haemoglobin channels."
    )


def read_ends(info: Info, picks: Ints) -> Floats:
    """Return each channel's source and detector as they are stored, (n_picks, 2, 3)."""
    return np.array([info["chs"][i]["loc"][3:9] for i in picks]).reshape(-1, 2, 3)


def distances(info: Info, picks: Ints) -> Floats:
    """Return source-detector distances in metres; NaN where the positions are missing."""
    ends = read_ends(info, picks)
    return np.where(ends.any(axis=(1, 2)), np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1), np.nan)


def find_roles(
    info: Info, short: Names = None, aux: Names = None, *, haemoglobin: bool = False
) -> Roles:
    """Sort the channels by the names in ``short``, else as their file says, else by distance."""
    types, fnirs = info.get_channel_types(), pick_fnirs(info, haemoglobin=haemoglobin)
    common = isinstance(short, str) and short == COMMON
    if short is None or common:
        said = np.array([info["chs"][i]["loc"][ROLE] for i in fnirs])
        is_short, unsaid = said == SAID_SHORT, ~np.isin(said, (SAID_SHORT, SAID_LONG))
        is_short[unsaid] = distances(info, fnirs[unsaid]) < SHORT_DISTANCE
        if common:
            is_short &= not is_short.all()  # then the positions are wrong, and none are needed
        elif unsaid.any():
            _check_distances(info, fnirs[unsaid])
    else:
        is_short = in_named_pairs("short", short, [info.ch_names[i] for i in fnirs], "fNIRS")
    others = {name: i for i, name in enumerate(info.ch_names) if types[i] not in CONVERTED}
    named = [] if aux is None else check_names("aux", aux)
    if unknown := listing(name for name in named if name not in others):
        raise ValueError(
            f"aux names {unknown}, not found among the channels other than fNIRS "
            f"({listing(others) or 'none here'})."
        )
    extra = np.array(sorted({others[name] for name in named}), dtype=np.int64)
    return Roles(fnirs[~is_short], fnirs[is_short], extra, common, types)


def in_named_pairs(option: str, given: Names, names: list[str], kind: str, hint: str = "") -> Mask:
    """Flag the ``names`` whose pairs an option gives. A channel's name stands for its pair."""
    named, pairs = check_names(option, given), list(map(pair_of, names))
    if unknown := sorted(set(named) - {*pairs, *names}):
        raise ValueError(
            f"{option} names {listing(unknown)}, not found among the {kind} channels or pairs, "
            f"such as {pairs[0]!r}.{hint}"
        )
    return np.isin(pairs, [name if name in pairs else pair_of(name) for name in named])


def require_long(info: Info, roles: Roles) -> None:
    """Refuse a montage that has only short channels."""
    if roles.long.size:
        return
    widest = np.nan_to_num(distances(info, roles.short)).max()
    if 0 < widest < SHORT_DISTANCE:
        raise ValueError(
            f"No long channels: the widest pair is {1e3 * widest:.2g} mm apart and under "
            f"{1e3 * SHORT_DISTANCE:g} mm counts as short. The positions are probably in the wrong "
            "length unit. Rescale them to metres, or name the short channels with short=[...] "
            "(short=[] if there are none)."
        )
    raise ValueError("No long channels: short= names them all. Name only the short ones.")


def explain_no_short(info: Info, roles: Roles) -> str:
    """Say why no short channel can be used."""
    if roles.short.size:
        return "No usable short channels: all are marked bad, flat, saturated or missing."
    apart = distances(info, roles.long)
    if not np.isfinite(apart).all() or apart.min() < SHORT_DISTANCE:
        return "No short channels were named."
    closest = pair_of(info.ch_names[roles.long[apart.argmin()]])
    return (
        f"No short channels: the closest pair, {closest}, is {1e3 * apart.min():.1f} mm apart "
        f"and the limit is {1e3 * SHORT_DISTANCE:g} mm."
    )


def _check_distances(info: Info, picks: Ints) -> None:
    apart = distances(info, picks)
    remedy = "or name the short channels with short=[...] (short=[] if there are none)."
    if not np.isfinite(apart).all():
        pairs = dict.fromkeys(pair_of(info.ch_names[i]) for i in picks[~np.isfinite(apart)])
        raise ValueError(
            f"Optode positions are missing for {listing(pairs, 5)}, so short channels cannot be "
            f"told from long ones. Set a montage, {remedy}"
        )
    if not PLAUSIBLE_DISTANCES[0] <= np.median(apart) <= PLAUSIBLE_DISTANCES[1]:
        raise ValueError(
            f"The typical pair is {1e3 * np.median(apart):,.1f} mm apart, so the optode positions "
            f"are in the wrong length unit. Rescale them to metres, {remedy}"
        )
