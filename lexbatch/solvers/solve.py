"""`lexbatch.solve`: one instance, any solver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lexbatch.compiled import Index, without_waiting
from lexbatch.errors import InputError, RunError
from lexbatch.graph import Batch
from lexbatch.solvers.bottleneck import Bottlenecks
from lexbatch.solvers.builtin.one_call import in_one_call
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS, InvalidMatchingError, SchedulerError, find_solver, solver_name
from lexbatch.solvers.shares import Shares
from lexbatch.solvers.validation.labels import labelled_instance
from lexbatch.solvers.verify import fault


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Result(Shares):
    """A matching."""

    match: np.ndarray  # the output of each channel, -1 if blocked
    _source: Batch | Callable[[], Batch]  # the instance, or how to build it if it is ever asked for

    def __init__(self, sessions: Any, requests: Any, allocations: Any, match: Any, _source: Any) -> None:
        # A frozen dataclass would set its fields one by one, at a twentieth of the time of a small `solve`.
        vars(self).update(sessions=sessions, requests=requests, allocations=allocations, match=match, _source=_source)

    @property
    def _instance(self) -> Batch:
        return self._source() if callable(self._source) else self._source

    @property
    def conversions(self) -> int | None:
        """How many matched channels leave their own wavelength. None unless `channel_wavelengths` was given."""
        wavelength = self._instance.wavelength
        return None if wavelength is None else int(np.count_nonzero((self.match >= 0) & (self.match != wavelength)))

    def bottlenecks(self) -> Bottlenecks:
        """The bottleneck of each session that is short, by label. Each is worked out when it is looked up."""
        return Bottlenecks(self._instance, self.match, self.sessions)

    def explain(self) -> str:
        """Why each session that is short got no more, a line to a session."""
        causes: dict[Any, str] = {}
        for short, bottleneck in self.bottlenecks().grouped():
            causes |= dict.fromkeys(short, str(bottleneck))
        lines = [
            f"Session {label} has {allocation} of {requests}: {causes[label]}."
            for label, allocation, requests in zip(self.sessions.tolist(), self.allocations, self.requests, strict=True)
            if label in causes
        ]
        return "\n".join(lines) or "Every request is granted."


def solve(
    graph: Any,
    sessions: Any,
    solver: str | Callable[..., Any] = "wlex",
    weights: Mapping[Any, Any] | None = None,
    channel_wavelengths: Any = None,
) -> Result:
    """Match channels to outputs, by default as fairly as possible (W-LEX).

    `graph` is a SciPy sparse matrix or a 2-D NumPy array, channels by outputs. A non-zero entry is an edge,
    and a stored zero is not. `sessions` has an integer or string label for each channel. `weights` maps
    labels to positive numbers, and makes the sorted allocation / weight lexicographically greatest. `solver` is a
    name or a scheduler of your own. `channel_wavelengths` gives, for each channel, the output that needs no conversion.

    Which of two tied sessions wins depends on the order of the channels, never on the labels. Inputs are never
    changed. Bad input raises ValueError or TypeError.

    >>> solve(np.ones((4, 2)), ["a", "a", "a", "b"])
    <Result: 2 of 4 requests granted ['a': 1 of 3, 'b': 1 of 1]>
    """
    if (
        channel_wavelengths is None
        and type(solver) is str
        and (fields := in_one_call(graph, sessions, solver, weights))
    ):
        return Result(*fields)
    return _step_by_step(graph, sessions, solver, weights, channel_wavelengths)


@without_waiting
def _step_by_step(
    graph: Any, sessions: Any, solver: str | Callable[..., Any], weights: Any, channel_wavelengths: Any
) -> Result:
    method = find_solver(solver)
    if weights is not None and not method.weighted:
        able = ", ".join(name for name, other in SOLVERS.items() if other.weighted)
        raise InputError(
            f"Solver {solver_name(solver)} takes no weights. Leave them out, or use one of {able}, "
            "or a function with a parameter named weights."
        )
    instance, labels, requests = labelled_instance(graph, sessions, weights, channel_wavelengths)
    try:
        match = method.run(Problem(instance)).view(np.int32)
        if not (isinstance(solver, str) and solver in SOLVERS) and (cause := fault(instance, match)):
            raise InvalidMatchingError(cause)
    except InvalidMatchingError as error:
        raise RunError(f"Solver {solver_name(solver)} gave an invalid matching: {error}.") from None
    except SchedulerError as error:
        raise RunError(f"Solver {solver_name(solver)} {error}.") from error.__cause__
    if method.confirm is not None and not method.confirm(instance, match.view(Index)).all():
        raise RunError(f"The result of solver {solver_name(solver)} failed its own check. Use wlex, and report this.")
    allocations = np.bincount(instance.session[match >= 0], minlength=len(labels))
    return Result(labels, requests, allocations, match, instance)
