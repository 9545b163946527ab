"""`lexbatch.plot`: any column of one or several runs' summaries, against any key."""

import difflib
import logging
import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa

from lexbatch.errors import InputError
from lexbatch.parts.part import part_at
from lexbatch.report import formatting
from lexbatch.report.charts.by_class import with_session_numbers
from lexbatch.report.charts.curves import curves_spec, suits_log
from lexbatch.report.charts.frame import Frame
from lexbatch.report.charts.layout import ChartLayout, Keys, merge_equal_solvers
from lexbatch.report.charts.selection import chart_keys
from lexbatch.report.charts.waits import waits_table
from lexbatch.report.columns import with_derived_columns
from lexbatch.report.render.drawing import StyledFigure, build_figure
from lexbatch.settings.classes import class_fields
from lexbatch.settings.keys import CONVERSIONS
from lexbatch.statistics.summary import summarise, summarise_classes
from lexbatch.store.folder import Folder, Location
from lexbatch.store.manifest import Manifest
from lexbatch.store.stored_results import StoredResults, open_verified
from lexbatch.text import listed

log = logging.getLogger(__name__)

_MOST = {"curves": 24, "panels": 24, "names along the axis": 64}
COLUMN_WIDTH = 3.5  # A journal's column is this many inches wide.
_MOST_LISTED = 12  # An error message lists this many of a key's values.
_BY_CLASS_ONLY = ("allocation", "total_requests", "total_allocation")
_MODELS = ("conversion", "traffic")  # These decide which of the other keys a point reads.
_CONVERSION_KEYS = {part_at(place).keys[0] for place in CONVERSIONS.values() if part_at(place).keys}


def plot(
    runs: Location | Sequence[Location] | Mapping[str, Location],
    x: str = "load",
    y: str = "blocking",
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    *,
    panels: str | Sequence[str] | None = None,
    log_y: bool | None = None,
    width: float | str | None = None,
) -> StyledFigure:
    """Draw a column of the summary against a key, with 95% intervals and, for blocking, exact curves.

    Parameters
    ----------
    runs : path or URI, a sequence of those, or a mapping from names to those
        The runs to draw. Each gets its own curves.
    x : str
        The key along the horizontal axis: a key of the sweep, a field of a class such as "hog_load", "seed",
        "solver", "run" or "class". Naming "class" here or in `by`, `where` or `panels` draws the summary by class.
        Naming "wait" draws the tail of waiting, with y="share".
    y : str
        A numeric column of `load_summary`, or "microseconds", "not_lex" or "not_wlex".
    by : str or sequence of str, optional
        There is a curve for each combination of these keys' values. The default is "solver". Solvers with equal
        results share a curve.
    where : mapping, optional
        Keep only the points that have the given value, or one of a list of values, for each key.
    panels : str or sequence of str, optional
        There is a panel for each combination of these keys' values.
    log_y : bool, optional
        Whether the vertical axis is logarithmic. By default it is for blocking and times that span a wide range.
    width : float or "column", optional
        The width in inches, from 2 to 40. "column" is 3.5, for a journal's column.

    Returns
    -------
    matplotlib.figure.Figure
        A figure that pyplot does not manage. Save it with `savefig`; a notebook shows it by itself.

    Raises
    ------
    InputError
        If a run, key, column or value does not exist, or `width` or `log_y` cannot be met, or there would be too
        many curves or panels. Also if several points would fall on one place: nothing is ever averaged.
    RunError
        If a result file is damaged or cannot be read.
    TypeError
        If an argument has the wrong type.

    Examples
    --------
    >>> import lexbatch
    >>> figure = lexbatch.plot("outputs/smoke", x="load", y="jain", by="k", where={"solver": "wlex"})
    >>> [text.get_text() for text in figure.legends[0].get_texts()]
    ['K = 1', 'K = 3']
    >>> figure.savefig("jain.pdf")
    """
    if not isinstance(x, str) or not isinstance(y, str) or not isinstance(where, Mapping | None):
        raise TypeError('x and y are names and where is a mapping, as in x="load", y="jain", where={"k": 3}.')
    where, inches = dict(where or {}), inches_of(width)
    layout = ChartLayout((x,), _keys(by), _keys(panels))
    named = [x, *layout.curves, *layout.panels]
    by_class = "class" in (*named, *where)
    by_wait = "wait" in (*named, *where)
    table = _load(runs, by_class, by_wait)
    keys = [*formatting.key_columns(table), "seed", "solver", "run"]
    keys += [key for key, is_asked in (("class", by_class), ("wait", by_wait)) if is_asked]
    check_names([*named, *where], keys, "key", " to draw", likeness=0.6)
    if repeated := next((key for key in named if named.count(key) > 1), None):
        raise InputError(f"{repeated} is named twice among x, by and panels. Name it once.")
    _check_quantity(y, table, keys)
    frame = select_rows(Frame.of(table), where, keep_ignoring=any(key in named for key in _MODELS))
    frame = _with_values(frame, x, y)
    if "solver" not in (x, *layout.panels):
        frame = merge_equal_solvers(frame, y, keys)
    layout = _completed(layout, frame, by is None)
    _check_places(frame, layout, keys)
    if log_y and ((frame.numbers(y) < 0).any() or not (frame.estimates(y) > 0).any()):
        raise InputError(f"{y} has values that a logarithmic axis cannot show. Use a linear one.")
    figure = build_figure(curves_spec(frame, y, layout, suits_log(frame, y) if log_y is None else log_y, inches))
    if figure.key:
        log.warning("%s", figure.key)
    return figure


def _keys(given: str | Sequence[str] | None) -> Keys:
    return () if given is None else (given,) if isinstance(given, str) else tuple(given)


def inches_of(width: float | str | None) -> float | None:
    if width is None or width == "column":
        return COLUMN_WIDTH if width else None
    if not isinstance(width, numbers.Real) or not 2 <= float(width) <= 40:
        raise InputError(f"A width of {width!r} is not accepted. Give 2 to 40 inches, or column for {COLUMN_WIDTH}.")
    return float(width)


def summary_by(manifest: Manifest, stored_results: StoredResults, by_class: bool, by_wait: bool) -> pa.Table:
    if by_wait:
        return waits_table(manifest, stored_results, by_class)
    return (summarise_classes if by_class else summarise)(manifest, stored_results)


def lack_of(by_class: bool = False, by_wait: bool = False) -> str:
    """The reason to give when `summary_by` has no rows for a point."""
    if by_wait:
        return "no waits in delay lines" + (" by class" if by_class else "")
    return "no results by class" if by_class else "no results yet"


def _load(runs: Any, by_class: bool, by_wait: bool) -> pa.Table:
    """All summaries in one table, with the column `run`."""
    if not isinstance(runs, Mapping):
        runs = list(runs) if isinstance(runs, Iterable) and not isinstance(runs, str) else [runs]
    locations = list(runs.values() if isinstance(runs, Mapping) else runs)
    if not all(isinstance(location, str | os.PathLike) for location in locations):
        raise TypeError("runs must be a run's folder or URI, a list of those, or a mapping from names to those.")
    if not locations:
        raise InputError("There is no run to draw. Give at least one.")
    tables = []
    for name, location in zip(runs if isinstance(runs, Mapping) else _run_names(locations), locations, strict=True):
        table = summary_by(*open_verified(Folder(location)), by_class, by_wait)
        if not len(table):
            raise InputError(f"{Folder(location).location} has {lack_of(by_class, by_wait)}. Leave it out.")
        if "complete" in table.column_names and False in table["complete"].unique().to_pylist():
            log.warning("%s is unfinished, so some points have fewer instances.", Folder(location).location)
        tables.append(table.append_column("run", pa.repeat(str(name), len(table))))
    table = with_class_fields(pa.concat_tables(tables, promote_options="permissive"))
    return with_session_numbers(table) if by_class else table if by_wait else with_derived_columns(table)


def with_class_fields(table: pa.Table) -> pa.Table:
    """Add a column for every field of every class, since runs can differ in fields that none of them swept."""
    classes = table["classes"].combine_chunks().dictionary_encode()
    fields = [class_fields(text) for text in classes.dictionary.to_pylist()]
    for name in dict.fromkeys(name for values in fields for name in values):
        table = table.drop_columns([name] if name in table.column_names else [])
        column = pa.array([values.get(name) for values in fields]).take(classes.indices)
        table = table.add_column(table.column_names.index("seed"), name, column)
    return table


def _run_names(locations: list[Location]) -> list[str]:
    """Name each run by the last parts of its path, using as few parts as tell the runs apart."""
    paths = [Folder(location).location.partition("?")[0].rstrip("/").split("/") for location in locations]
    for parts in range(1, max(map(len, paths)) + 1):
        if len(set(names := ["/".join(path[-parts:]) for path in paths])) == len(paths):
            return names
    raise InputError("A run is given twice. Give each once.")


def check_names(names: Iterable[str], known: list[str], what: str, purpose: str = "", likeness: float = 0.75) -> None:
    """Refuse an unknown name. A known one is suggested if it has at least this `likeness`, from 0 to 1."""
    for name in names:
        if name not in known:
            plain = [each for each in known if not each.endswith(("_low", "_high"))]
            close = difflib.get_close_matches(str(name).removeprefix("sweep.").lower(), plain, 1, likeness)
            advice = f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(plain)}."
            raise InputError(f"There is no {what} {name!r}{purpose}. {advice}")


def _check_quantity(y: str, table: pa.Table, keys: list[str]) -> None:
    if y in _BY_CLASS_ONLY and "class" not in keys:
        raise InputError(f"{y} is known by class only. Group by class, or choose a class with where.")
    if "wait" in keys and y not in table.column_names:
        raise InputError(f"{y} is not known by wait. Draw share, or leave wait out.")
    if y == "share" and y not in table.column_names:
        raise InputError("share is known by wait only. Put wait along the axis, or choose one with where.")
    frame = Frame.of(table)
    columns = [name for name in table.column_names if frame.is_numeric(name) and (name == y or name not in keys)]
    check_names([y], columns, "column by class" if "class" in keys else "column", " to draw", likeness=0.6)


def _matches(value: Any, wanted: Any) -> bool:
    """Numbers may come as text from the command line, or with rounding errors from np.linspace."""
    if isinstance(value, bool):
        return str(value).lower() == str(wanted).lower()
    if isinstance(value, str):
        return value == str(wanted)
    try:
        return math.isclose(value, float(wanted), rel_tol=1e-9)
    except (TypeError, ValueError):
        return False


def select_rows(all_rows: Frame, where: dict[str, Any], keep_ignoring: bool) -> Frame:
    """Apply `where`. With `keep_ignoring`, points that ignore a key stay, as full conversion ignores k."""
    frame = all_rows
    for key, given in where.items():
        choices, kept = all_rows.choices(key), [None] if keep_ignoring else []
        for wanted in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
            found = [None] if wanted is None else [value for value in choices if _matches(value, wanted)]
            if key in ("solver", "traffic", "policy") and not found:
                # A user's function, or its name without its module.
                found = [name for name in choices if name.rpartition(":")[2] == getattr(wanted, "__name__", wanted)]
            if not found:
                values = listed(map(formatting.setting, choices), len(choices), _MOST_LISTED)
                has = f"It has the values {values}." if choices else "No point reads that key."
                raise InputError(f"No point has {key}={formatting.setting(wanted)}. {has}")
            kept += found
        frame = frame[frame.having(key, kept)]
    if not len(frame):
        raise InputError(f"No point has the chosen values of {' and '.join(where)} together. Choose others.")
    return frame


def _with_values(frame: Frame, x: str, y: str) -> Frame:
    known = ~np.isnan(frame.numbers(y))
    if not known.any():
        rare = frame.choices("sampling") == ["rare"]
        why = "Rare sampling estimates blocking alone." if rare else "It does not apply to them."
        if "_diff" in y and not frame.choices("baseline"):
            why = "The baseline is not among the run's solvers. Run it again with baseline= set to one of them."
        if y in ("share", "delay_p99") and any(frame.choices("delays")):
            why = "Releases before 0.4 kept only the mean wait. Use lexbatch rerun for a run that has the tail."
        raise InputError(f"{y} is null at all the chosen points. {why}")
    if not frame[known].choices(x):
        raise InputError(f"None of the chosen points reads the key {x}. Choose another x.")
    if not known.all():
        log.warning("%s is null in %d of the %d chosen rows, which are left out.", y, (~known).sum(), len(known))
    return frame[known]


def _completed(layout: ChartLayout, frame: Frame, by_solver: bool) -> ChartLayout:
    """Add the curves that need not be asked for: those of runs, of solvers, and of rules that ignore a named key."""
    named = (*layout.axis, *layout.curves, *layout.panels)
    implied = ["solver"] if by_solver else []
    if any(key in named and not frame.codes(key).all() for key in _CONVERSION_KEYS):
        implied.append("conversion")
    first, last = ([key for key in keys if key not in named and frame.count([key]) > 1] for keys in (implied, ["run"]))
    return replace(layout, curves=(*first, *layout.curves, *last))


def _check_places(frame: Frame, layout: ChartLayout, keys: list[str]) -> None:
    named = [*layout.axis, *layout.curves, *layout.panels]
    swept = [*chart_keys(frame.table.take(frame.rows)), "solver", "class", "wait"]
    free = [key for key in dict.fromkeys([*swept, *keys]) if key in keys and key not in named]
    if frame.count(named) < len(frame):
        free = [key for key in free if frame.count([*named, key]) > frame.count(named)]
        fixes = (chosen for size in (1, 2, 3) for chosen in combinations(free, size))
        needed = next((chosen for chosen in fixes if frame.count([*named, *chosen]) == len(frame)), free)
        values = {key: listed(list(map(formatting.setting, frame.choices(key))), most=_MOST_LISTED) for key in needed}
        differing = " and ".join(f"{key} ({values[key]})" for key in needed) or "a file's content"
        raise InputError(
            f"Several points fall on one place, since they differ in {differing}. "
            f"Fix {'it' if len(needed) < 2 else 'each'} with where, or name it in by or panels."
        )
    names = () if layout.is_numeric(frame) else layout.axis
    for (what, most), group in zip(_MOST.items(), (layout.curves, layout.panels, names), strict=True):
        if (count := frame.count(group)) > most:
            raise InputError(f"{' and '.join(group)} would give {count:,} {what}. Choose at most {most} with where.")
    curves = [*layout.curves, *layout.panels]
    for key in free:
        if key in swept and frame.count([*curves, key]) > frame.count(curves) and not key.endswith("load"):
            log.warning("%s changes along with %s.", key, layout.axis[0])
