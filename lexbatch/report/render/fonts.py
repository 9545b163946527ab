"""Fonts for a figure: a small one that is quick to embed, and others for the letters that it lacks."""

import os
import re
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

import matplotlib
from matplotlib import font_manager, ft2font

FAMILY = "DejaVu Sans"  # comes with matplotlib
_FILE = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
_COMMON = "".join(map(chr, range(32, 127))) + "µ±×−…⁻⁰¹²³⁴⁵⁶⁷⁸⁹"  # noqa: RUF001


@cache
def quick_family() -> str:
    """FAMILY cut down to common characters, and kept in matplotlib's cache.

    Every PDF embeds the glyphs that it uses, and picking them from the whole font takes longer than drawing.
    """
    path = Path(matplotlib.get_cachedir(), f"lexbatch-1-{matplotlib.__version__}.ttf")
    try:
        if not _characters(str(path)).issuperset(_COMMON):
            _cut_down(path)
    except OSError:
        return FAMILY
    name = f"{FAMILY} for lexbatch"
    font_manager.fontManager.ttflist.append(font_manager.FontEntry(str(path), name=name, weight=400, size="scalable"))
    return name


def _cut_down(path: Path) -> None:
    from fontTools import subset

    options = subset.Options(hinting=False, legacy_kern=True, notdef_outline=True, name_IDs=["*"])
    options.drop_tables += ["GSUB", "GPOS", "GDEF", "MATH", "FFTM"]
    subsetter = subset.Subsetter(options)
    subsetter.populate(text=_COMMON)
    with subset.load_font(_FILE, options) as font, tempfile.TemporaryDirectory(dir=path.parent) as partial:
        subsetter.subset(font)
        font.save(Path(partial, path.name))
        os.replace(Path(partial, path.name), path)


def _characters(path: str) -> set[str]:
    """The characters that a font can draw. There are none if it is missing, damaged, or made of bitmaps."""
    with suppress(OSError, RuntimeError):
        font = ft2font.FT2Font(path)
        if font.scalable:
            return set(map(chr, font.get_charmap()))
    return set()


def _file_of(family: str) -> str:
    return font_manager.findfont(font_manager.FontProperties(family=[family]))


class Lettering:
    """Finds the font families that some texts need. Calling it replaces letters that no font has with numbers."""

    def __init__(self, texts: Iterable[str], first_family: str = FAMILY) -> None:
        text = "\n".join(texts)
        missing = set(text) - {"\n", *_COMMON}
        self.families = list(dict.fromkeys([first_family, FAMILY] if missing else [first_family]))
        missing -= _characters(str(_FILE)) if missing else set()
        # The Last Resort font claims every character, and draws a box for it.
        upright = {font.name for font in font_manager.fontManager.ttflist if font.style == "normal"}
        for name in sorted(name for name in upright if not name.replace(" ", "").lstrip(".").startswith("LastResort")):
            if missing and (found := missing & _characters(_file_of(name))):
                self.families.append(name)
                missing -= found
        self._unknown = re.compile(f"[{re.escape(''.join(missing))}]+" if missing else "(?!)")
        runs = dict.fromkeys(self._unknown.findall(text))
        self._numbers = {run: f"[{number}]" for number, run in enumerate(runs, 1)}

    def __call__(self, text: str) -> str:
        return self._unknown.sub(lambda match: self._numbers[match[0]], text)

    @property
    def key(self) -> str:
        pairs = ", ".join(f"{number} is {run}" for run, number in self._numbers.items())
        return pairs and f"No installed font has some of the letters, so they are numbered: {pairs}."
