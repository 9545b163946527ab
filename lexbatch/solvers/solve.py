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
from lexbatch.solvers.contract import InvalidMatchingError, SchedulerError
from lexbatch.solvers.guarantees import missed_guarantees
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS, find_solver, names_with
from lexbatch.solvers.schedulers.parameters import solver_name
from lexbatch.solvers.shares import Shares
from lexbatch.solvers.shortage import find_shortage
from lexbatch.solvers.validation.labels import labelled_instance
from lexbatch.solvers.verify import why_invalid


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Result(Shares):
    """A matching, as `solve` returns it.

    Attributes
    ----------
    match : ndarray of int
        The output of each channel, or -1 if it is blocked.
    sessions : ndarray
        The distinct session labels, sorted.
    requests, allocations : ndarray of int
        How many channels each of those sessions has, and how many of them are matched.

    Examples
    --------
    >>> result = solve(np.ones((3, 2)), ["a", "a", "b"])
    >>> result.match.tolist(), result.allocations.tolist(), result.matched
    ([-1, 1, 0], [1, 1], 2)
    >>> print(result.explain())
    Session a has 1 of 2: 3 channels of sessions a, b can reach only outputs 0, 1.
    """

    match: np.ndarray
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
        """The `Bottleneck` of each session with a blocked channel. Raises InputError unless the matching is maximum."""
        return Bottlenecks(self._instance, self.match, self.sessions)

    def explain(self) -> str:
        """The bottlenecks as text, with a line for each session that has a blocked channel.

        Under a budget that no W-LEX matching fits in, it begins with how many converters are needed. It ends with
        each guarantee that is not met, and why.
        """
        shortage = find_shortage(self._instance)
        missed = [each.text() for each in missed_guarantees(self._instance, self.match, self.sessions)]
        if shortage and self.matched < shortage.most_matched:
            return "\n".join([str(shortage), *missed])
        causes: dict[Any, str] = {}
        for short, bottleneck in self.bottlenecks().grouped():
            causes |= dict.fromkeys(short, str(bottleneck))
        lines = [
            f"Session {label} has {allocation} of {requests}: {causes[label]}."
            for label, allocation, requests in zip(self.sessions.tolist(), self.allocations, self.requests, strict=True)
            if label in causes
        ] + missed
        return "\n".join([str(shortage), *lines] if shortage else lines) or "Every request is granted."


def solve(
    graph: Any,
    sessions: Any,
    solver: str | Callable[..., Any] = "wlex",
    weights: Mapping[Any, Any] | None = None,
    channel_wavelengths: Any = None,
    head_start: Mapping[Any, int] | None = None,
    budget: int | None = None,
    priority: Mapping[Any, int] | None = None,
    guarantee: Mapping[Any, int] | None = None,
    isp: Mapping[Any, Any] | None = None,
) -> Result:
    """Match channels to outputs, by default as fairly as possible (W-LEX).

    Which of two tied sessions wins depends on the order of the channels, never on the labels. The arguments are
    never changed.

    Parameters
    ----------
    graph : sparse matrix or 2-D ndarray
        Channels by outputs. A non-zero entry means that the channel reaches the output; a stored zero does not.
    sessions : sequence of int or of str
        The label of each channel's session.
    solver : str or callable, default "wlex"
        A built-in solver such as "lex" or "matching", or your own scheduler, as a function or as "module:function".
    weights : mapping, optional
        A positive number for each label. Fairness is then judged on allocation / weight.
    channel_wavelengths : sequence of int, optional
        For each channel, the output that needs no conversion.
    head_start : mapping, optional
        For some labels, a number of outputs that the session counts as having already, such as those of earlier
        slots. Fairness is then judged on (head start + allocation) / weight. It may be negative.
    budget : int, optional
        The number of converters: at most so many channels may leave their `channel_wavelengths`. "wlex" then serves
        the most channels that this allows, and spends the converters that are left on fairness.
    priority : mapping, optional
        For some labels, an integer; the others have 0. Sessions of a greater priority are served first.
    guarantee : mapping, optional
        For some labels, a number of outputs that come before all that is not guaranteed, whatever its priority.
    isp : mapping, optional
        For some labels, the name of the ISP that owns the session. Fairness is then first between ISPs. A priority or a
        guarantee that is given for any of an ISP's sessions is that of the whole ISP, and so is the weight, which must
        be the same for all of them. Their head starts add up. It cannot go with `budget`.

    Returns
    -------
    Result
        The matching, and what each session asked for and got.

    Raises
    ------
    InputError
        If the arguments do not fit together or are too large, or the solver is unknown or cannot take them.
    TypeError
        If an argument has the wrong type.
    RunError
        If your scheduler raises, or returns no valid matching.

    Examples
    --------
    >>> solve(np.ones((4, 2)), ["a", "a", "a", "b"])
    <Result: 2 of 4 requests granted ['a': 1 of 3, 'b': 1 of 1]>
    """
    if (
        channel_wavelengths is None
        and head_start is None
        and budget is priority is guarantee is isp is None
        and type(solver) is str
        and (fields := in_one_call(graph, sessions, solver, weights))
    ):
        return Result(*fields)
    contracts = {"priority": priority, "guarantee": guarantee, "isp": isp}
    return _step_by_step(graph, sessions, solver, weights, channel_wavelengths, head_start, budget, contracts)


@without_waiting
def _step_by_step(
    graph: Any,
    sessions: Any,
    solver: str | Callable[..., Any],
    weights: Any,
    channel_wavelengths: Any,
    head_start: Any,
    budget: Any,
    contracts: dict[str, Any],
) -> Result:
    method = find_solver(solver)
    for name, value, ability in (
        ("weights", weights, "weighted"),
        ("head_start", head_start, "takes_head_start"),
        ("budget", budget, "takes_budget"),
        *((name, value, "takes_contracts") for name, value in contracts.items()),
    ):
        if value is not None and not getattr(method, ability):
            own = "" if name in contracts else f", or a function with a parameter named {name}"
            raise InputError(
                f"Solver {solver_name(solver)} takes no {name}. "
                f"Leave that out, or use one of {names_with(ability)}{own}."
            )
    instance, labels, requests = labelled_instance(
        graph, sessions, weights, channel_wavelengths, head_start, budget, **contracts
    )
    try:
        match = method.run(Problem(instance)).view(np.int32)
        if not (isinstance(solver, str) and solver in SOLVERS) and (cause := why_invalid(instance, match)):
            raise InvalidMatchingError(cause)
    except InvalidMatchingError as error:
        raise RunError(f"Solver {solver_name(solver)} gave an invalid matching: {error}.") from None
    except SchedulerError as error:
        raise RunError(f"Solver {solver_name(solver)} {error}.") from error.__cause__
    if method.confirm is not None and not method.confirm(instance, match.view(Index)).all():
        raise RunError(f"The result of solver {solver_name(solver)} failed its own check. Use wlex, and report this.")
    allocations = np.bincount(instance.session[match >= 0], minlength=len(labels))
    return Result(labels, requests, allocations, match, instance)
