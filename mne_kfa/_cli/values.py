"""The text of an option, as its value and back. Only the standard library is imported."""

import argparse
import codecs
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any


class Settings(argparse.Action):
    """Gathers ``NAME=VALUE`` from every use of an option into one dict."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        """Add one use's settings."""
        found = getattr(namespace, self.dest) or {}
        for name, value in values:
            if found.setdefault(name, value) != value:
                raise argparse.ArgumentError(self, f"gives {name or 'all trials'} two values")
        setattr(namespace, self.dest, found)


class Once(argparse.Action):
    """Refuses a second use, which would silently replace the first."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        """Keep the value."""
        if getattr(namespace, self.dest) is not None:
            raise argparse.ArgumentError(self, "takes one value a run; give each its own --out")
        setattr(namespace, self.dest, values)


def split_names(text: str) -> list[str]:
    """Return the names in a list separated by commas."""
    return [name.strip() for name in text.split(",")]


def spell_settings(found: dict[str | None, Any]) -> list[str]:
    """Return what `Settings` gathered, as it would be typed."""
    texts = (":".join(one) if isinstance(one, tuple) else str(one) for one in found.values())
    return [t if name is None else f"{name}={t}" for name, t in zip(found, texts, strict=True)]


def settings(pattern: str, example: str, convert: Callable[..., Any]) -> Callable[[str], list]:
    """Return a parser of names and values. Commas separate them if each part then has a name."""

    def parse(text: str) -> list[tuple[str | None, Any]]:
        parts = split_names(text)
        found = []
        for part in parts if all("=" in part for part in parts) else [text]:
            if not (match := re.fullmatch(pattern, part)):
                raise argparse.ArgumentTypeError(f"must be like {example}, not {text!r}")
            name, *values = (group and group.strip() for group in match.groups())
            found.append((name, convert(*values)))
        return found

    return parse


def checked(
    convert: Callable[[str], Any], holds: Callable[[Any], bool], wanted: str
) -> Callable[[str], Any]:
    """Return a parser that says what was ``wanted`` of a value that does not hold."""

    def parse(text: str) -> Any:
        try:
            if holds(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return parse


def among(*choices: str) -> Callable[[str], list[str]]:
    """Return a parser of one or more of the choices."""
    return checked(split_names, set(choices).issuperset, f"among {', '.join(choices)}")


positive = checked(float, lambda value: 0 < value < math.inf, "a number above 0")
seconds = checked(float, lambda value: 0 <= value < math.inf, "seconds, from 0 up")
index = checked(float, lambda value: -1 <= value <= 1, "a number from -1 to 1")
count = checked(int, lambda value: value >= 0, "a whole number from 0 up")
jobs = checked(int, lambda value: value > 0 or value == -1, "a whole number above 0, or -1")
shape = checked(
    lambda text: text if text.isalpha() else float(text),
    lambda value: value in ("own", "spm", "glover") if isinstance(value, str) else 2 <= value <= 15,
    "own, spm, glover, or from 2 to 15 seconds",
)
window = checked(
    lambda text: [float(part) for part in re.split("[,:]", text)],
    lambda ends: len(ends) == 2 and -math.inf < ends[0] < ends[1] < math.inf and ends[1] > 0,
    "a start and a later stop in seconds from the onset, such as 4,12",
)


def factors(text: str) -> list[float]:
    """Return numbers above 0."""
    return [positive(part) for part in text.split(",")]


def path(text: str) -> Path:
    """Return an absolute path, which means the same to workers in other folders."""
    return Path(text).expanduser().absolute()


def encoding(text: str) -> str:
    """Return the usual name of a code page."""
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is unknown; try cp1250 or cp932") from None
