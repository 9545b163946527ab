"""Solving and checking the solve command's instance."""

import argparse
import contextlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from lexbatch.errors import InputError, RunError
from lexbatch.inputs.instance import Instance
from lexbatch.inputs.weights import read_weights
from lexbatch.solvers.bottleneck import Bottlenecks
from lexbatch.solvers.registry import SOLVERS
from lexbatch.solvers.solve import solve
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
    explain: bool
    bottlenecks: Bottlenecks | None  # None unless asked for, and the matching is maximum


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

    # What a user's own solver prints must not mix with the result.
    with contextlib.redirect_stdout(sys.stderr):
        result = solve(instance.graph, codes, flags.solver, weights, instance.wavelengths)
    verdict = verify(instance.graph, codes, result.match, weights=weights)
    if not verdict.valid:
        raise RunError(f"Solver {flags.solver} failed the checker. {verdict.reason}")
    fewest = result.conversions if flags.solver == MIN_CONVERSIONS_SOLVER else None
    is_small = max(instance.graph.shape) <= _SMALL_SIDE and instance.graph.nnz <= _SMALL_EDGES
    if fewest is None and instance.wavelengths is not None and is_small:
        fewest = solve(instance.graph, codes, MIN_CONVERSIONS_SOLVER, weights, instance.wavelengths).conversions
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
        explain=flags.explain,
        bottlenecks=result.bottlenecks() if flags.explain and verdict.maximum else None,
    )
