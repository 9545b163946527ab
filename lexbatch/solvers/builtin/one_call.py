"""The usual `solve` as one call into compiled code: on a small graph, each call from Python costs more than solving.

This only strings together the kernels that every other `solve` calls one by one. It declines whatever is unusual or
wrong, and `solve` then takes its general path.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lexbatch.compiled import NONE, Index, eager_kernel
from lexbatch.graph import Batch, Rows
from lexbatch.kernels.matching import match_on_host
from lexbatch.kernels.rounds import make_tiers
from lexbatch.kernels.water_filling import fill_on_host
from lexbatch.limits import LIMITS
from lexbatch.solvers.validation.graphs import CANONICAL, COMMON_TYPES, all_are_edges, copy_checked
from lexbatch.solvers.validation.labels import number_labels, number_small_labels
from lexbatch.weights import Weights, exact_weights

_CSR = sparse.csr_array, sparse.csr_matrix
_INT32, _INT64 = np.dtype(np.int32), np.dtype(np.int64)
_BY_REQUESTS = {"lex": False, "wlex": True}


class _Tiers(NamedTuple):
    by_label: dict[Any, int]
    by_small_label: np.ndarray | None  # the same, if the labels can be indices; NONE for one without a weight
    periods: np.ndarray


_UNWEIGHTED = _Tiers({}, *make_tiers(()))


def in_one_call(graph: Any, sessions: Any, solver: str, weights: Any) -> tuple[Any, ...] | None:
    """The fields of a Result, or None to decline."""
    if type(graph) not in _CSR or solver not in _BY_REQUESTS or len(graph.shape) != 2:
        return None
    (channels, outputs), indptr, indices, data = graph.shape, graph.indptr, graph.indices, graph.data
    if not (
        type(indptr) is type(indices) is type(data) is np.ndarray
        and indptr.shape == (channels + 1,)
        and indices.ndim == 1
        and indices.shape == data.shape
        and (indptr.dtype is indices.dtype is _INT32 or indptr.dtype is indices.dtype is _INT64)
        and indptr.flags.carray
        and indices.flags.carray
        and data.dtype in COMMON_TYPES
        and channels <= LIMITS["channels"]
        and outputs <= LIMITS["outputs"]
        and len(data) <= LIMITS["edges"]
        and all_are_edges(data)
    ):
        return None
    if indices.dtype is _INT64:  # Every other type of argument would compile `_solve` again.
        pointers, reach = np.empty(len(indptr), Index), np.empty(len(indices), Index)
        if copy_checked(indptr, indices, outputs, pointers, reach) != CANONICAL:
            return None
        indptr, indices = pointers.view(np.int32), reach.view(np.int32)
    try:
        tiers = _UNWEIGHTED if weights is None else _tiers_of(weights, channels)
        labels, by_label = None, tiers.by_small_label
        if (
            by_label is None
            or type(sessions) is not np.ndarray
            or sessions.dtype is not _INT64
            or sessions.shape != (channels,)
            or not sessions.flags.carray
        ):
            labels, numbers, _ = number_labels(sessions, channels, "channels (rows of graph)")
            sessions = numbers.astype(np.int64)
            by_label = (
                by_label if weights is None else np.array([tiers.by_label[name] for name in labels.tolist()], Index)
            )
    except (LookupError, TypeError, ValueError):
        return None
    shares, kept = _solve(indptr, indices, outputs, sessions, _BY_REQUESTS[solver], by_label, tiers.periods)
    if len(kept) == 0:
        return None
    instance = partial(_unpack, kept, channels, outputs, shares.shape[1])
    return shares[0] if labels is None else labels, shares[1], shares[2], kept[:channels], instance


def _tiers_of(weights: Any, channels: int) -> _Tiers:
    """Tiers are made for all of `weights`, so that they serve the next call too, whichever sessions it has."""
    if type(weights) is not dict or not 0 < len(weights) <= 4 * channels + 1024:
        raise TypeError
    return (exact_weights(weights) or Weights()).table(_tiers)


def _tiers(weights: Weights) -> _Tiers:
    labels, (tier_of, periods) = weights.labels, make_tiers(weights)
    by_label = dict(zip(labels, tier_of.tolist() or [0] * len(labels), strict=True))
    if not all(type(label) is int and 0 <= label < 4 * len(labels) + 1024 for label in labels):
        return _Tiers(by_label, None, periods)
    table = np.full(max(labels) + 1, NONE, Index)
    table[list(by_label)] = list(by_label.values())
    return _Tiers(by_label, table, periods)


def _unpack(kept: np.ndarray, channels: int, outputs: int, sessions: int) -> Batch:
    _, session, pointers, reach = np.split(kept.view(Index), [channels, 2 * channels, 3 * channels + 1])
    return Batch(
        np.array([0, channels], Index),
        Rows(pointers[:-1], pointers[1:], reach[: pointers[-1]]),
        session,
        outputs,
        sessions,
    )


@eager_kernel
def _solve(
    indptr: np.ndarray,
    indices: np.ndarray,
    outputs: int,
    values: np.ndarray,
    by_requests: bool,
    tier_by_label: np.ndarray,
    periods: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Labels, requests and allocations as three rows; and the matching and a copy of the instance, end to end.

    Each returned array costs Numba time, so there are only two. The second is empty if it declines.
    """
    channels = len(values)
    kept, offsets = np.empty(3 * channels + 1 + len(indices), Index), np.empty(2, Index)
    match, session = kept[:channels], kept[channels : 2 * channels]
    pointers, reach = kept[2 * channels : 3 * channels + 1], kept[3 * channels + 1 :]
    labels, requests = number_small_labels(values, session)
    shares = np.empty((3, len(labels)), np.int64)
    if len(labels) == 0 or copy_checked(indptr, indices, outputs, pointers, reach) != CANONICAL:
        return shares, np.empty(0, np.int32)
    tier_of = np.empty(len(labels) if len(tier_by_label) else 0, Index)
    for place in range(len(tier_of)):
        if labels[place] >= len(tier_by_label) or tier_by_label[labels[place]] == NONE:
            return shares, np.empty(0, np.int32)
        tier_of[place] = tier_by_label[labels[place]]
    offsets[0], offsets[1] = 0, channels
    batch = offsets, pointers[:-1], pointers[1:], reach, session, outputs, len(labels)
    match_on_host(*batch, match)
    fill_on_host(*batch, by_requests, tier_of, periods, np.empty((1, 0), Index), match)
    for place in range(len(labels)):
        shares[0, place], shares[1, place], shares[2, place] = labels[place], requests[place], 0
    for channel in range(channels):
        shares[2, session[channel]] += match[channel] != NONE
    return shares, kept.view(np.int32)
