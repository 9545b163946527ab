"""The keywords of `lexbatch.run` as the command's arguments, so that both are checked by the same code."""

import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping, Set
from decimal import Decimal
from typing import Any

from lexbatch.errors import InputError
from lexbatch.settings.keys import SWEEP_KEYS
from lexbatch.settings.rules import unknown_key
from lexbatch.settings.run import TOP_KEYS
from lexbatch.solvers.schedulers.parameters import solver_name
from lexbatch.sweep.config.commands import to_override

Functions = dict[str, Callable[..., Any]]

_FULL_NAMES = {
    "experiment": "experiment",
    "config_dir": "--config-dir",
    **{key: f"sweep.{key}" for key in (*SWEEP_KEYS, "cases")},
    **{key: key for key in TOP_KEYS},
    **{key: f"executor.{key}" for key in ("workers", "address", "wait")},
}
_TAKE_FUNCTIONS = "solvers", "baseline", "metrics", "sweep.traffic", "sweep.policy", "sweep.cases"


def as_arguments(keywords: Mapping[str, Any]) -> tuple[list[str], Functions]:
    """The arguments, and the functions among the values by the names that the arguments give them."""
    functions: Functions = {}
    return _arguments(keywords, functions), functions


def _arguments(keywords: Mapping[str, Any], functions: Functions) -> list[str]:
    arguments = []
    for keyword, value in keywords.items():
        if keyword not in _FULL_NAMES and "." not in keyword:
            raise unknown_key(keyword, _FULL_NAMES)
        key = _FULL_NAMES.get(keyword, keyword)
        if key == "solvers" and (isinstance(value, str) or not isinstance(value, Iterable)):
            value = [value]
        if key in ("sweep", "executor") and isinstance(value, Mapping):
            sections = {f"{key}.{inner}".removesuffix(".name"): item for inner, item in value.items()}
            arguments += _arguments(sections, functions)
        elif key in ("--config-dir", "experiment"):
            arguments += [] if value is None else [f"{key}={_plain(keyword, value)}"]
        else:
            plain = _plain(keyword, value, functions if key in _TAKE_FUNCTIONS else None)
            arguments.append(f"{key}={to_override(plain)}")
    return arguments


def _name(function: Callable[..., Any], functions: Functions) -> str:
    """The function is added to `functions`, with a number if another already has its name."""
    name = first = solver_name(function)
    for number in range(2, len(functions) + 2):
        if functions.get(name, function) is not function:
            name = f"{first}#{number}"
    functions[name] = function
    return name


def _plain(keyword: str, value: Any, functions: Functions | None = None) -> Any:
    """A value in the types of a config. It may hold functions only if there are `functions` to add them to."""
    if callable(value) and functions is not None:
        return _name(value, functions)
    if hasattr(value, "dtype") and value.dtype.kind == "f" and value.dtype.itemsize < 8 and value.ndim == 0:
        return float(str(value))  # float32's 0.1 is meant as 0.1.
    if hasattr(value, "item") and getattr(value, "ndim", None) == 0:
        value = value.item()
    if value is None or isinstance(value, bool | str | os.PathLike):
        return os.fsdecode(value) if isinstance(value, os.PathLike) else value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real | Decimal):
        return float(value)
    if isinstance(value, Mapping):
        for key in value:
            if not isinstance(key, str) or not re.fullmatch(r"[\w-]+", key, re.ASCII):
                raise InputError(f"{keyword} cannot have the name {key!r}. Use ASCII letters, digits, - and _.")
        return {key: _plain(keyword, item, functions) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        items = (
            sorted(value, key=lambda item: solver_name(item) if callable(item) else item)
            if isinstance(value, Set)
            else value
        )
        return [_plain(keyword, item, functions) for item in items]
    raise TypeError(f"{keyword} takes numbers, text, paths, or lists of those, and not {type(value).__name__}.")
