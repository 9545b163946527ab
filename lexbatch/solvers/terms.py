"""Put head starts and contracts on a batch, in the form that the solvers and the checker take."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lexbatch.compiled import Index
from lexbatch.contracts import Contracts
from lexbatch.errors import InputError
from lexbatch.graph import Batch
from lexbatch.launch.routine import library
from lexbatch.limits import LIMITS
from lexbatch.weights import Weights


def under_terms(batch: Batch, head_start: Any = None, contracts: Contracts | None = None, held: Any = None) -> Batch:
    """Both arrays are instances by sessions. `head_start` is uint32, or int64 if it may be negative.

    `held` has the outputs that each session holds already, which count towards its guarantee.
    """
    xp, plain = library(batch), _with_head_start(batch, head_start)
    if contracts is None or not contracts.changes_ranks:
        return plain
    if not contracts.has_isps:
        return _with_contracts(plain, contracts.priority, contracts.guarantee, held)
    if batch.budget is not None:
        raise InputError("A budget of converters cannot go with ISPs that own several sessions. Leave one of them out.")
    isp, first = xp.asarray(contracts.isp.astype(Index)), contracts.first_sessions
    weights = batch.weights and batch.weights.table(_of_sessions, first.tobytes())
    between = replace(batch, session=isp.take(batch.session), sessions=len(first), weights=weights)
    between = _with_head_start(between, None if head_start is None else contracts.by_isp(xp, head_start))
    if contracts.has_precedence:
        held = None if held is None else contracts.by_isp(xp, held)
        between = _with_contracts(between, contracts.priority[first], contracts.guarantee[first], held)
    return replace(plain, isp=isp, between_isps=between)


def _of_sessions(weights: Weights, sessions: bytes) -> Weights:
    return Weights(weights[session] for session in np.frombuffer(sessions, np.intp))


def _with_contracts(batch: Batch, priority: np.ndarray, guarantee: np.ndarray, held: Any) -> Batch:
    xp, seniority = library(batch), np.searchsorted(np.sort(-priority), -priority)
    held = xp.zeros((len(batch), batch.sessions), dtype=Index) if held is None else held
    guaranteed = xp.maximum(xp.asarray(guarantee) - held, 0).astype(Index)
    return replace(batch, seniority=xp.asarray(seniority.astype(Index)), guaranteed=guaranteed)


def _with_head_start(batch: Batch, head_start: Any) -> Batch:
    if head_start is not None and head_start.dtype != Index:
        head_start = _from_zero(library(batch), head_start, batch.weights)
    return replace(batch, head_start=head_start)


def _from_zero(xp: Any, head_start: Any, weights: Weights | None) -> Any:
    """Head starts that rank all claims alike and are not negative. Each is raised in proportion to its weight."""
    unit = xp.asarray(weights.table(_whole_weights)) if weights else 1
    raised = head_start - xp.minimum((head_start // unit).min(axis=1), 0)[:, None] * unit
    if int(raised.max()) > LIMITS["outputs of head start"]:
        raise InputError(
            "Head starts are too far apart, or too far below zero for the weights. Keep them within "
            f"{LIMITS['outputs of head start']:,} of each other, and add the same multiple of its weight to each."
        )
    return raised.astype(Index)


def _whole_weights(weights: Weights) -> np.ndarray:
    """The least whole numbers in the proportions of the weights, or numbers beyond any limit."""
    scale = math.lcm(*(weight.denominator for weight in weights))
    whole = [int(weight * scale) for weight in weights]
    divisor = math.gcd(*whole)
    return np.array([min(number // divisor, 1 << 31) for number in whole], np.int64)
