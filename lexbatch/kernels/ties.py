"""Which allocations the W-LEX matchings of an instance can have, worked out from one of them.

Session s *reaches* what alternating paths from its blocked channels come to, going on from the blocked channels of
every session that they meet. It can take an output from any session t that it reaches. The result is again W-LEX
exactly when the two only change places: they have the same weight and requests, and x[t] = x[s] + 1. Such sessions
form a *tie*. All W-LEX matchings give each member of a tie one of its two allocations, give the larger to the same
number of members, and agree on every other session.

The sessions of one weight search in the order of their next claims: least x first, then most requests. What an
earlier one has reached holds no partner for a later one, or the earlier one could take that partner's output and
the matching would not be W-LEX. So each weight costs at most one pass over the edges, and weights are only ever
compared for equality.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, step
from lexbatch.graph import Batch, Rows
from lexbatch.kernels.rounds import tiers_of
from lexbatch.launch.routine import Arrays, PerChannel, PerOutput, PerSession, Routine, Size, instance_of


class Ties(NamedTuple):
    """Instances by sessions, or one instance's row of each."""

    requests: np.ndarray
    allocations: np.ndarray
    leader: np.ndarray  # a session with the smaller allocation of this session's tie, which names the tie; or NONE


class Search(NamedTuple):
    holder: PerOutput
    output_mark: PerOutput  # which weight's searches last reached it, named by that weight's end in `order`
    session_mark: PerSession
    first_blocked: PerSession  # the head of a list
    next_blocked: PerChannel
    queue: Annotated[np.ndarray, Size(outputs=1, channels=1)]  # of channels
    met: PerSession  # a list: the sessions that the present search has come to
    most_allocated: PerChannel  # by number of requests, among the sessions of one weight


def find_ties(batch: Batch, wlex: np.ndarray) -> Ties:
    """The ties of `wlex`, a W-LEX matching of the batch."""
    tier, shape = tiers_of(batch)[0], (len(batch), batch.sessions)
    tier = tier if len(tier) else np.zeros(batch.sessions, Index)
    cell = np.repeat(np.arange(len(batch)) * batch.sessions, np.diff(batch.offsets)) + batch.session
    counts = np.bincount(2 * cell + (wlex != NONE), minlength=2 * shape[0] * shape[1]).reshape(*shape, 2)
    ties = Ties(counts[..., 0] + counts[..., 1], counts[..., 1].copy(), np.full(shape, NONE, Index))
    order = np.lexsort((-ties.requests, ties.allocations, np.broadcast_to(tier, shape)))
    _survey(batch, batch.complete, wlex, tier, np.ascontiguousarray(order), *ties)
    return ties


@step
def _search(rows: Rows, session: np.ndarray, complete: bool, work: Search, source: int, mark: int) -> int:
    """List in `met` the source and the sessions that it reaches, but for those marked before. Returns their number."""
    work.session_mark[source], work.met[0] = mark, source
    head = tail = entered = 0
    met = 1
    while entered < met:
        channel = work.first_blocked[work.met[Index(entered)]]
        entered += 1
        while channel != NONE:
            work.queue[Index(tail)], channel = channel, work.next_blocked[channel]
            tail += 1
        # Under full conversion, the first channel has reached all that there is.
        while head < tail and not (complete and work.output_mark[0] == mark):
            channel = work.queue[Index(head)]
            head += 1
            for edge in range(rows.start[channel], rows.stop[channel]):
                output = rows.reach[Index(edge)]
                if work.output_mark[output] != mark:
                    holder = work.holder[output]
                    work.output_mark[output], work.queue[Index(tail)] = mark, holder
                    tail += 1
                    work.met[Index(met)] = session[holder]
                    met += work.session_mark[session[holder]] != mark
                    work.session_mark[session[holder]] = mark
    return met


@Routine
def _survey(
    number: int,
    batch: Arrays,
    work: Search,
    complete: bool,
    wlex: np.ndarray,
    tier: np.ndarray,
    orders: np.ndarray,
    all_requests: np.ndarray,
    all_allocations: np.ndarray,
    leaders: np.ndarray,
) -> None:
    begin, end, rows = instance_of(batch, number)
    session, match = batch.session[begin:end], wlex[begin:end]
    order, requests, allocations = orders[number], all_requests[number], all_allocations[number]
    for output in range(batch.outputs + 1):
        work.output_mark[output] = work.holder[output] = 0
    for owner in range(batch.sessions):
        work.session_mark[owner], work.first_blocked[owner] = 0, NONE
    for channel in range(len(match)):
        if match[channel] == NONE:
            owner = session[channel]
            work.next_blocked[channel], work.first_blocked[owner] = work.first_blocked[owner], channel
        else:
            work.holder[match[channel]] = channel
    first = 0
    for stop in range(1, len(order) + 1):
        leader = order[first]
        work.most_allocated[requests[order[stop - 1]]] = allocations[order[stop - 1]]
        if stop < len(order) and tier[order[stop]] == tier[leader]:
            continue
        for position in range(first, stop):
            source = order[position]
            asked, granted = requests[source], allocations[source]
            if asked != requests[leader] or granted != allocations[leader]:
                leader = source
            if work.most_allocated[asked] == granted or work.session_mark[source] == stop:
                continue
            for place in range(_search(rows, session, complete, work, source, stop)):
                other = work.met[place]
                if tier[other] == tier[source] and requests[other] == asked and 0 <= allocations[other] - granted <= 1:
                    leaders[number, other] = leader
        first = stop
