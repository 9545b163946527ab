"""The argument of every solver, and the choice of kernel for `lex` and `wlex`."""

import numpy as np

from lexbatch.graph import Batch
from lexbatch.kernels.budget import Served, serve_most, spend_on_fairness
from lexbatch.kernels.first_fit import first_fit
from lexbatch.kernels.matching import maximum_matching
from lexbatch.kernels.round_robin import round_robin
from lexbatch.kernels.water_filling import water_fill
from lexbatch.kernels.within_isps import share_within_isps


class Problem:
    """A batch, and the one maximum matching that its solvers share."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._maximum: np.ndarray | None = None
        self._served: Served | None = None

    def within_budget(self) -> Served:
        if self._served is None:
            self._served = serve_most(self.batch)
        return self._served

    def maximum(self) -> np.ndarray:
        if self.batch.budget is not None:
            return self.within_budget().matches
        if self._maximum is None:
            self._maximum = first_fit(self.batch) if self.batch.complete else maximum_matching(self.batch)
        return self._maximum


def exact(problem: Problem, by_requests: bool) -> np.ndarray:
    batch = problem.batch
    between = batch.between_isps or batch
    if batch.budget is not None:
        return spend_on_fairness(batch, problem.within_budget(), by_requests)
    matches = (
        round_robin(between, by_requests) if batch.complete else water_fill(between, problem.maximum(), by_requests)
    )
    return share_within_isps(batch, matches, by_requests)
