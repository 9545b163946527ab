"""Share each ISP's outputs fairly among its sessions, and leave every ISP as many as it has.

This is water-filling for one ISP at a time. Its sessions go through their claims, rank by rank, and an output that one
of them holds but has not claimed is *spare*. A session that has none searches for one, along alternating paths and
through the sessions of any ISP, so that only the taker's and the giver's allocations change.

One ISP's exchanges can open paths for another, so the ISPs take turns until none can improve. Each exchange replaces
a claim by one of an earlier rank, so that ends. In a turn, the failed searches take O(edges) together, and so does each
of the others. A complete graph needs no search.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Batch
from lexbatch.kernels.rounds import NEW_LEX_RANK, NEW_WLEX_RANK, Claims, list_claims, tiers_of
from lexbatch.kernels.water_filling import Graph, hand_over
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

PerNode = Annotated[np.ndarray, Size(outputs=1, sessions=1)]  # the outputs, and then the sessions


class WithinScratch(NamedTuple):
    claims: Claims  # The bands are the ISPs. Outside its ISP's turn, a session has made all of its claims.
    granted: PerSession
    holder: PerOutput
    first_channel: PerSession
    next_channel: PerChannel  # of the same session
    mark: PerNode  # the turn in which a search that failed, or the present one, came to the node
    came_from: PerNode  # for an output, a channel that reaches it; for a session, an output that it holds
    queue: PerNode
    cursor: Single  # In a complete graph, no output before this one is spare.


def share_within_isps(batch: Batch, matches: np.ndarray, by_requests: bool) -> np.ndarray:
    """Rebalance `matches`, a maximum matching, in place. Returns it."""
    if batch.isp is not None:
        new_rank = NEW_WLEX_RANK if by_requests else NEW_LEX_RANK
        _share(batch, batch.complete, new_rank, *tiers_of(batch), head_starts_of(batch), batch.isp, matches)
    return matches


@step
def _search(graph: Graph, work: WithinScratch, outputs: int, taker: int, turn: int) -> tuple[int, int]:
    """Returns a session with a spare output that the taker reaches, or the taker itself; and the queue's length."""
    work.mark[outputs + taker], work.queue[0], head, tail = turn, outputs + taker, 0, 1
    while head < tail:
        node = Signed(work.queue[Index(head)])
        head += 1
        channel = work.holder[Index(node)] if node < outputs else work.first_channel[Index(node - outputs)]
        while channel != NONE:
            start = graph.rows.start[channel]
            for edge in range(
                start, graph.rows.stop[channel] if node < outputs or graph.match[channel] == NONE else start
            ):
                output = graph.rows.reach[Index(edge)]
                if work.mark[output] == turn:
                    continue
                work.mark[output], work.came_from[output], work.queue[Index(tail)] = turn, channel, output
                tail += 1
                owner = graph.session[work.holder[output]]
                entered = Index(outputs + owner)
                if work.mark[entered] != turn:
                    work.mark[entered], work.came_from[entered], work.queue[Index(tail)] = turn, output, entered
                    tail += 1
                    if work.granted[owner] > work.claims.made[owner]:
                        return Signed(owner), tail
            channel = NONE if node < outputs else work.next_channel[channel]
    return taker, tail


@step
def _take_directly(graph: Graph, work: WithinScratch, taker: int) -> int:
    """In a complete graph, take the next spare output. Returns its giver.

    No search will need the taker's list of channels, so the served ones can be dropped from it.
    """
    while graph.match[work.first_channel[taker]] != NONE:
        work.first_channel[taker] = work.next_channel[work.first_channel[taker]]
    while True:
        output = work.cursor[0]
        giver, work.cursor[0] = graph.session[work.holder[output]], output + 1
        if work.granted[giver] > work.claims.made[giver]:
            work.came_from[output] = work.first_channel[taker]
            hand_over(graph, work, output)
            return Signed(giver)


@step
def _take_spare(graph: Graph, work: WithinScratch, outputs: int, taker: int, turn: int) -> int:
    """Returns the giver, or the taker itself if there is none."""
    if work.mark[outputs + taker] == turn:
        return taker
    giver, reached = _search(graph, work, outputs, taker, turn)
    relay = giver
    while relay != taker:
        relay = Signed(graph.session[hand_over(graph, work, work.came_from[outputs + relay])])
    for entry in range(0 if giver == taker else reached):
        work.mark[work.queue[entry]] = 0
    return giver


@step
def _take_turn(
    graph: Graph, work: WithinScratch, outputs: int, complete: bool, first: int, stop: int, new_rank: int, turn: int
) -> int:
    """Go through one ISP's claims, from `first` to `stop`. Returns the number of exchanges."""
    owners, made, spare, exchanges = work.claims.session, work.claims.made, 0, 0
    for claim in range(first, stop):
        owner = owners[Index(claim)]
        spare += Signed(work.granted[owner]) * (made[owner] > 0)
        made[owner] = 0
    rank_begins, work.cursor[0] = first, 0
    for claim in range(first, stop):
        owner = owners[Index(claim)]
        made[owner] += 1
        spare -= made[owner] <= work.granted[owner]
        if spare > 0 and work.claims.begins[Index(claim + 1)] >= new_rank:
            for tied in range(rank_begins, claim + 1):
                taker = Signed(owners[Index(tied)])
                if spare == 0 or made[taker] <= work.granted[taker]:
                    continue
                giver = (
                    _take_directly(graph, work, taker) if complete else _take_spare(graph, work, outputs, taker, turn)
                )
                if giver != taker:
                    work.granted[giver] -= 1
                    work.granted[taker] += 1
                    spare, exchanges = spare - 1, exchanges + 1
            rank_begins = claim + 1
    return exchanges


@Routine
def _share(
    number: int,
    batch: Arrays,
    work: WithinScratch,
    complete: bool,
    new_rank: int,
    tier_of: np.ndarray,
    periods: np.ndarray,
    head_starts: np.ndarray,
    isp: np.ndarray,
    matches: np.ndarray,
) -> None:
    first, stop, rows = instance_of(batch, number)
    graph, claims, isps = Graph(rows, batch.session[first:stop], matches[first:stop]), work.claims, 0
    list_claims(claims, graph.session, batch.sessions, tier_of, periods, head_starts[number], isp, isp[:0])
    for node in range(batch.outputs + batch.sessions):
        work.mark[node] = 0
    for owner in range(batch.sessions):
        work.granted[owner], work.first_channel[owner], isps = 0, NONE, max(isps, Signed(isp[owner]) + 1)
    for channel in range(len(graph.match)):
        owner, output = graph.session[channel], graph.match[channel]
        work.next_channel[channel], work.first_channel[owner] = work.first_channel[owner], channel
        work.granted[owner] += output != NONE
        work.holder[min(output, Index(batch.outputs))] = channel
    turn = settled = present = 0
    while settled < isps:
        turn += 1
        begin, end = Signed(claims.band_stop[present - 1]) if present else 0, Signed(claims.band_stop[present])
        exchanges = _take_turn(graph, work, batch.outputs, complete, begin, end, new_rank, turn)
        settled, present = 1 if exchanges else settled + 1, present + 1 if present + 1 < isps else 0
