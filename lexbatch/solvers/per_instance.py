"""Run Python code on each instance of a batch, at little cost for each."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from lexbatch.compiled import Index
from lexbatch.graph import Batch
from lexbatch.solvers.contract import InvalidMatchingError

_EDGES_AT_ONCE = 1 << 16
_ARRAYS = "data", "indices", "indptr"


def instances(batch: Batch) -> Iterator[tuple[sparse.csr_array, np.ndarray]]:
    """The graph and the sessions of each instance. No two share memory, so a caller may change or keep them."""
    edges_before = np.concatenate([[0], np.cumsum(batch.rows.stop - batch.rows.start, dtype=np.int64)])[batch.offsets]
    cuts = np.flatnonzero(np.diff(edges_before[:-1] // _EDGES_AT_ONCE, prepend=-1)).tolist()
    for first, last in pairwise([*cuts, len(batch)]):
        base = int(batch.offsets[first])
        stacked, sessions = batch.instance(slice(base, int(batch.offsets[last])))
        data, indices, indptr = stacked.data, stacked.indices, stacked.indptr
        channels = batch.offsets[first : last + 1] - base
        edges = indptr[channels].tolist()
        for (top, bottom), (begin, end) in zip(pairwise(channels.tolist()), pairwise(edges), strict=True):
            # SciPy's constructor would spend 30 µs on checks, as long as its own matching takes at the default point.
            graph = object.__new__(sparse.csr_array)
            graph.__dict__ = _attributes(bottom - top, batch.outputs).copy()
            graph.data, graph.indices = data[begin:end], indices[begin:end]
            graph.indptr = indptr[top : bottom + 1] - begin
            yield graph, sessions[top:bottom]


@lru_cache(maxsize=4096)
def _attributes(channels: int, outputs: int) -> dict[str, Any]:
    """All that SciPy keeps in a graph of this shape, beside its three arrays."""
    empty = sparse.csr_array((channels, outputs), dtype=np.int8)
    return {name: value for name, value in vars(empty).items() if name not in _ARRAYS}


def collect_matchings(batch: Batch, answers: Iterable[Any]) -> np.ndarray:
    """The batch's matching, from an answer for each instance: the outputs of its channels, or a result with them."""
    matches = np.empty(len(batch.session), np.int64)
    for position, (channels, answer) in enumerate(zip(batch.spans(), answers, strict=True)):
        try:
            match = np.asarray(getattr(answer, "match", answer))
        except (ValueError, TypeError):  # ragged, or an array on a device
            match = np.asarray(None)
        count, kind = channels.stop - channels.start, match.dtype.kind
        if match.shape != (count,) or (count and kind not in "iu"):
            raise wrong_shape(match.dtype, match.shape, count, position)
        # The largest unsigned numbers would wrap round to -1.
        matches[channels] = np.minimum(match, np.uint64(batch.outputs)) if kind == "u" else match
    outside = np.flatnonzero((matches < -1) | (matches >= batch.outputs))
    if len(outside):
        raise no_such_output(batch.outputs, int(np.searchsorted(batch.offsets, outside[0], side="right")) - 1)
    return matches.astype(Index)


def wrong_shape(dtype: Any, shape: tuple[int, ...], channels: int, position: int) -> InvalidMatchingError:
    message = f"it returned {dtype} of shape {shape}, not an integer for each of {channels} channels"
    return InvalidMatchingError(message, position)


def no_such_output(outputs: int, position: int) -> InvalidMatchingError:
    return InvalidMatchingError(f"it returned an output outside -1 to {outputs - 1}", position)
