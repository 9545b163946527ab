"""The keys under `executor`."""

from dataclasses import dataclass
from typing import Any

from lexbatch.errors import InputError
from lexbatch.settings.rules import Rule, integer, mapping, one_of

# The keys that each executor takes, besides `name`.
EXECUTORS = {"auto": ("workers",), "local": ("workers",), "cluster": ("workers", "address", "wait"), "inline": ()}
_RULES = {
    "name": one_of(EXECUTORS),
    "workers": integer(1, 10**6, nullable=True),
    "address": Rule("auto, or the head node's host:port", str, lambda value: value == "auto" or ":" in value),
    "wait": Rule("a number of seconds above 0", float, lambda value: value > 0),
}


@dataclass(frozen=True)
class ExecutorSettings:
    name: str
    workers: int | None = None
    address: str = "auto"
    wait: float = 600.0

    @classmethod
    def read(cls, section: Any) -> "ExecutorSettings":
        name = _RULES["name"].read("executor.name", mapping(section, _RULES, "executor.", partial=True).get("name"))
        if others := [key for key in section if key not in ("name", *EXECUTORS[name])]:
            takes = "; ".join(f"{each} takes {', '.join(keys) or 'none'}" for each, keys in EXECUTORS.items())
            raise InputError(f"This executor has no key executor.{others[0]}. Of the executors, {takes}.")
        mapping(section, ("name", *EXECUTORS[name]), "executor.")
        return cls(**{key: _RULES[key].read(f"executor.{key}", value) for key, value in section.items()})

    def as_config(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("name", *EXECUTORS[self.name])}
