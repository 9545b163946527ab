"""Exact LEX and W-LEX by water-filling.

The allocations that matchings can give form an integral polymatroid, so a greedy method is exact: sessions
take turns to claim one more output, and one that cannot is final. Going round in any fixed order gives LEX,
and going round by requests, largest first, gives W-LEX. Sessions that rank alike are served in whatever
order is cheapest, starting from that of their first channels, so that a label never decides a tie. Under unequal
weights or head starts the rounds are those of `rounds.py`, and their sessions are served strictly in order. Under
priorities and guarantees, the claims are listed first, and those of one rank make a round.

The claims are made against a maximum matching. An output that its session holds but has not yet claimed is
*spare*: it counts as free. A session whose turn comes claims one of its own spare outputs, or else searches
for another session's, in two tiers:

- A *direct* search follows alternating paths from one blocked channel. Spare outputs only get fewer, so if
  it fails, its outputs are *closed* to direct searches for good and the channel is *stuck*.
- A *relay* search starts when the session has only stuck channels. It crosses closed outputs to the sessions
  that hold them, and each of those may give that output up and seek another with its own blocked channels.
  When these searches grow long, sessions that rank alike search together, in disjoint trees, so that the last
  spare outputs do not cost a sweep of the graph each. If all fail, all that they reached is final.

Failed searches cost O(edges) in total, and each of the at most `channels` others O(edges). Most are short,
since every output of a richer session is a target.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Batch, Rows
from lexbatch.kernels.rounds import (
    NEW_LEX_RANK,
    NEW_WLEX_RANK,
    Claims,
    Rounds,
    end_round,
    line_up,
    list_claims,
    next_round,
    terms_of,
    tiers_of,
)
from lexbatch.launch.routine import (
    Arrays,
    PerChannel,
    PerOutput,
    PerSession,
    Routine,
    Single,
    Size,
    head_starts_of,
    instance_of,
)

# Marks count searches upward, so that no array is ever cleared between them. These two outrank any search.
_CLOSED = _FINAL = NONE
_SEEKING, _SERVED = NONE, Index(0)  # what `entered_by` holds for the takers of a relay round
PerEntry = Annotated[np.ndarray, Size(channels=2, sessions=1)]


class Searches(NamedTuple):
    holder: PerOutput  # its last entry takes the blocked channels, and is never read
    came_from: PerOutput
    direct_mark: PerOutput
    relay_mark: PerOutput
    next_untried: PerChannel
    next_stuck: PerChannel  # NONE while the channel is in no ring
    direct_queue: PerChannel  # Before the first search, `_prepare` shares it to list the blocked channels.
    spare: PerSession
    first_untried: PerSession  # a stack of blocked channels that no direct search has failed on
    last_stuck: PerSession  # a ring of stuck channels, which turns so that searches start in new places
    stuck_count: PerSession
    stuck_left: PerSession  # how many of the ring this relay search has yet to try
    session_mark: PerSession
    entered_by: PerSession  # the output by which this relay search came to the session
    takers: PerSession
    relay_queue: PerEntry  # channels, and sessions offset by the number of channels
    relay_root: PerEntry  # the taker whose tree each entry of the queue belongs to
    searches: Single
    unclaimed: Single  # the sum of `spare`


class FillingScratch(NamedTuple):
    searches: Searches
    rounds: Rounds


class ClaimingScratch(NamedTuple):
    searches: Searches
    claims: Claims


class Graph(NamedTuple):
    rows: Rows
    session: np.ndarray
    match: np.ndarray


def water_fill(batch: Batch, maximum: np.ndarray, by_requests: bool) -> np.ndarray:
    """Rebalance `maximum`, a maximum matching of the batch, which is left unchanged."""
    matches = maximum.copy()
    if batch.seniority is None:
        _fill(batch, by_requests, *tiers_of(batch), head_starts_of(batch), matches)
    else:
        _fill_claims(batch, NEW_WLEX_RANK if by_requests else NEW_LEX_RANK, *terms_of(batch), matches)
    return matches


@step
def _next_search(work: Searches) -> Index:
    work.searches[0] += 1
    return work.searches[0]


@step
def _set_stuck(graph: Graph, work: Searches, channel: int) -> None:
    if work.next_stuck[channel] != NONE:
        return
    owner = graph.session[channel]
    if work.stuck_count[owner] == 0:
        work.next_stuck[channel] = work.last_stuck[owner] = channel
    else:
        last = work.last_stuck[owner]
        work.next_stuck[channel], work.next_stuck[last] = work.next_stuck[last], channel
    work.stuck_count[owner] += 1


@step
def _turn_ring(graph: Graph, work: Searches, session: int) -> Index:
    """The session's next stuck channel, or NONE after dropping one that has since been matched."""
    last = work.last_stuck[session]
    channel = work.next_stuck[last]
    if graph.match[channel] == NONE:
        work.last_stuck[session] = channel
        return channel
    work.next_stuck[last] = work.next_stuck[channel]
    work.next_stuck[channel] = NONE
    work.stuck_count[session] -= 1
    return NONE


@step
def hand_over(graph: Graph, work: Any, output: int) -> Index:
    """Block an output's holder and flip the path that came to it. Returns the channel that was blocked before."""
    graph.match[work.holder[output]] = NONE
    mover = NONE
    while output != NONE:
        mover = work.came_from[output]
        work.holder[output] = mover
        graph.match[mover], output = output, graph.match[mover]
    return mover


@step
def _take_spare(graph: Graph, work: Searches, holder: int) -> None:
    donor = graph.session[holder]
    work.spare[donor] -= 1
    work.unclaimed[0] -= 1
    work.next_untried[holder], work.first_untried[donor] = work.first_untried[donor], holder
    hand_over(graph, work, graph.match[holder])


@step
def _search_direct(graph: Graph, work: Searches, blocked: int) -> bool:
    """Match a blocked channel at the cost of a spare output, or close all that it reaches."""
    rows, queue, mark = graph.rows, work.direct_queue, _next_search(work)
    queue[0], head, tail = blocked, 0, 1
    while head < tail:
        channel = queue[Index(head)]
        head += 1
        for edge in range(rows.start[channel], rows.stop[channel]):
            output = rows.reach[Index(edge)]
            if work.direct_mark[output] >= mark:
                continue
            work.direct_mark[output], work.came_from[output] = mark, channel
            holder = work.holder[output]
            if work.spare[graph.session[holder]] > 0:
                _take_spare(graph, work, holder)
                return True
            queue[Index(tail)] = holder
            tail += 1
    for index in range(1, tail):
        work.direct_mark[graph.match[queue[Index(index)]]] = _CLOSED
    return False


@step
def _grow_directly(graph: Graph, work: Searches, session: int) -> bool:
    while work.first_untried[session] != NONE:
        channel = work.first_untried[session]
        work.first_untried[session] = work.next_untried[channel]
        if _search_direct(graph, work, channel):
            return True
        _set_stuck(graph, work, channel)
    return False


@step
def _pass_back(graph: Graph, work: Searches, giver: int, taker: int) -> None:
    """Hand the output that `giver` has gained from session to session, back to the search's start."""
    while giver != taker:
        output = work.entered_by[giver]
        _set_stuck(graph, work, work.holder[output])
        giver = graph.session[hand_over(graph, work, output)]


@step
def _relay_round(graph: Graph, work: Searches, first: int, stop: int) -> int:
    """Grow a tree from each of takers[first:stop] at once, each until it finds an output. Returns the number of steps.

    A session in the queue stands for its next stuck channel, so a large one delays no other.
    """
    rows, queue, roots, mark = graph.rows, work.relay_queue, work.relay_root, _next_search(work)
    channels, head, tail, grew = len(graph.match), 0, 0, False
    for index in range(first, stop):
        taker = work.takers[Index(index)]
        work.session_mark[taker], work.stuck_left[taker] = mark, work.stuck_count[taker]
        work.entered_by[taker] = _SEEKING
        queue[Index(tail)], roots[Index(tail)] = channels + taker, taker
        tail += 1
    while head < tail and work.unclaimed[0] > 0:
        channel, taker = queue[Index(head)], roots[Index(head)]
        head += 1
        if work.entered_by[taker] != _SEEKING:
            continue
        if channel >= channels:
            session = Index(channel - channels)
            if work.stuck_left[session] == 0:
                continue
            work.stuck_left[session] -= 1
            queue[Index(tail)], roots[Index(tail)] = channel, taker
            tail += 1
            channel = _turn_ring(graph, work, session)
            if channel == NONE:
                continue
        for edge in range(rows.start[channel], rows.stop[channel]):
            output = rows.reach[Index(edge)]
            if work.relay_mark[output] >= mark:
                continue
            work.relay_mark[output], work.came_from[output] = mark, channel
            holder = work.holder[output]
            queue[Index(tail)], roots[Index(tail)] = holder, taker
            tail += 1
            session = graph.session[holder]
            if work.session_mark[session] >= mark:
                continue
            work.session_mark[session], work.entered_by[session] = mark, output
            if _grow_directly(graph, work, session):
                _pass_back(graph, work, session, taker)
                work.entered_by[taker], grew = _SERVED, True
                break
            work.stuck_left[session] = work.stuck_count[session]
            queue[Index(tail)], roots[Index(tail)] = channels + session, taker
            tail += 1
    if not grew:
        for index in range(tail):
            reached = queue[index]
            if reached >= channels:
                work.session_mark[Index(reached - channels)] = _FINAL
            else:
                work.relay_mark[graph.match[reached]] = _FINAL
    return tail


@step
def _relay(graph: Graph, work: Searches, seeking: int) -> None:
    """Claim an output for each of the first `seeking` takers, or mark it final. They rank alike: any order will do."""
    together = False
    while seeking > 0:
        first, stop = 0 if together else seeking - 1, seeking
        seeking = first
        if not together and work.stuck_count[work.takers[Index(first)]] == 0:
            work.session_mark[work.takers[Index(first)]] = _FINAL
            continue
        # Trees get in each other's way, which pays only once searching alone would cost more than one sweep.
        together |= _relay_round(graph, work, first, stop) * stop > len(graph.match)
        for index in range(first, stop):
            taker = work.takers[Index(seeking)] = work.takers[Index(index)]
            seeking += (work.entered_by[taker] == _SEEKING) & (work.session_mark[taker] != _FINAL)


@step
def _prepare(graph: Graph, work: Searches, rounds: Rounds, outputs: int, sessions: int) -> int:
    """Reset the workspace and list in `order` the sessions that have channels. Returns their number."""
    work.searches[0] = 0
    for output in range(outputs):
        work.direct_mark[output] = work.relay_mark[output] = 0
    for channel in range(len(graph.match)):
        work.next_stuck[channel] = NONE
    for session in range(sessions):
        rounds.requests[session] = work.spare[session] = work.stuck_count[session] = work.session_mark[session] = 0
        work.first_untried[session] = NONE
    present = blocked = 0
    for channel in range(len(graph.match)):
        session, output = graph.session[channel], graph.match[channel]
        requests = rounds.requests[session]
        rounds.requests[session] = requests + 1
        # Writing first and counting after spares branches that could not be predicted.
        rounds.order[Index(present)], work.direct_queue[Index(blocked)] = session, channel
        present += requests == 0
        blocked += output == NONE
        work.holder[min(output, Index(outputs))] = channel
    for index in range(blocked):
        channel = work.direct_queue[index]
        session = graph.session[channel]
        work.next_untried[channel], work.first_untried[session] = work.first_untried[session], channel
        work.spare[session] += 1
    for session in range(sessions):
        work.spare[session] = rounds.requests[session] - work.spare[session]
    work.unclaimed[0] = len(graph.match) - blocked
    return present


@step
def _take_turns(
    graph: Graph,
    work: Searches,
    order: np.ndarray,
    requests: np.ndarray,
    first: int,
    stop: int,
    by_requests: bool,
    strictly: bool,
) -> None:
    """One round of order[first:stop]. Relay searches wait until the sessions that rank alike have had their turns."""
    seeking = 0
    for position in range(first, stop):
        session = order[Index(position)]
        if work.spare[session] > 0:
            work.spare[session] -= 1
            work.unclaimed[0] -= 1
        elif work.unclaimed[0] == 0:
            return
        elif work.session_mark[session] != _FINAL and not _grow_directly(graph, work, session):
            work.takers[Index(seeking)] = session
            seeking += 1
        if seeking > 0 and (
            strictly
            or position + 1 == stop
            or (by_requests and requests[order[Index(position + 1)]] != requests[session])
        ):
            _relay(graph, work, seeking)
            seeking = 0


@step
def _go_round(graph: Graph, work: Searches, rounds: Rounds, tiers: int, by_requests: bool, periods: np.ndarray) -> None:
    order, strictly = rounds.order, tiers > 1
    while tiers > 0 and work.unclaimed[0] > 0:
        first, stop = next_round(rounds)
        kept, quiet = first, NONE
        for position in range(first, stop):
            session = order[Index(kept)] = order[Index(position)]
            growing = work.session_mark[session] != _FINAL
            kept += growing
            quiet = min(quiet, Index(work.spare[session] | Index(Signed(growing) - 1)))
        if tiers == 1 and quiet > 0:
            # Rounds in which every session claims an output of its own are all taken at once.
            for position in range(first, kept):
                work.spare[order[Index(position)]] -= quiet
            work.unclaimed[0] -= quiet * (kept - first)
        _take_turns(graph, work, order, rounds.requests, first, kept, by_requests, strictly)
        tiers = end_round(rounds, tiers, kept, periods)


@Routine
def _fill(
    number: int,
    batch: Arrays,
    work: FillingScratch,
    by_requests: bool,
    tier_of: np.ndarray,
    periods: np.ndarray,
    head_starts: np.ndarray,
    matches: np.ndarray,
) -> None:
    first, stop, rows = instance_of(batch, number)
    graph = Graph(rows, batch.session[first:stop], matches[first:stop])
    present = _prepare(graph, work.searches, work.rounds, batch.outputs, batch.sessions)
    tiers = line_up(work.rounds, present, by_requests, tier_of, periods, head_starts[number])
    _go_round(graph, work.searches, work.rounds, tiers, by_requests, periods)


@Routine
def _fill_claims(
    number: int,
    batch: Arrays,
    work: ClaimingScratch,
    new_rank: int,
    tier_of: np.ndarray,
    periods: np.ndarray,
    head_starts: np.ndarray,
    seniority: np.ndarray,
    guaranteed: np.ndarray,
    matches: np.ndarray,
) -> None:
    first, stop, rows = instance_of(batch, number)
    graph, claims, begin = Graph(rows, batch.session[first:stop], matches[first:stop]), work.claims, 0
    _prepare(graph, work.searches, claims.rounds, batch.outputs, batch.sessions)
    list_claims(
        claims, graph.session, batch.sessions, tier_of, periods, head_starts[number], seniority, guaranteed[number]
    )
    for end in range(1, len(graph.match) + 1):
        if claims.begins[Index(end)] >= new_rank and work.searches.unclaimed[0] > 0:
            _take_turns(graph, work.searches, claims.session, claims.rounds.requests, begin, end, False, False)
            begin = end


fill_on_host = _fill.on_host  # for another kernel to call
