"""`lexbatch.solve`: one instance, any solver."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lexbatch.compiled import kernel, without_waiting
from lexbatch.errors import InputError, RunError
from lexbatch.graph import Batch
from lexbatch.solvers.bottleneck import Bottlenecks
from lexbatch.solvers.numbering import labelled_instance
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS, InvalidMatchingError, SchedulerError, find_solver
from lexbatch.solvers.shares import Shares
from lexbatch.solvers.turns import exact_weights
from lexbatch.solvers.verify import fault


@dataclass(frozen=True, eq=False)
class Result(Shares):
    """A matching."""

    match: np.ndarray  # the output of each channel, -1 if blocked
    _instance: Batch = field(repr=False)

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


@without_waiting
def solve(graph: Any, sessions: Any, solver: str = "wlex", weights: Mapping[Any, Any] | None = None) -> Result:
    """Match channels to outputs, by default as fairly as possible (W-LEX).

    `graph` is a SciPy sparse matrix or a 2-D NumPy array, channels by outputs. A non-zero entry is an edge,
    and a stored zero is not. `sessions` has an integer or string label for each channel. `weights` maps
    labels to positive numbers, and makes the sorted allocation / weight lexicographically greatest.

    Which of two tied sessions wins depends on the order of the channels, never on the labels. Inputs are never
    changed. Bad input raises ValueError or TypeError.

    >>> solve(np.ones((4, 2)), ["a", "a", "a", "b"]).allocations.tolist()
    [1, 1]
    """
    method = find_solver(solver)
    if weights is not None and not method.weighted:
        able = ", ".join(name for name, other in SOLVERS.items() if other.weighted)
        raise InputError(f"Solver {solver} takes no weights. Leave them out, or use one of {able}.")
    instance, labels, requests = labelled_instance(graph, sessions)
    try:
        match = method.run(Problem(replace(instance, weights=exact_weights(weights, labels)))).view(np.int32)
        if solver not in SOLVERS and (cause := fault(instance, match)):
            raise InvalidMatchingError(cause)
    except InvalidMatchingError as error:
        raise RunError(f"Solver {solver} gave an invalid matching: {error}.") from None
    except SchedulerError as error:
        raise RunError(f"Solver {solver} {error}.") from error.__cause__
    return Result(labels, requests, _allocations(instance.session, match, requests), match, instance)


@kernel
def _allocations(session: np.ndarray, match: np.ndarray, requests: np.ndarray) -> np.ndarray:
    allocations = requests.copy()
    for channel in range(len(match)):
        if match[channel] < 0:
            allocations[session[channel]] -= 1
    return allocations
