"""Whether converters are what one slot is short of, and how many it would take."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lexbatch.checker.grading import judge
from lexbatch.compiled import NONE, Index, without_waiting
from lexbatch.graph import Batch, Rows
from lexbatch.solvers.problem import Problem, exact
from lexbatch.text import counted


class Shortage(NamedTuple):
    """A budget that is too small for any W-LEX matching."""

    budget: int
    most_matched: int  # with no limit on converters
    for_most_matched: int  # the converters that this takes
    for_wlex: int

    def __str__(self) -> str:
        cause = "are the bottleneck" if self.budget < self.for_most_matched else "are the bottleneck for fairness"
        return (
            f"Converters {cause}: the budget is {self.budget:,}. Serving {counted(self.most_matched, 'channel')} "
            f"takes {counted(self.for_most_matched, 'converter')}, and a W-LEX matching takes {self.for_wlex:,}."
        )


@without_waiting
def find_shortage(instance: Batch) -> Shortage | None:
    """For a batch of one. None if it has no budget, or a W-LEX matching fits in it."""
    if instance.budget is None:
        return None
    unlimited = Problem(replace(instance, budget=np.array([NONE])))
    judged = judge(replace(instance, budget=None), np.stack([exact(unlimited, True), unlimited.maximum()]))
    budget, (for_wlex, for_most) = int(instance.budget[0]), judged.conversions[:, 0].tolist()
    return Shortage(budget, int(judged.allocations[0].sum()), for_most, for_wlex) if budget < for_wlex else None


@without_waiting
def pool_costs_fairness(instance: Batch, converters: int) -> bool:
    """Whether the slot on a pool's graph would be fairer if as many converters could be tuned to any wavelength."""
    start = np.zeros(len(instance.session), Index)
    rows = Rows(start, start + Index(instance.outputs), np.arange(instance.outputs, dtype=Index))
    full = replace(instance, rows=rows, complete=True, budget=np.array([min(converters, len(start))], Index))
    matchings = np.stack([exact(Problem(each), by_requests=True) for each in (instance, full)])
    judged, weights = judge(full, matchings), instance.weights or [1] * instance.sessions
    pooled, tuned_freely = (
        (
            sorted(x / weight for x, weight in zip(each.tolist(), weights, strict=True)),
            sorted(each - judged.requests[0]),
        )
        for each in judged.allocations[:, 0].astype(np.int64)
    )
    return tuned_freely > pooled
