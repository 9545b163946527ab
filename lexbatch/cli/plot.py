"""`lexbatch plot RUN...`: draw a figure of one's own from runs' summaries."""

import argparse
from pathlib import Path
from typing import Any

from lexbatch.errors import InputError, RunError

_ENDINGS = ("pdf", "svg", "png")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "lexbatch plot",
        description="Draw a summary column against a key, with 95% intervals. Nothing is averaged. Keys are those of "
        "a sweep without their prefix, fields of classes such as hog_load, and solver, class, wait, seed and run.",
        epilog="Example: lexbatch plot outputs/mine --x load --y jain --by solver --where k=3 --out jain.pdf",
    )
    add = parser.add_argument
    add("runs", metavar="RUN", nargs="+", help="a run's folder or URI; each run gets its own curves")
    add("--x", metavar="KEY", default="load", help="the key along the axis (default: load)")
    add("--y", metavar="COLUMN", help="the column to draw (default: blocking, or against wait, share)")
    add("--by", metavar="KEY", action="append", help="a curve for each value (default: solver); may be repeated")
    add("--panels", metavar="KEY", action="append", help="a panel for each value; may be repeated")
    add_where(parser)
    add("--log-y", action=argparse.BooleanOptionalAction, help="a logarithmic axis (default: where blocking needs it)")
    add_figure_flags(parser, "figure.pdf")
    return parser


def add_figure_flags(parser: Any, default: str | None) -> None:
    add, usual = parser.add_argument, f" (default: {default})" if default else ""
    add("--width", metavar="INCHES", type=_width, help="the figure's width, or column for a journal's 3.5 inches")
    add("--out", metavar="FILE", type=Path, default=default, help=f"the figure's .pdf, .svg or .png file{usual}")


def _width(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def ending_of(out: Path) -> str:
    if (ending := out.suffix.lower().lstrip(".")) not in _ENDINGS:
        raise InputError(f"--out {out} must end in .pdf, .svg or .png.")
    return ending


def write_figure(out: Path, content: bytes) -> None:
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(content)
    except OSError as error:
        raise RunError(f"Could not write {out}: {error.strerror}.") from None


def add_where(parser: Any) -> None:
    parser.add_argument(
        "--where",
        metavar="KEY=VALUE",
        action="extend",
        nargs="+",
        default=[],
        help="keep only these points; k=3,5 keeps both values",
    )


def read_where(conditions: list[str]) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    for condition in conditions:
        key, equals, values = condition.partition("=")
        if not equals:
            raise InputError(f"--where {condition} has no value. Write KEY=VALUE, and put the runs before --where.")
        # A value in quotes is not split, since a label or a path can hold a comma.
        in_quotes = len(values) > 1 and values[0] == values[-1] == '"'
        where.setdefault(key, []).extend([values[1:-1]] if in_quotes else values.split(","))
    return where


def main(arguments: list[str]) -> int:
    options = _parser().parse_args(arguments)
    ending, where = ending_of(options.out), read_where(options.where)
    by, panels = (keys and ",".join(keys).split(",") for keys in (options.by, options.panels))
    y = options.y or ("share" if options.x == "wait" else "blocking")

    from lexbatch.report.plot import plot  # Imported late, so that --help and usage errors are quick.

    figure = plot(options.runs, options.x, y, by, where, panels=panels, log_y=options.log_y, width=options.width)
    write_figure(options.out, figure.content(ending))
    print(f"Figure: {options.out}")
    return 0
