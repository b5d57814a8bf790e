"""Finds fonts for labels in scripts that Matplotlib's own font lacks, such as Japanese."""

from __future__ import annotations

import contextlib
import functools
from typing import TYPE_CHECKING

from ._errors import warn_caller

if TYPE_CHECKING:
    from matplotlib.artist import Artist


@functools.cache
def _letters(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    with contextlib.suppress(OSError, RuntimeError):
        if (font := FT2Font(path)).scalable and "last resort" not in font.family_name.lower():
            return frozenset(font.get_charmap())
    return frozenset()


@functools.cache
def _installed() -> list[str]:
    """Matplotlib's own list misses any font that came after it was made. Regular faces are first."""
    from matplotlib import font_manager

    paths = {*font_manager.findSystemFonts(), *(font.fname for font in font_manager.fontManager.ttflist)}
    return sorted(paths, key=lambda path: ("regular" not in path.lower(), len(path), path))


@functools.cache
def _family(path: str) -> str:
    from matplotlib import font_manager

    font_manager.fontManager.addfont(path)
    return font_manager.get_font(path).family_name


def choose_fonts(picture: Artist) -> bool:
    """Adds fonts to each text that needs them. Returns whether all can be shown, and otherwise warns."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    is_whole = True
    for text in picture.findobj(Text):
        if not isinstance(text, Text) or text.get_text().isascii():
            continue
        families, missing = list(text.get_fontfamily()), {ord(each) for each in text.get_text() if each.isprintable()}
        for family in families:
            missing -= _letters(font_manager.findfont(font_manager.FontProperties(family=[family])))
        while missing and missing & _letters(best := max(_installed(), key=lambda path: len(missing & _letters(path)))):
            missing -= _letters(best)
            text.set_fontfamily(families := [*families, _family(best)])
        is_whole &= not missing
    if not is_whole:
        warn_caller(
            "no installed font has all the characters of the labels, so plots show boxes for some; install a font for "
            "their script, such as Noto Sans CJK, or name one in Matplotlib's font.family"
        )
    return is_whole
