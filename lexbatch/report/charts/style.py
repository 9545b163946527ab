"""The style of each curve: colours that colour-blind readers can tell apart, and markers for print in grey."""

import zlib
from collections.abc import Sequence

from lexbatch.report.charts.spec import Style

# From Okabe and Ito's palette.
BLUE, VERMILION, GREEN, PINK, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
BLACK, GREY = "#000000", "#b0b0b0"
LINES = ("-", "--", "-.", ":")

# Solvers whose results are equal share a curve, which has the style of whichever comes first here.
SOLVER_STYLES = {
    "wlex": Style(BLUE, "o"),
    "lex": Style(SKY, "D"),
    "wlex_min_conversions": Style(GREEN, "^"),
    "matching": Style(VERMILION, "s"),
    "random_matching": Style("#5C3A0A", "d"),
    "matching_min_conversions": Style("#7B3294", "h"),
    "first_fit": Style(ORANGE, "P"),
    "round_robin": Style("#666666", "X"),
    "published_lex": Style(PINK, "<"),
    "published_wlex": Style("#882255", ">"),
}
# From Paul Tol's palettes, for all that is not one of the solvers above.
_OTHER_COLOURS = ("#332288", "#CC6677", "#999933", "#44AA99", "#AA4499", "#117733", "#663333")
_OTHER_MARKERS = "*phd8H"
_MARKERS = "os^DPX*<>ph"


def solver_styles(names: Sequence[str]) -> dict[str, Style]:
    """A solver's style follows from its name alone, unless two of a user's own would get the same."""
    styles = {name: SOLVER_STYLES[name] for name in names if name in SOLVER_STYLES}
    for name in sorted(set(names) - styles.keys()):
        first = zlib.crc32(name.encode(errors="replace"))
        choices = [
            Style(_OTHER_COLOURS[number % len(_OTHER_COLOURS)], _OTHER_MARKERS[number % len(_OTHER_MARKERS)])
            for number in range(first, first + len(_OTHER_COLOURS) * len(_OTHER_MARKERS))
        ]
        styles[name] = next((style for style in choices if style not in styles.values()), choices[0])
    return styles


def series_styles(count: int, ordered: bool) -> list[Style]:
    """Styles for curves that are not solvers, in colours that no built-in solver has."""
    on_scale = count > 1 and (ordered or count > len(_OTHER_COLOURS))
    return [
        Style(place / (count - 1) if on_scale else _OTHER_COLOURS[place], _MARKERS[place % len(_MARKERS)])
        for place in range(count)
    ]


def variant(style: Style, number: int) -> Style:
    """Vary the line and the fill, to tell apart curves of one colour and marker, such as one solver's in two runs."""
    return style._replace(line=LINES[number % len(LINES)], hollow=(number + number // len(LINES)) % 2 == 1)


def shorten(text: str, most: int = 36) -> str:
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"
