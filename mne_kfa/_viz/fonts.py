"""Fonts for names in scripts that Matplotlib's own font lacks."""

from contextlib import suppress
from functools import cache
from typing import Any

from .._recording.checks import warn


def choose_fonts(figure: Any) -> set[str]:
    """Give each text installed fonts that have its letters. Return the letters that none has."""
    from matplotlib import font_manager

    lacking = set()
    for text in _foreign_texts(figure):
        families = list(text.get_fontfamily())
        font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        for letter in dict.fromkeys(text.get_text()):
            if not (letter.isascii() or font.get_char_index(ord(letter))):
                if family := _family_with(letter):
                    families.append(family)
                else:
                    lacking.add(letter)
        text.set_fontfamily(list(dict.fromkeys(families)))
    return lacking


def spell_out(figure: Any, lacking: set[str]) -> None:
    """Write letters without a font as their Unicode numbers, since empty boxes all look alike."""
    if not lacking:
        return
    warn(
        "No installed font has the letters of some names, so figures give their Unicode numbers. "
        "Install a font that has them, such as Noto Sans for their script, or rename them."
    )
    numbers = {ord(letter): f"<{ord(letter):04X}>" for letter in lacking}
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            labels = [label.get_text() for label in axis.get_ticklabels()]
            if not lacking.isdisjoint("".join(labels)):  # ticks are written anew
                axis.set_ticklabels([label.translate(numbers) for label in labels])
    for text in _foreign_texts(figure):
        text.set_text(text.get_text().translate(numbers))


def _foreign_texts(figure: Any) -> list[Any]:
    from matplotlib.text import Text

    return [text for text in figure.findobj(Text) if not text.get_text().isascii()]


@cache
def _family_with(letter: str) -> str | None:
    """Search the system, since Matplotlib's own list misses fonts that were installed later."""
    from matplotlib import font_manager

    paths = font_manager.findSystemFonts()
    for path in sorted(paths, key=lambda path: ("Sans" not in path, "Regular" not in path, path)):
        with suppress(OSError, RuntimeError):  # a damaged font, or one of pictures
            font = font_manager.get_font(path)
            if font.get_char_index(ord(letter)) and "LastResort" not in path:
                _register(path)
                return str(font.family_name)
    return None


@cache
def _register(path: str) -> None:
    from matplotlib import font_manager

    font_manager.fontManager.addfont(path)
