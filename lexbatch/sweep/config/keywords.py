"""The keywords of `lexbatch.run` as the command's arguments, so that both are checked by the same code."""

import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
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


def as_arguments(keywords: Mapping[str, Any]) -> tuple[list[str], Functions]:
    """The arguments, and the functions among the solvers by the names that the arguments give them."""
    arguments, functions = [], dict[str, Callable[..., Any]]()
    for keyword, value in keywords.items():
        if keyword not in _FULL_NAMES and "." not in keyword:
            raise unknown_key(keyword, _FULL_NAMES)
        key = _FULL_NAMES.get(keyword, keyword)
        if key == "solvers":
            many = isinstance(value, Iterable) and not isinstance(value, str)
            value = [_name(solver, functions) for solver in (value if many else [value])]
        if key == "baseline":
            value = _name(value, functions)
        if key in ("sweep", "executor") and isinstance(value, Mapping):
            sections = {f"{key}.{inner}".removesuffix(".name"): item for inner, item in value.items()}
            arguments += as_arguments(sections)[0]
        elif key in ("--config-dir", "experiment"):
            arguments += [] if value is None else [f"{key}={_plain(keyword, value)}"]
        else:
            arguments.append(f"{key}={to_override(_plain(keyword, value))}")
    return arguments, functions


def _name(solver: Any, functions: Functions) -> Any:
    """A solver's name. A function is added to `functions`, with a number if another already has its name."""
    if not callable(solver):
        return solver
    name = first = solver_name(solver)
    for number in range(2, len(functions) + 2):
        if functions.get(name, solver) is not solver:
            name = f"{first}#{number}"
    functions[name] = solver
    return name


def _plain(keyword: str, value: Any) -> Any:
    """A value in the types of a config."""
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
        return {key: _plain(keyword, item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return [_plain(keyword, item) for item in (sorted(value) if isinstance(value, set | frozenset) else value)]
    raise TypeError(f"{keyword} takes numbers, text, paths, or lists of those, and not {type(value).__name__}.")
