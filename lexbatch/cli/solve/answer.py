"""Solving and checking the solve command's instance."""

import argparse
import contextlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from lexbatch.errors import InputError, RunError
from lexbatch.graph import Batch
from lexbatch.inputs.instance import Instance
from lexbatch.inputs.notes import note
from lexbatch.inputs.printable import printable
from lexbatch.inputs.weights import read_weights
from lexbatch.solvers.bottleneck import Bottlenecks
from lexbatch.solvers.registry import SOLVERS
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

    instance: Instance
    solver: str
    match: np.ndarray
    labels: list[str]
    requests: np.ndarray
    allocations: np.ndarray
    weights: Mapping[int, Fraction] | None
    verdict: Verdict
    conversions: int | None  # None unless channels have wavelengths
    fewest_conversions: int | None  # of any W-LEX matching, if that was worked out
    budget: int | None
    explain: bool
    shortage: Shortage | None  # None unless asked for, and no W-LEX matching fits in the budget
    bottlenecks: Bottlenecks | None  # None unless asked for, and the matching is maximum even without a budget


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

    terms: dict[str, Any] = {"weights": weights, "channel_wavelengths": instance.wavelengths, "budget": flags.budget}
    # What a user's own solver prints must not mix with the result.
    with contextlib.redirect_stdout(sys.stderr):
        result = solve(instance.graph, codes, flags.solver, **terms)
    verdict = verify(instance.graph, codes, result.match, **terms)
    if not verdict.valid:
        raise RunError(f"Solver {flags.solver} failed the checker. {verdict.reason}")
    fewest = result.conversions if flags.solver == MIN_CONVERSIONS_SOLVER and verdict.wlex else None
    is_small = max(instance.graph.shape) <= _SMALL_SIDE and instance.graph.nnz <= _SMALL_EDGES
    if fewest is None and instance.wavelengths is not None and is_small:
        fewest = solve(instance.graph, codes, MIN_CONVERSIONS_SOLVER, weights, instance.wavelengths).conversions
    if flags.pool is not None:
        _note_unfair_pool(labelled_instance(instance.graph, codes, **terms)[0], flags)
    shortage = None
    if flags.explain and flags.budget is not None:
        shortage = find_shortage(labelled_instance(instance.graph, codes, **terms)[0])
    has_bottlenecks = verdict.maximum and (shortage is None or result.matched == shortage.most_matched)
    return Answer(
        instance=instance,
        solver=flags.solver,
        match=result.match,
        labels=labels,
        requests=requests,
        allocations=np.bincount(codes[result.match >= 0], minlength=len(labels)),
        weights=weights,
        verdict=verdict,
        conversions=result.conversions,
        fewest_conversions=fewest,
        budget=flags.budget,
        explain=flags.explain,
        shortage=shortage,
        bottlenecks=result.bottlenecks() if flags.explain and has_bottlenecks else None,
    )


def _note_unfair_pool(slot: Batch, flags: argparse.Namespace) -> None:
    converters = flags.pool if flags.budget is None else min(flags.pool, flags.budget)
    if pool_costs_fairness(slot, converters):
        note(
            printable(flags.file),
            "a pool tunes its converters to idle wavelengths only, and here that costs fairness. The same converters "
            f"can serve as many channels more fairly: use --conversion full --budget {converters} and no --pool.",
        )
