"""`sweep.classes`: named groups of sessions, each with its own number, load, weight, duty and contract.

Classes travel as JSON text, which is also their column. In the settings a field may be a list, and in a point not.
"""

import itertools
import json
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from lexbatch.errors import InputError
from lexbatch.limits import LIMITS, check_limit
from lexbatch.settings.rules import POSITIVE, SHARE, Rule, as_list, integer, mapping

EXAMPLE = "{hog:{sessions:1,load:[0.2,2]},small:{sessions:11,load:0.6,weight:2}}"
FIELDS = {
    "sessions": integer(1, LIMITS["sessions"]),
    "load": POSITIVE,
    "weight": Rule("a number from 1e-9 to 1e9", float, lambda value: 1e-9 <= value <= 1e9),
    "duty": SHARE,
    "priority": integer(-LIMITS["priority"], LIMITS["priority"]),
    "guarantee": integer(0, LIMITS["outputs"]),
    "ceiling": integer(0, LIMITS["outputs"], nullable=True),
    "isps": integer(1, LIMITS["sessions"], nullable=True),
}
_DEFAULTS = {"sessions": 1, "weight": 1}
# A name becomes part of a column's, and must not need quotes in a command.
_NAME = re.compile(r"(?!(null|true|false|nan|inf)$)[a-z][a-z0-9_-]{0,39}", re.IGNORECASE | re.ASCII)


class SessionClass(NamedTuple):
    name: str
    sessions: int
    load: float  # of all its sessions together
    weight: float
    # Each of these is None, and is left out of the text, unless it is given.
    duty: float | None = None
    priority: int | None = None
    guarantee: int | None = None
    ceiling: int | None = None
    isps: int | None = None


@dataclass(frozen=True)
class ClassesRule(Rule):
    accepts: str = f"a mapping such as {EXAMPLE}"
    kind: type = str

    def read(self, key: str, value: Any) -> str | None:
        if value is None:
            return None
        if not isinstance(value, dict) or not value:
            raise InputError(f"{key}={str(value)[:80]} is not accepted. {key} takes {self.accepts}, or null.")
        check_limit("classes", len(value), key)
        classes = {name: _read_class(key, name, fields) for name, fields in value.items()}
        lengths = (len(as_list(values)) for fields in classes.values() for values in fields.values())
        check_limit("points", math.prod(lengths), key)
        return _text(classes)

    def write(self, value: Any) -> Any:
        return value and json.loads(value)

    def crossed(self, value: Any) -> Iterator[str | None]:
        if value is None:
            yield None
            return
        classes = json.loads(value)
        choices = [
            [dict(zip(fields, values, strict=True)) for values in itertools.product(*map(as_list, fields.values()))]
            for fields in classes.values()
        ]
        for chosen in itertools.product(*choices):
            yield _text(dict(zip(classes, chosen, strict=True)))


def _read_class(key: str, name: Any, fields: Any) -> dict[str, Any]:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{key} cannot have a class named {name!r}. Use a word of up to 40 ASCII letters, digits, - and _, "
            "that starts with a letter."
        )
    if name == "served":
        raise InputError(f"{key} cannot have a class named served, since served_sessions is a column. Rename it.")
    fields = _DEFAULTS | mapping(fields, FIELDS, f"{key}.{name}.", partial=True)
    if "load" not in fields:
        raise InputError(f"{key}.{name} has no load. Give the channels that it offers per output, as in load:0.5.")
    lists = {
        field: FIELDS[field].read_all(f"{key}.{name}.{field}", fields[field]) for field in FIELDS if field in fields
    }
    return {field: values[0] if len(values) == 1 else list(values) for field, values in lists.items()}


def _text(classes: dict[str, Any]) -> str:
    return json.dumps(classes, separators=(",", ":"))


@lru_cache(maxsize=256)
def classes_of(text: str) -> tuple[SessionClass, ...]:
    """The classes of a point."""
    return tuple(SessionClass(name, **fields) for name, fields in json.loads(text).items())


def by_session(text: str, value: Callable[[SessionClass], Any]) -> tuple[Any, ...]:
    """Each session's value, which is that of its class. Sessions are numbered class by class."""
    return sum(((value(group),) * group.sessions for group in classes_of(text)), ())


def class_fields(text: str | None) -> dict[str, Any]:
    """A point's classes as columns, such as `hog_load`."""
    return {
        f"{group.name}_{field}": getattr(group, field)
        for group in (classes_of(text) if text else ())
        for field in FIELDS
        if getattr(group, field) is not None
    }
