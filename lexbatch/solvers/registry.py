"""The solvers by name, and what each promises."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lexbatch.checker.conversions import converts_fewest
from lexbatch.checker.grading import LEX, MAXIMUM, VALID, WLEX
from lexbatch.errors import InputError
from lexbatch.graph import Batch
from lexbatch.kernels.budget import serve_most
from lexbatch.kernels.fewest_conversions import fewest_conversions
from lexbatch.kernels.first_fit import first_fit
from lexbatch.kernels.random_matching import random_matching
from lexbatch.kernels.round_robin import round_robin
from lexbatch.kernels.ties import find_ties
from lexbatch.kernels.within_isps import share_within_isps
from lexbatch.solvers.builtin.flow import OR_TOOLS, min_cost_flow
from lexbatch.solvers.builtin.published import published
from lexbatch.solvers.builtin.published_flow import NETWORKX, check_size, published_flow
from lexbatch.solvers.contract import Solver
from lexbatch.solvers.per_instance import collect_matchings, instances
from lexbatch.solvers.problem import Problem, exact
from lexbatch.solvers.schedulers.loading import import_scheduler, scheduler


def _flow(problem: Problem, by_requests: bool) -> np.ndarray:
    batch = problem.batch.between_isps or problem.batch
    answers = (min_cost_flow(*instance, by_requests, batch, number) for number, instance in enumerate(instances(batch)))
    return share_within_isps(problem.batch, collect_matchings(batch, answers), by_requests)


def _published_flow(problem: Problem, by_requests: bool) -> np.ndarray:
    return collect_matchings(
        problem.batch, (published_flow(*instance, by_requests) for instance in instances(problem.batch))
    )


def _published(problem: Problem, w_rule: bool) -> np.ndarray:
    return published(problem.batch, problem.maximum(), w_rule)


def _require_wavelengths(batch: Batch, name: str) -> None:
    if batch.wavelength is None:
        raise InputError(
            f"{name}_min_conversions needs the wavelength of each channel, and these channels have none. Give "
            f"channel_wavelengths or a request table, sweep a conversion other than fanin and fanout, or use {name}."
        )


def _wlex_min_conversions(problem: Problem) -> np.ndarray:
    _require_wavelengths(problem.batch, "wlex")
    if problem.batch.budget is not None:  # The kernels for a budget never convert more than they must.
        return exact(problem, by_requests=True)
    return fewest_conversions(problem.batch, find_ties(problem.batch, exact(problem, by_requests=True)))


def _as_one_session(batch: Batch) -> Batch:
    """With all channels in one session, every maximum matching is W-LEX."""
    terms: dict[str, Any] = dict.fromkeys(("weights", "head_start", "seniority", "guaranteed", "isp", "between_isps"))
    return replace(batch, session=np.zeros_like(batch.session), sessions=1, **terms)


def _matching_min_conversions(problem: Problem) -> np.ndarray:
    _require_wavelengths(batch := _as_one_session(problem.batch), "matching")
    if batch.budget is not None:
        return problem.maximum()
    return fewest_conversions(batch, find_ties(batch, problem.maximum()))


def _random_matching(problem: Problem) -> np.ndarray:
    batch = problem.batch
    return random_matching(batch) if batch.budget is None else serve_most(batch, at_random=True).matches


_Kernel = partial(Solver, takes_budget=True, on_device=True)
_WaterFilling = partial(_Kernel, from_matching=True, weighted=True, takes_head_start=True, takes_contracts=True)
_FewestConversions = partial(Solver, from_matching=True, takes_budget=True, slowness=5, needs_wavelengths=True)
_OnOrTools = partial(
    Solver,
    library=OR_TOOLS,
    slowness=300,
    copies_edges=True,
    weighted=True,
    takes_head_start=True,
    takes_contracts=True,
)
_OnNetworkX = partial(Solver, library=NETWORKX, slowness=10_000, copies_edges=True, check_size=check_size)
SOLVERS = {
    "matching": _Kernel(Problem.maximum, MAXIMUM, from_matching=True),
    "lex": _WaterFilling(partial(exact, by_requests=False), LEX),
    "wlex": _WaterFilling(partial(exact, by_requests=True), WLEX),
    "wlex_min_conversions": _FewestConversions(_wlex_min_conversions, WLEX, weighted=True, confirm=converts_fewest),
    "random_matching": _Kernel(_random_matching, MAXIMUM),
    "matching_min_conversions": _FewestConversions(
        _matching_min_conversions, MAXIMUM, confirm=lambda batch, match: converts_fewest(_as_one_session(batch), match)
    ),
    "first_fit": _Kernel(lambda problem: first_fit(problem.batch), VALID),
    "round_robin": Solver(lambda problem: round_robin(problem.batch), WLEX, needs_complete=True, on_device=True),
    "published_lex": Solver(partial(_published, w_rule=False), MAXIMUM, from_matching=True, slowness=10),
    "published_wlex": Solver(partial(_published, w_rule=True), MAXIMUM, from_matching=True, slowness=10),
    "flow_lex": _OnOrTools(partial(_flow, by_requests=False), LEX),
    "flow_wlex": _OnOrTools(partial(_flow, by_requests=True), WLEX),
    "published_flow_lex": _OnNetworkX(partial(_published_flow, by_requests=False), LEX),
    "published_flow_wlex": _OnNetworkX(partial(_published_flow, by_requests=True), WLEX),
}


def names_with(ability: str) -> str:
    """The built-in solvers for which this field of `Solver` is true, as a message lists them."""
    return ", ".join(name for name, solver in SOLVERS.items() if getattr(solver, ability))


def find_solver(name: str | Callable[..., Any]) -> Solver:
    """A built-in solver by its name, or a user's scheduler, given as a function or as module:function."""
    if callable(name):
        return scheduler(name, notes=True)
    if not isinstance(name, str):
        raise TypeError(f"A solver is a name or a function, not {name!r}.")
    if name in SOLVERS:
        return SOLVERS[name]
    if ":" in name:
        return scheduler(import_scheduler(name), notes=True)
    raise InputError(f"There is no solver {name!r}. Choose from {', '.join(SOLVERS)}, or give module:function.")
