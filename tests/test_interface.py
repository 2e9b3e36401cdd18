"""The public calls: one order of arguments, and nothing released ever lost."""

import inspect
from pathlib import Path

import pytest

import mne_kfa as kfa

RELEASED = Path(__file__).with_name("released.txt").read_text("utf-8").splitlines()
RETURNED = ("Results", "GroundTruth", "MethodComparison", "Physiology")
ORDER = [
    *("tmin", "tmax", "method", "events", "event_id", "duration", "picks", "short", "aux"),
    *("n_jobs", "seed", "rng", "axes", "show", "verbose"),
]


def public_things():
    """Yield each public name and member. Users do not build the classes that functions return."""
    for name in kfa.__all__:
        thing = getattr(kfa, name)
        yield name, None if name.endswith(RETURNED) else thing
        for base in getattr(thing, "__mro__", ()):
            if base.__module__.startswith("mne_kfa"):
                for member in [*vars(base), *inspect.get_annotations(base)]:
                    if not member.startswith("_"):
                        yield f"{name}.{member}", getattr(thing, member, None)


def arguments(thing):
    """Return the positional arguments and the keyword-only ones, each with its default."""
    positional, keywords = [], []
    for each in inspect.signature(thing).parameters.values() if callable(thing) else ():
        text = each.name if each.default is each.empty else f"{each.name}={each.default!r}"
        if each.name != "self":
            (keywords if each.kind is each.KEYWORD_ONLY else positional).append(text)
    return positional, keywords


PUBLIC = {name: arguments(thing) for name, thing in public_things()}


def test_every_public_name_is_listed_as_released():
    assert set(PUBLIC) == {line.split(" | ")[0] for line in RELEASED}


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.split(" | ")[0])
def test_released_calls_still_work(line):
    """A line is a name, then its positional arguments and its keywords, where it has any."""
    name, *groups = line.split(" | ")
    old_positional, old_keywords = (
        [text for text in group.split("; ") if text != "-"] for group in groups or ["-", "-"]
    )
    positional, keywords = PUBLIC[name]
    assert positional == old_positional
    assert set(old_keywords) <= set(keywords)
    assert all("=" in text for text in set(keywords) - set(old_keywords))


def test_every_seed_has_an_rng_beside_it():
    seeded = [own for _, own in PUBLIC.values() if any(text.startswith("seed=") for text in own)]
    assert len(seeded) > 5 and all("rng=None" in own for own in seeded)


def test_arguments_come_in_one_order():
    for name, (_, keywords) in PUBLIC.items():
        shared = [key for key in (text.split("=")[0] for text in keywords) if key in ORDER]
        assert shared == sorted(shared, key=ORDER.index), name
