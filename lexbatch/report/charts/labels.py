"""What figures call the keys and the columns of a summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lexbatch.report.charts.frame import Frame, Values
from lexbatch.report.charts.style import shorten
from lexbatch.report.columns import per_sequence, shown_as
from lexbatch.report.formatting import key_label, setting
from lexbatch.settings.classes import SessionClass, classes_of
from lexbatch.settings.keys import NEUTRAL
from lexbatch.settings.own import NO_POLICY

_SHORT_NAMES = {"k": "K", "fibers": "fibres", "class": "session"}  # A class that is a number is one session.


def quantity_label(frame: Frame, column: str) -> str:
    """A difference names its baseline, and its solver if no legend does, since a figure travels without its caption."""
    name = column.removesuffix("_diff")
    label = "Share that waits at least so long" if is_tail(frame, column) else shown_as(name).label
    if name == "jain" and has_weights(frame):
        label += " of allocation / weight"
    if (frame.numbers("slots") > 1).any():
        label = per_sequence(label, name)
    if name == column:
        return label
    solvers, baselines = frame.distinct(["solver"]), frame.choices("baseline")
    whose = f"of {values_label(['solver'], solvers[0])}, " if len(solvers) == 1 else ""
    subtracted = " or ".join(f"{_words('solver', baseline)}'s" for baseline in baselines)  # Runs can differ in it.
    return f"{label}\n{whose}less {subtracted}"


def is_tail(frame: Frame, column: str) -> bool:
    """Whether this is a share of waits.parquet."""
    return column.startswith("share") and "share_exact" in frame.table.column_names


def has_weights(frame: Frame) -> bool:
    return not np.isnan(frame.numbers("min_weighted_allocation")).all()


def axis_label(keys: Sequence[str], numeric: bool) -> str:
    if list(keys) == ["class"]:
        return "Session" if numeric else "Class"
    if list(keys) == ["wait"]:
        return "Wait (slots)"
    if numeric and keys[0] != "seed":
        return key_label(keys[0])
    words = " and ".join(map(_short_name, keys))
    return words[0].upper() + words[1:]


def _short_name(key: str) -> str:
    return _SHORT_NAMES.get(key, key.replace("_", " "))


def values_label(keys: Sequence[str], values: Values) -> str:
    return ", ".join(_words(key, value) for key, value in zip(keys, values, strict=True) if value is not None)


def place_labels(keys: Sequence[str], places: Sequence[Values]) -> list[str]:
    """The names along an axis. Those of classes have only the fields that differ among the places."""
    at = keys.index("classes") if "classes" in keys else None
    seen: dict[str, set[SessionClass]] = {}
    for each in (each for place in places if at is not None and place[at] for each in classes_of(place[at])):
        seen.setdefault(each.name, set()).add(each)

    def brief(each: SessionClass) -> str:
        differing = (name for name in each._fields if len({getattr(other, name) for other in seen[each.name]}) > 1)
        terms = [f"{name} {getattr(each, name):g}" for name in differing if getattr(each, name) is not None]
        return each.name + (f" ({', '.join(terms)})" if terms else "")

    def words(key: str, value: Any) -> str:
        return shorten(" + ".join(map(brief, classes_of(value))), 80) if key == "classes" else _words(key, value)

    def name(place: Values) -> str:
        given = {key: value for key, value in zip(keys, place, strict=True) if value is not None}
        if "classes" not in given:
            return "\n".join(map(words, given, given.values()))
        # These names are long, and so are slanted, which leaves no room for a second line.
        return ", ".join(words(key, value) for key, value in given.items() if value != NEUTRAL.get(key))

    return list(map(name, places))


def _words(key: str, value: object) -> str:
    if not isinstance(value, str):
        return f"{_short_name(key)} = {setting(value)}"
    if (key, value) == ("policy", NO_POLICY):
        return "no policy"
    if (key, value) == ("fairness", "loss"):
        return "equal loss"
    if key == "classes":
        return shorten(" + ".join(map(_class_words, classes_of(value))), 80)
    # A function from a notebook or a script is in the module __main__, which tells a reader nothing.
    return shorten(setting(value.replace("__main__:", "") if key in ("solver", "traffic", "policy") else value), 60)


def _class_words(session_class: SessionClass) -> str:
    number = f"{session_class.sessions} " if session_class.sessions > 1 else ""
    given = session_class._asdict() | {"weight": None if session_class.weight == 1 else session_class.weight}
    terms = [f"{field} {value:g}" for field, value in list(given.items())[3:] if value is not None]
    return f"{number}{session_class.name} at {session_class.load:g}" + (f" ({', '.join(terms)})" if terms else "")
