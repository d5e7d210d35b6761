"""Fonts for users' text, whatever its script."""

import contextlib
import functools
import logging
import re
import warnings
from collections.abc import Iterator

import matplotlib
from matplotlib import font_manager, ft2font


def families_for(text: str) -> list[str]:
    """The configured families, and then installed ones that have the letters which those lack."""
    families = list(matplotlib.rcParams["font.family"])
    if text.isascii():
        return families
    missing = {ord(letter) for letter in text if letter.isprintable()} - _letters(_file_in_use())
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)):
        # Last Resort has a box for every letter.
        usable = font.style == "normal" and font.weight in (400, "normal") and "Last" not in font.name
        if missing and usable and missing & _letters(font.fname):
            families.append(font.name)
            missing -= _letters(font.fname)
    return families


@contextlib.contextmanager
def one_message_for_missing_letters() -> Iterator[None]:
    """Matplotlib warns for each letter that it draws as a box, and names no remedy."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", r"Glyph \d+")
        yield
    letters: dict[str, None] = {}
    for warning in caught:
        if glyph := re.match(r"Glyph (\d+)", str(warning.message)):
            letters[chr(int(glyph[1]))] = None
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    if letters:
        logging.getLogger("jbandit").warning(
            "The plot shows boxes for %s, which neither the font %s nor any other installed one has. Install a font "
            "such as Noto Sans for that script, delete Matplotlib's font list in %s, and draw the plot again.",
            " ".join(list(letters)[:12]),
            font_manager.get_font(_file_in_use()).family_name,
            matplotlib.get_cachedir(),
        )


def _file_in_use() -> str:
    return font_manager.findfont(font_manager.FontProperties())


@functools.lru_cache(maxsize=32)
def _letters(file: str) -> frozenset[int]:
    try:
        font = ft2font.FT2Font(file)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())
