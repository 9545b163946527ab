"""A user's metric: array code that gives one number for each instance of a batch, under one solver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from lexbatch.backend import Array
from lexbatch.metrics.interface import Mean, Shown
from lexbatch.settings.own import column_of
from lexbatch.solvers.schedulers.calling import Code, numbers

_OFFERED = "point", "xp", "requests", "allocations", "slot", "held"
_LARGEST = 1e100  # Intervals need sums of squares.
# By what a metric gives: how far one channel can move it, and its range. An average is one of integers over slots.
_KINDS: dict[str, tuple[Any, ...]] = {
    "bool": (bool, lambda facts: 1.0, (0, 1)),
    "int": (float, lambda facts: 1.0, (-np.inf, np.inf)),
    "average": (float, lambda facts: 1 / facts.slots, (-np.inf, np.inf)),
    "float": (float, lambda facts: 0.0, (-np.inf, np.inf)),
}


def shown_own(column: str) -> Shown:
    label = column[0].upper() + column[1:].replace("_", " ")
    return Shown(label, column, column, label, "Your own metric, mean per instance.")


@dataclass(frozen=True)
class OwnMetric(Mean):
    function: str = ""  # as module:function
    code: Code | None = None
    point: Any = None

    @classmethod
    def of(cls, function: str, kind: str) -> Self:
        """The metric without its code, which a summary does not need. `kind_of` gave `kind` before the run."""
        column, resolution, limits = _KINDS[kind]
        shown = shown_own(column_of(function))
        return cls(lambda judged: None, shown, column, True, False, resolution, lambda facts: limits, function=function)

    def with_code(self, functions: Mapping[str, Callable[..., Any]], point: Any) -> Self:
        code = Code(f"Metric {self.function}", functions[self.function], _OFFERED)
        if "held" in code.asks and "slot" not in code.asks:
            raise code.error("asks for held, which only a slot has", "Ask for slot too.")
        return replace(self, code=code, point=point)

    @property
    def name(self) -> str:
        return column_of(self.function)

    @property
    def is_by_slot(self) -> bool:
        return self.code is not None and "slot" in self.code.asks

    def kind_of(self, values: Array) -> str:
        """Of values that `taken` gave, or of their sum over slots."""
        if values.dtype.kind == "f":
            return "float"
        return "average" if self.is_by_slot else "bool" if values.dtype.kind == "b" else "int"

    def taken(self, xp: Any, requests: Array, allocations: Array, slot: int = 0, held: Array = None) -> Array:
        """Shaped solvers by instances. `allocations` has the solvers first."""
        assert self.code
        given, rows = {"point": self.point, "xp": xp, "slot": slot}, []
        for of_solver in allocations:
            answer = self.code(given, {"requests": requests, "allocations": of_solver, "held": held})
            try:
                rows.append(row := numbers(xp, answer, (len(requests),)))
                if row.dtype.kind == "f" and not int((xp.abs(row.astype(xp.float64)) < _LARGEST).min()):
                    raise ValueError(f"a NaN, or a number beyond {_LARGEST:g}")
            except ValueError as error:
                fix = f"Return a finite number for each instance, here of shape {(len(requests),)}."
                raise self.code.error(f"returned {error}", fix) from None
            if self.kind is bool and row.dtype.kind != "b":
                raise self.code.error("returned numbers here, and bools elsewhere", "Always return one type.")
        return xp.stack(rows, axis=0)
