"""Request graphs as the kernels take them: many instances laid end to end."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lexbatch.limits import check_limit
from lexbatch.weights import Weights


class Rows(NamedTuple):
    """CSR with both ends of each row stated, so that channels on one wavelength can share a row.

    Channel c reaches the outputs `reach[start[c]:stop[c]]`, which ascend. All three hold Index values.
    """

    start: np.ndarray
    stop: np.ndarray
    reach: np.ndarray

    def to_sparse(self, outputs: int) -> sparse.csr_array:
        start = self.start.astype(np.int64)
        degree = self.stop - start
        indptr = np.concatenate([[0], np.cumsum(degree)])
        check_limit("edges", indptr[-1], "The request graph")
        edges = np.arange(indptr[-1]) + np.repeat(start - indptr[:-1], degree)
        return adjacency(indptr, self.reach[edges], outputs)


class Context(NamedTuple):
    """Where a batch stands in a sweep, for a user's scheduler."""

    point: Any
    slot: int
    states: dict[Any, Any]  # by scheduler, what it keeps for each instance. It is the same in all slots of a batch.


@dataclass(frozen=True, eq=False)
class Batch:
    """Instances with the same outputs and sessions. Instance i has channels offsets[i] to offsets[i+1] - 1."""

    offsets: np.ndarray
    rows: Rows
    session: np.ndarray
    outputs: int
    sessions: int
    # Every channel reaches every output. Solvers and the checker then need not walk the edges.
    complete: bool = False
    weights: Weights | None = None
    wavelength: np.ndarray | None = None  # per channel, where channels have one: the output that needs no conversion
    likelihood: np.ndarray | None = None  # per instance, under rare sampling
    # Instances by sessions: outputs that a session counts as having already, when fairness is judged.
    head_start: np.ndarray | None = None
    # Per instance: how many served channels may leave their wavelengths. It needs `wavelength`.
    budget: np.ndarray | None = None
    ports: int = 1  # The outputs are this many equal blocks, and no edge leaves its block.
    # Where the instances come from, which seeds a random scheduler.
    seed: int = 0
    first_instance: int = 0
    context: "Context | None" = None  # in a sweep that has a user's functions
    device: Any = None  # a launch.routine.Device if the arrays are on one, and None on the host
    # Under contracts, which solvers/terms.py puts on a batch. Both of the next two are given, or neither.
    seniority: np.ndarray | None = None  # per session: how many sessions have a greater priority
    guaranteed: np.ndarray | None = None  # instances by sessions: how many of its claims are guaranteed
    # Where ISPs own several sessions. Priorities and guarantees are then in `between_isps` alone.
    isp: np.ndarray | None = None  # per session
    between_isps: "Batch | None" = None  # the same channels, with their ISPs as sessions

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def spans(self) -> Iterator[slice]:
        """The channels of each instance."""
        bounds = self.offsets.tolist()
        return map(slice, bounds, bounds[1:])

    def instance(self, channels: slice) -> tuple[sparse.csr_array, np.ndarray]:
        """The graph and the sessions of one span, as copies that a caller may change."""
        graph = Rows(self.rows.start[channels], self.rows.stop[channels], self.rows.reach).to_sparse(self.outputs)
        return graph, self.session[channels].astype(np.int64)


class Lifetimes(NamedTuple):
    """What says, in one slot of a batch, when lightpaths end. With neither array, a channel lasts for one slot."""

    ends: Any = None  # bools, instances by outputs: whether a lightpath there ends as the slot begins
    durations: Any = None  # uint32: the slots for which each channel would keep its output


def adjacency(indptr: np.ndarray, indices: np.ndarray, outputs: int) -> sparse.csr_array:
    """A SciPy graph, channels by outputs, from the two index arrays of CSR."""
    arrays = np.ones(len(indices), np.int8), indices.astype(np.int32), indptr.astype(np.int32)
    return sparse.csr_array(arrays, shape=(len(indptr) - 1, outputs))
