"""What a config may hold. Hydra's structured configs cannot say "one value or a list", so the rules are here."""

import difflib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from lexbatch.errors import InputError
from lexbatch.limits import LIMITS
from lexbatch.workload.model import CONVERSION_KEYS, TRAFFIC_KEYS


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
        elif self.kind is float:  # Not a number, or not a finite one.
            typed = None
        if type(typed) is not self.kind or not self.holds(typed):
            shown = "null" if value is None else str(value)[:80]
            raise InputError(f"{key}={shown} is not accepted. {key} takes {self.accepts}{', or null' * self.nullable}.")
        return typed


def _whole(least: int, most: int, nullable: bool = False) -> Rule:
    return Rule(f"a whole number from {least:,} to {most:,}", int, lambda value: least <= value <= most, nullable)


def _one_of(choices: Collection[str]) -> Rule:
    return Rule(f"one of {', '.join(choices)}", str, choices.__contains__)


def _text(accepts: str) -> Rule:
    return Rule(accepts, str, lambda value: bool(value.strip()) and "\0" not in value, nullable=True)


_SHARE = Rule("a number above 0 and at most 1", float, lambda value: 0 < value <= 1)

SWEEP_RULES = {
    "wavelengths": _whole(1, LIMITS["outputs"]),
    "conversion": _one_of(CONVERSION_KEYS),
    "k": _whole(1, LIMITS["outputs"]),
    "traffic": _one_of(TRAFFIC_KEYS),
    "sessions": _whole(1, LIMITS["sessions"]),
    "load": Rule("a number above 0", float, lambda value: value > 0),
    "skew": Rule("a number from 0 up", float, lambda value: value >= 0),
    "fibers": _whole(1, LIMITS["input wavelengths"]),
    "duty": _SHARE,
    "band": _SHARE,
    "trace": _text("a file's path"),
    "table": _text("a file's path"),
    "first_wavelength": _whole(-(10**9), 10**9),
}
RUN_RULES = {
    "instances": _whole(1, LIMITS["instances"], nullable=True),
    "seed": _whole(0, 2**63 - 1),
    "precision": Rule("a number between 0 and 1", float, lambda value: 0 < value < 1, nullable=True),
    "output": _text("a folder or a URI"),
    "backend": _one_of(("auto", "numpy", "cupy")),
    "title": _text("text"),
}
_EXECUTOR_RULES = {
    "name": _one_of(("local", "cluster", "inline")),
    "workers": _whole(1, 10**6, nullable=True),
    "address": Rule("auto, or the head node's host:port", str, lambda value: value == "auto" or ":" in value),
    "wait": Rule("a number of seconds above 0", float, lambda value: value > 0),
}
EXECUTOR_KEYS = {"local": ("name", "workers"), "cluster": ("name", "workers", "address", "wait"), "inline": ("name",)}
TOP_KEYS = ("sweep", "solvers", *RUN_RULES, "executor")


def unknown_key(key: str, known: Collection[str], prefix: str = "") -> InputError:
    elsewhere = [f"sweep.{name}" for name in SWEEP_RULES if name == key and not prefix]
    close = elsewhere or [prefix + name for name in difflib.get_close_matches(key, known, n=1)]
    hint = f" Did you mean {close[0]}?" if close else ""
    if key == "experiment":
        hint = " An experiment file must start with the line '# @package _global_'."
    return InputError(f"There is no key {prefix}{key}.{hint} The keys are {', '.join(prefix + k for k in known)}.")


def _mapping(section: Any, known: Collection[str], prefix: str, partial: bool = False) -> dict[str, Any]:
    if not isinstance(section, dict):
        raise InputError(f"{prefix.rstrip('.')} must be a mapping with the keys {', '.join(known)}, not {section}.")
    for key in section:
        if key not in known:
            raise unknown_key(str(key), known, prefix)
    if not partial and (missing := [key for key in known if key not in section]):
        raise InputError(f"{prefix}{missing[0]} has been deleted from the config. Give it a value instead.")
    return section


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _sweep_values(section: dict[str, Any], prefix: str) -> dict[str, Any]:
    read = {}
    for key, value in section.items():
        if value == []:
            raise InputError(
                f"{prefix}{key} is an empty list. It takes {SWEEP_RULES[key].accepts}, or a list of those."
            )
        values = [SWEEP_RULES[key].read(prefix + key, item) for item in as_list(value)]
        read[key] = values if isinstance(value, list) else values[0]
    return read


def checked(config: dict[str, Any]) -> dict[str, Any]:
    """The config with every value of its proper type, or an InputError that names the key and what it accepts."""
    _mapping(config, TOP_KEYS, "")
    sweep = dict(_mapping(config["sweep"], (*SWEEP_RULES, "cases"), "sweep."))
    cases = [
        _sweep_values(_mapping(case, SWEEP_RULES, f"sweep.cases[{place}].", partial=True), f"sweep.cases[{place}].")
        for place, case in enumerate(as_list(sweep.pop("cases")))
    ]
    solvers = as_list(config["solvers"])
    if not solvers or not all(isinstance(name, str) for name in solvers) or len(set(solvers)) < len(solvers):
        raise InputError(
            f"solvers={solvers} is not accepted. solvers takes a list of names, each once, as in [lex,wlex]."
        )
    executor = _mapping(config["executor"], _EXECUTOR_RULES, "executor.", partial=True)
    name = _EXECUTOR_RULES["name"].read("executor.name", executor.get("name"))
    _mapping(executor, EXECUTOR_KEYS[name], "executor.")
    return {
        "sweep": _sweep_values(sweep, "sweep.") | {"cases": cases},
        "solvers": solvers,
        **{key: rule.read(key, config[key]) for key, rule in RUN_RULES.items()},
        "executor": {key: _EXECUTOR_RULES[key].read(f"executor.{key}", value) for key, value in executor.items()},
    }
