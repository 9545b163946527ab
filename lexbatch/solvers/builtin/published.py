"""Algorithms 2 and 3 of the paper, and the W-improving rule of its section V-B. They are not exact.

From a maximum matching, the session with the lowest allocation searches depth first from each of its blocked
channels, once, for an alternating path to a channel of a session that is two or more ahead. The W-improving
rule replaces that test: the other session is one or more ahead and has fewer requests.

Line 12 of Algorithm 2 puts the channel that a path displaces on the list of the session that gained. The prose
puts it on its own session's list, and this file follows the prose. Ties, which the paper leaves open, go to
the session whose first channel comes first. The time is O(channels * edges).
"""

import heapq
from typing import NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, kernel, step
from lexbatch.graph import Batch, Rows


class State(NamedTuple):
    session: np.ndarray
    match: np.ndarray
    holder: np.ndarray
    requests: np.ndarray
    allocations: np.ndarray
    seen_by: np.ndarray  # per output, the last channel whose search saw it
    path: np.ndarray  # the recursion of Algorithm 3 as a stack: its channels,
    next_edge: np.ndarray  # and where each has got to


def published(batch: Batch, maximum: np.ndarray, w_rule: bool) -> np.ndarray:
    """Improve `maximum`, a maximum matching of the batch, which is left unchanged."""
    return _improve_batch(batch.offsets, *batch.rows, batch.session, batch.outputs, batch.sessions, maximum, w_rule)


@step
def _improves(state: State, taker: int, donor: int, w_rule: bool) -> bool:
    lead = state.allocations[donor] - state.allocations[taker]
    return lead >= 1 and state.requests[taker] > state.requests[donor] if w_rule else lead >= 2


@step
def _priority(state: State, first_channel: np.ndarray, owner: int, w_rule: bool) -> tuple[int, int, int]:
    """Lowest allocation first, and under the W-improving rule then highest discrepancy."""
    return state.allocations[owner], -state.requests[owner] if w_rule else 0, first_channel[owner]


@step
def _augment(rows: Rows, state: State, source: int, w_rule: bool) -> Index:
    """Algorithm 3. Returns the channel that lost its output, or NONE."""
    depth = 0
    state.path[0], state.next_edge[0] = source, rows.start[source]
    while depth >= 0:
        channel, edge = state.path[depth], state.next_edge[depth]
        if edge == rows.stop[channel]:
            depth -= 1
            continue
        state.next_edge[depth] += 1
        output = rows.reach[edge]
        if state.seen_by[output] == source:
            continue
        state.seen_by[output] = source
        holder = state.holder[output]
        if _improves(state, state.session[source], state.session[holder], w_rule):
            state.match[holder] = NONE
            for level in range(depth, -1, -1):
                mover = state.path[level]
                state.holder[output] = mover
                state.match[mover], output = output, state.match[mover]
            return holder
        depth += 1
        state.path[depth], state.next_edge[depth] = holder, rows.start[holder]
    return NONE


@kernel
def _improve(rows: Rows, session: np.ndarray, match: np.ndarray, outputs: int, sessions: int, w_rule: bool) -> None:
    """Algorithm 2, on one instance."""
    channels = len(match)
    requests, allocations = np.zeros(sessions, np.int64), np.zeros(sessions, np.int64)
    state = State(
        session, match, np.full(outputs, NONE, Index), requests, allocations,
        np.full(outputs, NONE, Index), np.empty(channels, Index), np.empty(channels, Index),
    )  # fmt: skip
    head, following = np.full(sessions, NONE, Index), np.empty(channels, Index)
    first_channel, extracted = np.zeros(sessions, np.int64), np.zeros(channels, np.bool_)
    for channel in range(channels - 1, -1, -1):
        owner = session[channel]
        requests[owner] += 1
        first_channel[owner] = channel
        if match[channel] == NONE:
            following[channel], head[owner] = head[owner], channel
        else:
            allocations[owner] += 1
            state.holder[match[channel]] = channel

    # No closure or comprehension here: when Numba inlines one, it drops the writes made through `state`.
    heap = [(0, 0, 0)]
    heap.pop()
    for owner in range(sessions):
        if requests[owner] > 0:
            heapq.heappush(heap, _priority(state, first_channel, owner, w_rule))
    while heap:
        allocation, _, first = heapq.heappop(heap)
        taker = session[first]
        if allocation != allocations[taker]:  # The session has since been queued under its new allocation.
            continue
        while head[taker] != NONE:
            source = head[taker]
            head[taker], extracted[source] = following[source], True
            displaced = _augment(rows, state, source, w_rule)
            if displaced == NONE:
                continue
            donor = session[displaced]
            allocations[taker] += 1
            allocations[donor] -= 1
            if not extracted[displaced]:  # The paper searches from no channel twice.
                following[displaced], head[donor] = head[donor], displaced
            heapq.heappush(heap, _priority(state, first_channel, donor, w_rule))
            heapq.heappush(heap, _priority(state, first_channel, taker, w_rule))
            break


@kernel
def _improve_batch(
    offsets: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    reach: np.ndarray,
    session: np.ndarray,
    outputs: int,
    sessions: int,
    maximum: np.ndarray,
    w_rule: bool,
) -> np.ndarray:
    matches = maximum.copy()
    for instance in range(len(offsets) - 1):
        channels = slice(offsets[instance], offsets[instance + 1])
        rows = Rows(start[channels], stop[channels], reach)
        _improve(rows, session[channels], matches[channels], outputs, sessions, w_rule)
    return matches
