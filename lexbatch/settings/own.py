"""The keys that name a user's own parts, and `sweep.params`, a user's own keys.

Params travel as JSON text, as classes do. In the settings a param may be a list, and in a point not.
"""

import itertools
import json
import keyword
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from lexbatch.errors import InputError
from lexbatch.limits import check_limit
from lexbatch.settings.rules import Rule, as_list

NO_POLICY = "none"


def _is_simple(value: Any) -> bool:
    return type(value) is str or (type(value) in (bool, int, float) and abs(value) < 2**53)


def is_function(name: Any) -> bool:
    """Whether a value names a user's function, as module:function."""
    return isinstance(name, str) and ":" in name


def column_of(metric: str) -> str:
    """A metric's column has the name of its function."""
    return re.split("[:.]", metric)[-1]


def _check_name(key: str, name: Any) -> None:
    """A name becomes a column's and an attribute's, and must not need quotes in a command."""
    if not re.fullmatch(r"[A-Za-z]\w{0,39}(?<!_low)(?<!_high)(?<!_diff)", str(name), re.ASCII) or (
        not isinstance(name, str) or keyword.iskeyword(name)
    ):
        raise InputError(
            f"{key} cannot have the name {name!r}. Use a Python name of up to 40 ASCII characters, which starts with "
            "a letter and does not end in _low, _high or _diff."
        )


@dataclass(frozen=True)
class PolicyRule(Rule):
    accepts: str = f"{NO_POLICY}, or your own as module:function"
    kind: type = str

    def read(self, key: str, value: Any) -> str:
        return NO_POLICY if value in (None, NO_POLICY) else Rule(self.accepts, str, is_function).read(key, value)


@dataclass(frozen=True)
class MetricsRule(Rule):
    accepts: str = "your own functions, as in [module:function]"
    kind: type = list

    def read(self, key: str, value: Any) -> list[str]:
        names = [Rule(self.accepts, str, is_function).read(key, name) for name in as_list(value or [])]
        for name in names:
            _check_name(key, column_of(name.partition("#")[0]))
            if "#" in name or names.count(name) > 1:
                raise InputError(f"{key} has two functions named {name.partition('#')[0]}. Give each its own name.")
        return names


@dataclass(frozen=True)
class ParamsRule(Rule):
    accepts: str = "a mapping such as {rate:[2,4],mode:strict}"
    kind: type = str

    def read(self, key: str, value: Any) -> str | None:
        if value is None or value == {}:
            return None
        if not isinstance(value, dict):
            raise InputError(f"{key}={str(value)[:80]} is not accepted. {key} takes {self.accepts}, or null.")
        for name, values in value.items():
            _check_name(key, name)
            # Figures take a null to mean that a point ignores the key, so it cannot be one of the swept values.
            if values is not None and (values == [] or not all(map(_is_simple, as_list(values)))):
                raise InputError(f"{key}.{name} takes numbers up to 9e15, text or bools, or a list of those, or null.")
        check_limit("points", math.prod(len(as_list(values)) for values in value.values()), key)
        return json.dumps(value)

    def write(self, value: Any) -> Any:
        return value and json.loads(value)

    def crossed(self, value: Any) -> Iterator[str | None]:
        params = params_of(value)
        for chosen in itertools.product(*map(as_list, params.values())):
            yield json.dumps(dict(zip(params, chosen, strict=True))) if params else None


def params_of(text: str | None) -> dict[str, Any]:
    return json.loads(text) if text else {}


def params_in_name(text: str) -> str:
    """As a point's name has them, such as `mode=strict_rate=2`. Text that is not one plain word is in quotes."""

    def shown(value: Any) -> str:
        is_word = isinstance(value, str) and re.fullmatch(r"(?!(null|true|false)$)[A-Za-z][A-Za-z0-9]*", value)
        return value if is_word else json.dumps(value).removesuffix(".0")

    return "_".join(f"{name}={shown(value)}" for name, value in sorted(params_of(text).items()))
