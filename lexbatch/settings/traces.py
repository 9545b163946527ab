"""The values of the keys that say how a trace is read and cut."""

import re
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from lexbatch.errors import InputError
from lexbatch.settings.rules import POSITIVE, Rule, mapping

ROLES = ("slot", "session", "wavelength", "fiber", "count", "duration", "end")
WHOLE_TRACE = "all"  # as a value of sweep.slots

_UNITS = {
    "d day days": Fraction(86400),
    "h hr hour hours": Fraction(3600),
    "min mins minute minutes": Fraction(60),
    "s sec secs second seconds": Fraction(1),
    "ms": Fraction(1, 10**3),
    "us \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s": Fraction(1, 10**6),
    "ns": Fraction(1, 10**9),
}
SECONDS_IN = {name: seconds for names, seconds in _UNITS.items() for name in names.split()}


def seconds_of(text: str) -> Fraction | None:
    """The seconds in a time such as 5min or 0.25 s, or None if it is no such time."""
    found = re.fullmatch(r"([0-9]{0,20}\.?[0-9]{1,20}(?:e[+-]?[0-9]{1,2})?)? ?(\w+)", text.strip().lower())
    return Fraction(found[1] or 1) * SECONDS_IN[found[2]] if found and found[2] in SECONDS_IN else None


@dataclass(frozen=True)
class SlotLengthRule(Rule):
    accepts: str = "a time in d, h, min, s, ms, us or ns, such as 5min, or a number above 0 in the column's own unit"
    kind: type = str
    nullable: bool = True

    def read(self, key: str, value: Any) -> Any:
        with suppress(InputError):
            return POSITIVE.read(key, value)
        return Rule(self.accepts, str, lambda text: bool(seconds_of(text)), nullable=True).read(key, value)


@dataclass(frozen=True)
class SlotsRule(Rule):
    def read(self, key: str, value: Any) -> Any:
        return value if value == WHOLE_TRACE else super().read(key, value)


@dataclass(frozen=True)
class ColumnsRule(Rule):
    accepts: str = "the title of a column"
    kind: type = dict
    nullable: bool = True

    def read(self, key: str, value: Any) -> Any:
        if value is None or value == {}:
            return None
        given = mapping(value, ROLES, f"{key}.", partial=True)
        title = Rule(self.accepts, str, lambda text: bool(text.strip()), nullable=True)
        titles = {role: str(text) if type(text) is int else text for role, text in given.items()}
        titles = {role: title.read(f"{key}.{role}", titles[role]) for role in ROLES if role in titles}
        if titles.get("slot", "") is None:
            raise InputError(f"{key}.slot cannot be null. Name the column that has the times or the slots' numbers.")
        if titles.get("duration") and titles.get("end"):
            raise InputError(f"{key} names both a duration and an end. Keep one of them.")
        return titles
