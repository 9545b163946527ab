"""A solver as its callers see it: what it needs, what it promises, and how it fails."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lexbatch.checker.grading import MAXIMUM
from lexbatch.errors import RunError
from lexbatch.graph import Batch
from lexbatch.solvers.problem import Problem

Confirm = Callable[[np.ndarray], None]  # is given what a check found, on the host, and raises InstanceError for a fault
Later = Callable[[Any, Confirm], None]  # is given that on a device, and has it confirmed some slots from now


class InstanceError(RunError):
    """Something went wrong with the instance at `position` in its batch, in this `row` of the matchings."""

    def __init__(self, message: str, position: int = 0, row: int = 0) -> None:
        super().__init__(message)
        self.position, self.row = position, row


class InvalidMatchingError(InstanceError):
    """What a solver returned is not a matching."""


class SchedulerError(InstanceError):
    """A user's function raised."""


@dataclass(frozen=True)
class Solver:
    run: Callable[[Problem], np.ndarray]
    promise: int  # the checker's grade that every result must reach, unless a budget of converters stands in the way
    from_matching: bool = False  # starts from the shared maximum matching, whose time counts as its own too
    weighted: bool = False  # reads `Batch.weights`
    takes_head_start: bool = False  # reads `Batch.head_start`
    takes_budget: bool = False  # keeps to `Batch.budget`
    needs_complete: bool = False  # cannot run unless every channel reaches every output
    takes_contracts: bool = False  # heeds priorities, guarantees and ISPs
    library: str | None = None
    slowness: int = 1  # a first guess at its time over that of `wlex`, for sizing shards until it is measured
    check_size: Callable[[int], None] = lambda channels: None  # raises InputError for an instance that is too large
    copies_edges: bool = False  # is handed a SciPy graph, which has every edge even under full conversion
    needs_wavelengths: bool = False  # cannot run without `Batch.wavelength`
    # For one that promises the fewest conversions: an independent check of whether each instance's matching has them.
    # It may assume that the matchings have reached that grade.
    confirm: Callable[[Batch, np.ndarray], np.ndarray] | None = None
    prepare: Callable[[], object] = lambda: None  # compiles a user's code, or raises InputError; call it before timing
    needs_processes: bool = False  # a user's Python code, which holds the interpreter's lock
    keeps_state: bool = False  # a user's code that asks for `state`
    prepare_for: Callable[[Any], object] = lambda point: None  # compiles a user's code that asks for `point`
    on_device: bool = False  # a GPU can run it

    def grade_on(self, batch: Batch) -> int:
        """The grade that its results must reach on this batch."""
        return self.promise if batch.budget is None else min(self.promise, MAXIMUM)
