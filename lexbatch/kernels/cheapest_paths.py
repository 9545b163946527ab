"""Change a matching along the paths that convert the fewest channels, by the Hungarian method.

A path is made of these steps. The cost of each is the change in the number of converted channels.

- From a blocked channel, or from its session, to an output that it reaches.
- From an output to another that its holder reaches, or to the holder's session, which blocks that channel.
- From a free output to the *exit*, and from there to any output that is held: one is taken, and the other given up.

A channel that reaches all of its port goes to other wavelengths through the port's *hub*, so that no row is walked.

Each node has a price, and the invariant is that no step lowers the price by more than it costs. The matching then has
the fewest conversions for its allocations. A step that lowers the price by exactly its cost is *tight*, and a path of
tight steps is a cheapest one. Searches follow only those. When they fail, all that they reached is priced up.

The failed searches at one cost take O(edges) together, and each successful one O(edges). Most are far shorter: a
session, a hub or the exit takes one step at each of its turns in the queue, and goes on where the last search left off.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Rows
from lexbatch.launch.routine import Arrays, PerChannel, PerOutput, Size, instance_of

OUT_OF_REACH = 1 << 60  # a price that no search comes to
_NOT_FOUND = -1

# The nodes are the outputs, the sessions, a hub for each port, the exit, and the channels. There are no more ports than
# outputs. Sessions, hubs and the exit are *junctions*, and are numbered from the first session.
PerNode = Annotated[np.ndarray, Size(outputs=2, sessions=1, channels=1, extra=2)]
PerJunction = Annotated[np.ndarray, Size(outputs=1, sessions=1, extra=2)]


class Network(NamedTuple):
    rows: Rows
    session: np.ndarray
    wavelength: np.ndarray
    match: np.ndarray
    outputs: int
    width: int  # of a port
    first_hub: int
    exit: int


class Paths(NamedTuple):
    price: Annotated[np.ndarray, Size(outputs=2, sessions=1, channels=1, extra=2, dtype=np.int64)]
    reached: PerNode
    came_from: PerNode
    mover: PerNode  # the channel that moves in the step to this node, or NONE
    # The nodes of the failed searches, then those of the present one. A junction rejoins it after each node it adds.
    queue: Annotated[np.ndarray, Size(outputs=4, sessions=2, channels=2, extra=4)]
    least_slack: Annotated[np.ndarray, Size(dtype=np.int64)]  # by how little a step out of the queue was not tight
    holder: PerOutput
    members: PerChannel  # the channels, session by session
    first: PerJunction  # A junction leads to the outputs, or for a session the members, from `first` to `stop`.
    stop: PerJunction
    turn: PerJunction  # the one that it tries next
    untried: PerJunction
    spare: Annotated[np.ndarray, Size(sessions=1, dtype=np.int64)]  # how many outputs the session may have to give up
    takers: PerChannel  # a list of the nodes from which paths are wanted


@step
def network_of(batch: Arrays, number: int, ports: int, wavelength: np.ndarray, matches: np.ndarray) -> Network:
    begin, end, rows = instance_of(batch, number)
    outputs, first_hub = batch.outputs, batch.outputs + batch.sessions
    session, match = batch.session[begin:end], matches[begin:end]
    return Network(rows, session, wavelength[begin:end], match, outputs, outputs // ports, first_hub, first_hub + ports)


@step
def prepare(network: Network, work: Paths) -> None:
    """Make the scratch ready for searches among the outputs, with every price 0 and every output free."""
    for node in range(network.exit + 1 + len(network.match)):
        work.price[node] = work.reached[node] = 0
    for output in range(network.outputs):
        work.holder[output] = NONE
    for node in range(network.first_hub, network.exit + 1):
        junction, first = node - network.outputs, (node - network.first_hub) * network.width
        work.first[junction] = work.turn[junction] = 0 if node == network.exit else first
        work.stop[junction] = min(first + network.width, network.outputs)


@step
def list_members(network: Network, work: Paths, requests: np.ndarray) -> None:
    """Make the scratch ready for searches through the sessions too."""
    listed = 0
    for owner in range(network.first_hub - network.outputs):
        work.first[owner] = work.stop[owner] = work.turn[owner] = listed
        listed += Signed(requests[owner])
    for channel in range(len(network.match)):
        owner = network.session[channel]
        work.members[work.stop[owner]] = channel
        work.stop[owner] += 1


@step
def _offer(work: Paths, node: int, tight_price: int, origin: int, mover: int, tail: int) -> int:
    """Queue a node if the step to it is tight. Returns the queue's new end."""
    if work.reached[Index(node)]:
        return tail
    slack = work.price[Index(node)] - tight_price
    if slack > 0:
        work.least_slack[0] = min(work.least_slack[0], slack)
        return tail
    work.reached[Index(node)], work.came_from[Index(node)], work.mover[Index(node)] = 1, origin, mover
    work.queue[Index(tail)] = node
    return tail + 1


@step
def _offer_row(network: Network, work: Paths, channel: int, pays: int, origin: int, tail: int) -> int:
    """Offer the outputs of a channel. Its price and its conversion, if any, come to `pays` where it is now."""
    rows, home = network.rows, Signed(network.wavelength[channel])
    first, stop = Signed(rows.start[channel]), Signed(rows.stop[channel])
    if stop - first == network.width:
        tail = _offer(work, home, pays, origin, channel, tail)
        return _offer(work, network.first_hub + home // network.width, pays - 1, origin, channel, tail)
    for edge in range(first, stop):
        output = Signed(rows.reach[Index(edge)])
        tail = _offer(work, output, pays - (output != home), origin, channel, tail)
    return tail


@step
def _take_turn(network: Network, work: Paths, node: int, tail: int) -> int:
    """Try a junction's next steps until one is tight, and then queue it again."""
    junction, price, before = Index(node - network.outputs), work.price[Index(node)], tail
    turn, untried = Signed(work.turn[junction]), Signed(work.untried[junction])
    while untried > 0 and tail == before:
        if node < network.first_hub:
            channel = work.members[Index(turn)]
            if network.match[channel] == NONE:
                tail = _offer_row(network, work, channel, price, node, tail)
        elif node < network.exit or work.holder[Index(turn)] != NONE:
            tail = _offer(work, turn, price, node, work.mover[Index(node)], tail)
        turn = turn + 1 if turn + 1 < Signed(work.stop[junction]) else Signed(work.first[junction])
        untried -= 1
    work.turn[junction], work.untried[junction], work.queue[Index(tail)] = turn, untried, node
    return tail + (untried > 0)


@step
def _search(network: Network, work: Paths, goal: int, head: int, tail: int) -> tuple[int, int]:
    """Work through the queue until it comes to a path's end. Returns that node, and the queue's new end."""
    to_free_output = work.queue[Index(head)] > network.exit
    while head < tail:
        node = Signed(work.queue[Index(head)])
        head += 1
        pays = work.price[Index(node)]
        if node < network.outputs:
            channel = work.holder[Index(node)]
            if channel == NONE:
                if to_free_output:
                    return node, tail
                tail = _offer(work, network.exit, pays, node, NONE, tail)
                continue
            pays += node != network.wavelength[channel]
            tail = _offer(work, network.outputs + Signed(network.session[channel]), pays, node, channel, tail)
        elif node > network.exit:
            channel = Index(node - network.exit - 1)
        else:
            junction = Index(node - network.outputs)
            if node < network.first_hub and work.spare[junction] > 0:
                if pays == goal:
                    return node, tail
                work.least_slack[0] = min(work.least_slack[0], goal - pays)
            if work.reached[Index(node)] == 1:  # This is its first turn.
                work.reached[Index(node)], work.untried[junction] = 2, work.stop[junction] - work.first[junction]
            tail = _take_turn(network, work, node, tail)
            continue
        tail = _offer_row(network, work, channel, pays, node, tail)
    return Signed(_NOT_FOUND), tail


@step
def _flip(network: Network, work: Paths, taker: int, end: int) -> None:
    """Make the moves of the path that a search has found."""
    if end >= network.outputs:
        work.spare[end - network.outputs] -= 1
        work.spare[taker - network.outputs] += 1
    node = end
    while node != taker:
        mover = work.mover[node]
        if node < network.outputs:
            work.holder[node] = mover
        if node < network.first_hub and mover != NONE:
            network.match[mover] = Index(node) if node < network.outputs else NONE
        node = Signed(work.came_from[node])


@step
def _release(work: Paths, first: int, stop: int, rise: int) -> int:
    """Let searches come to the nodes in this part of the queue again, and raise their prices. Returns their number."""
    nodes = 0
    for entry in range(first, stop):
        node = work.queue[Index(entry)]
        is_new = work.reached[node] != 0
        work.price[node] += rise * is_new
        work.reached[node] = 0
        nodes += is_new
    return nodes


@step
def _greatest_rise(network: Network, work: Paths, goal: int, failed: int, limit: int) -> int:
    """How far the prices of the failed searches can rise before a step out of them is tight, up to `limit`."""
    for entry in range(failed):
        work.reached[work.queue[entry]] = 1
    work.least_slack[0] = limit
    _search(network, work, goal, Signed(0), failed)
    return work.least_slack[0]


@step
def cheapest_first(network: Network, work: Paths, takers: int, goal: int, most: int, left: int) -> tuple[int, int, int]:
    """Give an output to each of the first `takers` in the list, but to `most` at most, with `left` converters.

    Takers are either all channels, whose paths end at free outputs, or all sessions, whose paths end at sessions with
    spare outputs. `goal` is at least the price of every such end. The cheapest path is always taken first, and of
    equally cheap ones that of the taker listed first. Returns how many gained, the converters left, and the last cost.
    """
    gained = cost = raised_before = Signed(0)
    is_stuck = False
    while takers > 0:
        cost = OUT_OF_REACH
        for place in range(takers):
            cost = min(cost, work.price[work.takers[place]] - goal)
        failed = waiting = Signed(0)
        for place in range(takers):
            taker = work.takers[Index(waiting)] = work.takers[place]
            waiting += 1
            if cost > left or gained == most or work.reached[taker] or work.price[taker] - goal > cost:
                continue
            work.reached[taker], work.queue[Index(failed)] = 1, taker
            end, tail = _search(network, work, goal, failed, failed + 1)
            if end == _NOT_FOUND:
                failed = tail
                continue
            _flip(network, work, Signed(taker), end)
            _release(work, failed, tail, Signed(0))
            gained, left, waiting = gained + 1, left - cost, waiting - 1
        is_over = cost > left or gained == most
        rise = Signed(0 if is_over else 1)
        # Measuring the rise takes another search, which pays only once rises of 1 have stopped leading anywhere.
        if is_stuck and failed > 0 and not is_over:
            rise = _greatest_rise(network, work, goal, failed, left + 1 - cost)
        raised = _release(work, Signed(0), failed, rise)
        takers, is_stuck, raised_before = Signed(0 if is_over else waiting), raised == raised_before, raised
    return gained, left, cost
