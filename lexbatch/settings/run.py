"""The settings of one run, checked and typed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from lexbatch.errors import InputError
from lexbatch.limits import LIMITS
from lexbatch.settings.defaults import defaults
from lexbatch.settings.executor import ExecutorSettings
from lexbatch.settings.keys import SWEEP_KEYS
from lexbatch.settings.own import MetricsRule, is_function
from lexbatch.settings.rules import POSITIVE, Rule, as_list, integer, mapping, one_of, text
from lexbatch.settings.traces import ColumnsRule, SlotLengthRule

# For each of some sweep keys, the values that are to be crossed.
Grid = Mapping[str, tuple[Any, ...]]


def _key(rule: Rule, shapes_rows: bool = False) -> Any:
    """A key that takes one value. Those that shape the rows go into the command that reproduces a run."""
    return field(metadata={"rule": rule, "shapes_rows": shapes_rows})


@dataclass(frozen=True)
class Settings:
    sweep: Grid
    cases: tuple[Grid, ...]
    solvers: tuple[str, ...]
    executor: ExecutorSettings
    instances: int | None = _key(integer(1, LIMITS["instances"], nullable=True), shapes_rows=True)
    seed: int = _key(integer(0, 2**63 - 1), shapes_rows=True)
    precision: float | None = _key(
        Rule("a number between 0 and 1", float, lambda value: 0 < value < 1, nullable=True), shapes_rows=True
    )
    baseline: str = _key(Rule("the name of one of the solvers", str), shapes_rows=True)
    metrics: Sequence[str] = _key(MetricsRule(), shapes_rows=True)
    rows: bool = _key(Rule("true or false", bool), shapes_rows=True)
    encoding: str | None = _key(text("a code page, such as cp1250"), shapes_rows=True)
    unit: str | None = _key(text("THz or nm"), shapes_rows=True)
    spacing: float | None = _key(replace(POSITIVE, nullable=True), shapes_rows=True)
    columns: Mapping[str, str | None] | None = _key(ColumnsRule(), shapes_rows=True)
    slot_length: str | float | None = _key(SlotLengthRule(), shapes_rows=True)
    report: bool = _key(Rule("true or false", bool))
    output: str | None = _key(text("a folder or a URI"))
    backend: str = _key(one_of(("auto", "numpy", "cupy")))
    title: str | None = _key(text("text"))

    @classmethod
    def read(cls, config: Any) -> "Settings":
        """From a whole config, or an InputError that names the key and what it accepts."""
        mapping(config, TOP_KEYS, "", elsewhere=ALL_KEYS)
        sweep = dict(mapping(config["sweep"], (*SWEEP_KEYS, "cases"), "sweep.", elsewhere=ALL_KEYS))
        cases = [_grid(case, f"sweep.cases[{place}].") for place, case in enumerate(as_list(sweep.pop("cases")))]
        solvers = as_list(config["solvers"])
        if not solvers or not all(isinstance(name, str) for name in solvers) or len(set(solvers)) < len(solvers):
            raise InputError(
                f"solvers={solvers} is not accepted. solvers takes a list of names, each once, as in [lex,wlex]."
            )
        if config["baseline"] not in (*solvers, defaults()["baseline"]):
            raise InputError(f"baseline={config['baseline']} is not among the solvers. Add it to them, or name one.")
        return cls(
            _grid(sweep, "sweep."),
            tuple(cases),
            tuple(solvers),
            ExecutorSettings.read(config["executor"]),
            **{key: rule.read(key, config[key]) for key, rule in RUN_RULES.items()},
        )

    @classmethod
    def read_stored(cls, config: Any) -> "Settings":
        """A key that came after the run was made has its default."""
        return cls.read(defaults() | config | {"sweep": defaults()["sweep"] | config["sweep"]})

    def as_config(self) -> dict[str, Any]:
        return {
            "sweep": _section(self.sweep) | {"cases": [_section(case) for case in self.cases]},
            "solvers": list(self.solvers),
            **{key: getattr(self, key) for key in RUN_RULES},
            "executor": self.executor.as_config(),
        }

    def functions(self) -> dict[str, list[str]]:
        """The users' functions that it names, by the full name of their key."""
        named: dict[str, Any] = {"solvers": self.solvers, "metrics": self.metrics}
        for key in ("traffic", "policy"):
            named[f"sweep.{key}"] = self.sweep[key]
        named["sweep.cases"] = [
            name for case in self.cases for key in ("traffic", "policy") for name in case.get(key, ())
        ]
        return {key: list(filter(is_function, names)) for key, names in named.items() if any(map(is_function, names))}

    def changes(self) -> dict[str, Any]:
        """The keys that shape the rows and are not at their defaults, by their full names."""
        config, usual = self.as_config(), defaults()
        shaping = ["solvers", *(key.name for key in fields(self) if key.metadata.get("shapes_rows"))]
        changed = {f"sweep.{key}": value for key, value in config["sweep"].items() if value != usual["sweep"][key]}
        return changed | {key: config[key] for key in shaping if config[key] != usual[key]}


RUN_RULES: dict[str, Rule] = {key.name: key.metadata["rule"] for key in fields(Settings) if key.metadata}
TOP_KEYS = ("sweep", "solvers", *RUN_RULES, "executor")
ALL_KEYS = (*(f"sweep.{key}" for key in (*SWEEP_KEYS, "cases")), *TOP_KEYS)


def _grid(section: Any, prefix: str) -> Grid:
    known = mapping(section, SWEEP_KEYS, prefix, partial=True)
    return {key: SWEEP_KEYS[key].rule.read_all(prefix + key, value) for key, value in known.items()}


def _section(grid: Grid) -> dict[str, Any]:
    lists = {key: [SWEEP_KEYS[key].rule.write(value) for value in values] for key, values in grid.items()}
    return {key: values[0] if len(values) == 1 else values for key, values in lists.items()}
