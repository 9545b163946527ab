"""The keys under `executor`."""

from dataclasses import dataclass
from typing import Any

from lexbatch.settings.rules import Rule, mapping, one_of, whole

# The keys that each executor takes, besides `name`.
EXECUTORS = {"auto": ("workers",), "local": ("workers",), "cluster": ("workers", "address", "wait"), "inline": ()}
_RULES = {
    "name": one_of(EXECUTORS),
    "workers": whole(1, 10**6, nullable=True),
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
        mapping(section, ("name", *EXECUTORS[name]), "executor.")
        return cls(**{key: _RULES[key].read(f"executor.{key}", value) for key, value in section.items()})

    def as_config(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("name", *EXECUTORS[self.name])}
