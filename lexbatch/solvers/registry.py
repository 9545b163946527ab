"""The solvers by name, and what each promises."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from lexbatch.compiled import Index
from lexbatch.errors import InputError, RunError
from lexbatch.graph import Batch
from lexbatch.kernels.checker import LEX, MAXIMUM, VALID, WLEX
from lexbatch.kernels.first_fit import first_fit
from lexbatch.kernels.round_robin import round_robin
from lexbatch.solvers.flow import OR_TOOLS, min_cost_flow
from lexbatch.solvers.problem import Problem, exact
from lexbatch.solvers.published import published
from lexbatch.solvers.published_flow import NETWORKX, published_flow


class InstanceError(RunError):
    """Something went wrong with the instance at `position` in its batch."""

    def __init__(self, message: str, position: int = 0) -> None:
        super().__init__(message)
        self.position = position


class InvalidMatchingError(InstanceError):
    """A solver gave no matching."""


class SchedulerError(InstanceError):
    """A user's function raised."""


@dataclass(frozen=True)
class Solver:
    run: Callable[[Problem], np.ndarray]
    promise: int  # the checker's grade that every result must reach
    from_matching: bool = False  # starts from the shared maximum matching, whose time counts as its own too
    weighted: bool = False
    library: str | None = None
    slowness: int = 1  # a first guess at its time over that of `wlex`, for sizing shards until it is measured
    needs_wavelengths: bool = False  # cannot run without `Batch.wavelength`
    # An independent check of what it promises beyond its grade: whether each instance's matching keeps that promise.
    confirm: Callable[[Batch, np.ndarray], np.ndarray] | None = None
    prepare: Callable[[], None] = lambda: None  # compiles a user's code, or raises InputError; call it before timing
    needs_processes: bool = False  # a user's Python code, which holds the interpreter's lock
    on_device: bool = False  # a GPU can run it


def _one_by_one(batch: Batch, function: Callable[[sparse.csr_array, np.ndarray], Any]) -> np.ndarray:
    matches = np.empty(len(batch.session), Index)
    for position, channels in enumerate(batch.spans()):
        graph, session = batch.instance(channels)
        try:
            count, answer = len(session), function(graph, session)
        except SchedulerError as error:
            error.position = position
            raise
        try:
            match = np.asarray(getattr(answer, "match", answer))
        except ValueError:  # ragged
            match = np.asarray(None)
        if match.shape != (count,) or (count and match.dtype.kind not in "iu"):
            raise InvalidMatchingError(
                f"it returned {match.dtype} of shape {match.shape}, not an integer for each of {count} channels",
                position,
            )
        if count and (match.min() < -1 or match.max() >= batch.outputs):
            raise InvalidMatchingError(f"it returned an output outside -1 to {batch.outputs - 1}", position)
        matches[channels] = match.astype(Index)
    return matches


def _flow(problem: Problem, by_requests: bool) -> np.ndarray:
    return _one_by_one(problem.batch, partial(min_cost_flow, by_requests=by_requests, weights=problem.batch.weights))


def _published_flow(problem: Problem, by_requests: bool) -> np.ndarray:
    return _one_by_one(problem.batch, partial(published_flow, by_requests=by_requests))


def _published(problem: Problem, w_rule: bool) -> np.ndarray:
    return published(problem.batch, problem.maximum(), w_rule)


SOLVERS = {
    "matching": Solver(Problem.maximum, MAXIMUM, from_matching=True, on_device=True),
    "lex": Solver(partial(exact, by_requests=False), LEX, from_matching=True, weighted=True, on_device=True),
    "wlex": Solver(partial(exact, by_requests=True), WLEX, from_matching=True, weighted=True, on_device=True),
    "first_fit": Solver(lambda problem: first_fit(problem.batch), VALID, on_device=True),
    "round_robin": Solver(lambda problem: round_robin(problem.batch), WLEX, on_device=True),
    "published_lex": Solver(partial(_published, w_rule=False), MAXIMUM, from_matching=True, slowness=10),
    "published_wlex": Solver(partial(_published, w_rule=True), MAXIMUM, from_matching=True, slowness=10),
    "flow_lex": Solver(partial(_flow, by_requests=False), LEX, weighted=True, library=OR_TOOLS, slowness=300),
    "flow_wlex": Solver(partial(_flow, by_requests=True), WLEX, weighted=True, library=OR_TOOLS, slowness=300),
    "published_flow_lex": Solver(partial(_published_flow, by_requests=False), LEX, library=NETWORKX, slowness=10_000),
    "published_flow_wlex": Solver(partial(_published_flow, by_requests=True), WLEX, library=NETWORKX, slowness=10_000),
}


def scheduler(function: Callable[[sparse.csr_array, np.ndarray], Any]) -> Solver:
    """A user's function as a solver: a graph and its sessions in, the output of each channel out."""

    def guarded(graph: sparse.csr_array, session: np.ndarray) -> Any:
        try:
            return function(graph, session)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            own = [
                f" ({frame.filename}, line {frame.lineno})" for frame in frames if frame.filename == frames[0].filename
            ]
            raise SchedulerError(f"raised {type(error).__name__}: {error}{''.join(own[-1:])}") from error

    # Guessing too slow costs one short shard, and guessing too fast a very long one.
    return Solver(lambda problem: _one_by_one(problem.batch, guarded), VALID, slowness=30_000, needs_processes=True)


def import_scheduler(name: str) -> Callable[..., Any]:
    module, _, attribute = name.partition(":")
    try:
        function: Any = reduce(getattr, attribute.split("."), import_module(module))
    except Exception as error:
        raise InputError(
            f"Solver {name} cannot be loaded ({type(error).__name__}: {error}). Name it as module:function, "
            "with the module in the current folder or installed."
        ) from error
    if not callable(function):
        raise InputError(f"Solver {name} is not a function. Name one that takes a graph and its sessions.")
    return function


def solver_name(function: str | Callable[..., Any]) -> str:
    """A function as module:qualname. A partial has its function's name, and a callable object its class's."""
    if isinstance(function, str):
        return function
    while isinstance(function, partial):
        function = function.func
    named: Any = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}"


def find_solver(name: str | Callable[..., Any]) -> Solver:
    if callable(name):
        return scheduler(name)
    if not isinstance(name, str):
        raise TypeError(f"A solver is a name or a function, not {name!r}.")
    if name in SOLVERS:
        return SOLVERS[name]
    if ":" in name:
        return scheduler(import_scheduler(name))
    raise InputError(f"There is no solver {name!r}. Choose from {', '.join(SOLVERS)}, or give module:function.")
