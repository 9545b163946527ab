"""What a value may be. Hydra's structured configs cannot say "one value or a list", so the rules are our own."""

import difflib
import math
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

from lexbatch.errors import InputError


@dataclass(frozen=True)
class Rule:
    accepts: str
    kind: type
    holds: Callable[[Any], bool] = lambda value: True
    nullable: bool = False

    def read(self, key: str, value: Any) -> Any:
        if value is None and self.nullable:
            return None
        typed: Any = value
        if self.kind is int and type(value) is float and value.is_integer():
            typed = int(value)
        elif self.kind is float and type(value) in (int, float) and abs(value) < 1e300:
            typed = float(value) + 0.0  # Adding zero turns -0.0 into 0.0, so that both name one point.
        elif self.kind is float and type(value) in (int, float) and 1e300 <= value < math.inf:
            raise InputError(f"{key} is far too large. Give a number below 1e300.")
        elif self.kind is float:  # Not a number, or not a finite one.
            typed = None
        if type(typed) is not self.kind or not self.holds(typed):
            shown = "null" if value is None else re.sub(r"://.*", "://...", str(value))[:80]  # A URI may hold a secret.
            accepts = f"{self.accepts}, or null" if self.nullable else self.accepts
            raise InputError(f"{key}={shown} is not accepted. {key} takes {accepts}.")
        return typed

    def read_all(self, key: str, value: Any) -> tuple[Any, ...]:
        """The distinct values of a key that takes one value or a list."""
        if value == []:
            raise InputError(f"{key} is an empty list. It takes {self.accepts}, or a list of those.")
        return tuple(dict.fromkeys(self.read(key, item) for item in as_list(value)))

    def write(self, value: Any) -> Any:
        """The inverse of `read`: the value as a config holds it."""
        return value

    def crossed(self, value: Any) -> Iterator[Any]:
        """The values that points get for one result of `read`. Only classes give more than one."""
        yield value


def integer(least: int, most: int, nullable: bool = False) -> Rule:
    return Rule(f"a whole number from {least:,} to {most:,}", int, lambda value: least <= value <= most, nullable)


def one_of(choices: Collection[str], nullable: bool = False) -> Rule:
    return Rule(f"one of {', '.join(choices)}", str, choices.__contains__, nullable)


def text(accepts: str) -> Rule:
    return Rule(accepts, str, lambda value: bool(value.strip()) and "\0" not in value, nullable=True)


POSITIVE = Rule("a number above 0", float, lambda value: value > 0)
SHARE = Rule("a number above 0 and at most 1", float, lambda value: 0 < value <= 1)


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def unknown_key(key: str, known: Collection[str], prefix: str = "", elsewhere: Collection[str] = ()) -> InputError:
    """`elsewhere` has full names from other sections, one of which may be meant."""
    close = [name for name in elsewhere if name.rpartition(".")[2] == key]
    close += [prefix + name for name in difflib.get_close_matches(key, known, n=1)]
    hint = f" Did you mean {close[0]}?" if close else ""
    if key == "experiment":
        hint = " An experiment file must start with the line '# @package _global_'."
    return InputError(f"There is no key {prefix}{key}.{hint} The keys are {', '.join(prefix + k for k in known)}.")


def mapping(
    section: Any, known: Collection[str], prefix: str, partial: bool = False, elsewhere: Collection[str] = ()
) -> dict[str, Any]:
    """The section, once it is known to hold just these keys."""
    if not isinstance(section, dict):
        raise InputError(f"{prefix.rstrip('.')} must be a mapping with the keys {', '.join(known)}, not {section}.")
    for key in section:
        if key not in known:
            raise unknown_key(str(key), known, prefix, elsewhere)
    if not partial and (missing := [key for key in known if key not in section]):
        raise InputError(f"{prefix}{missing[0]} has been deleted from the config. Give it a value instead.")
    return section
