"""Solving and checking the solve command's instance."""

import argparse
import contextlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from lexbatch.cli.solve.ceilings import within_ceilings
from lexbatch.contracts import Contracts
from lexbatch.errors import InputError, RunError
from lexbatch.graph import Batch
from lexbatch.inputs.contracts import read_contracts
from lexbatch.inputs.instance import Instance
from lexbatch.inputs.notes import note
from lexbatch.inputs.printable import printable
from lexbatch.inputs.weights import read_weights
from lexbatch.solvers.bottleneck import Bottlenecks
from lexbatch.solvers.guarantees import MissedGuarantee, missed_guarantees
from lexbatch.solvers.registry import SOLVERS, names_with
from lexbatch.solvers.shortage import Shortage, find_shortage, pool_costs_fairness
from lexbatch.solvers.solve import solve
from lexbatch.solvers.validation.labels import labelled_instance
from lexbatch.solvers.verify import Verdict, verify

MIN_CONVERSIONS_SOLVER = "wlex_min_conversions"
# Up to these sizes, also running that solver for comparison is quick and needs no compilation.
_SMALL_SIDE, _SMALL_EDGES = 200, 10_000


@dataclass(frozen=True, eq=False)
class Answer:
    """A solved instance. Sessions are known by their index into `labels`."""

    instance: Instance  # without the channels that ceilings turned away
    solver: str
    match: np.ndarray  # of all the file's channels
    labels: list[str]
    requests: np.ndarray
    allocations: np.ndarray
    weights: Mapping[int, Fraction] | None
    contracts: Contracts | None
    turned_away: np.ndarray  # by session
    verdict: Verdict
    conversions: int | None  # None unless channels have wavelengths
    fewest_conversions: int | None  # of any W-LEX matching, if that was worked out
    budget: int | None
    explain: bool
    shortage: Shortage | None  # None unless asked for, and no W-LEX matching fits in the budget
    bottlenecks: Bottlenecks | None  # None unless asked for, and the matching is maximum even without a budget
    missed: list[MissedGuarantee]


def find_answer(instance: Instance, flags: argparse.Namespace) -> Answer:
    if instance.wavelengths is None and flags.solver in SOLVERS and SOLVERS[flags.solver].needs_wavelengths:
        raise InputError(
            f"Solver {flags.solver} needs each channel's wavelength, which an edge list or a matrix does not give. "
            "Use a request table, or --solver wlex."
        )
    codes, names = instance.sessions
    labels = names.to_pylist()
    requests = np.bincount(codes, minlength=len(labels))
    weights = None
    if flags.weights is not None:
        asking = np.flatnonzero(requests).tolist()
        values = read_weights(flags.weights, [labels[s] for s in asking], flags.reading)
        weights = dict(zip(asking, values, strict=True))
    contracts, match, kept = None, np.full(len(codes), -1, np.int32), np.arange(len(codes))
    if flags.contracts is not None:
        contracts = read_contracts(flags.contracts, labels, flags.reading)
        contracts.check_weights(weights or {}, labels)
        instance, kept = within_ceilings(instance, contracts, flags.pool)
        codes = instance.sessions.codes

    ranks = _as_arguments(contracts, flags.solver)
    terms = {"weights": weights, "channel_wavelengths": instance.wavelengths, "budget": flags.budget, **ranks}
    # What a user's own solver prints must not mix with the result.
    with contextlib.redirect_stdout(sys.stderr):
        result = solve(instance.graph, codes, flags.solver, **terms)
    verdict = verify(instance.graph, codes, result.match, **terms)
    if not verdict.valid:
        raise RunError(f"Solver {flags.solver} failed the checker. {verdict.reason}")
    fewest = result.conversions if flags.solver == MIN_CONVERSIONS_SOLVER and verdict.wlex else None
    is_small = max(instance.graph.shape) <= _SMALL_SIDE and instance.graph.nnz <= _SMALL_EDGES
    if fewest is None and instance.wavelengths is not None and is_small and not ranks:
        fewest = solve(instance.graph, codes, MIN_CONVERSIONS_SOLVER, weights, instance.wavelengths).conversions
    if flags.pool is not None and not ranks:
        _note_unfair_pool(labelled_instance(instance.graph, codes, **terms)[0], flags)
    match[kept], shortage, missed = result.match, None, []
    if ranks or (flags.explain and flags.budget is not None):
        slot = labelled_instance(instance.graph, codes, **terms)[0]
        shortage, missed = (
            find_shortage(slot) if flags.explain else None,
            missed_guarantees(slot, result.match, result.sessions),
        )
    has_bottlenecks = verdict.maximum and (shortage is None or result.matched == shortage.most_matched)
    return Answer(
        instance=instance,
        solver=flags.solver,
        match=match,
        labels=labels,
        requests=requests,
        allocations=np.bincount(codes[result.match >= 0], minlength=len(labels)),
        weights=weights,
        contracts=contracts,
        turned_away=requests - np.bincount(codes, minlength=len(labels)),
        verdict=verdict,
        conversions=result.conversions,
        fewest_conversions=fewest,
        budget=flags.budget,
        explain=flags.explain,
        shortage=shortage,
        bottlenecks=result.bottlenecks() if flags.explain and has_bottlenecks else None,
        missed=missed,
    )


def _as_arguments(contracts: Contracts | None, solver: str) -> dict[str, Any]:
    """What `solve` and `verify` need to know of the contracts."""
    if contracts is None or not contracts.changes_ranks:
        return {}
    if solver not in SOLVERS or not SOLVERS[solver].takes_contracts:
        raise InputError(
            f"Solver {printable(solver)} cannot heed the priorities, guarantees or ISPs in --contracts. "
            f"Use one of {names_with('takes_contracts')}."
        )
    return {name: dict(enumerate(getattr(contracts, name).tolist())) for name in ("priority", "guarantee", "isp")}


def _note_unfair_pool(slot: Batch, flags: argparse.Namespace) -> None:
    converters = flags.pool if flags.budget is None else min(flags.pool, flags.budget)
    if pool_costs_fairness(slot, converters):
        note(
            printable(flags.file),
            "a pool tunes its converters to idle wavelengths only, and here that costs fairness. The same converters "
            f"can serve as many channels more fairly: use --conversion full --budget {converters} and no --pool.",
        )
