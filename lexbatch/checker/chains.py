"""The chains of moves by which a matching can change, and how many conversions each saves.

Any other matching differs from this one by paths and cycles that are made of these steps:

- from an output to one that its holder reaches, which costs the change in that channel's conversions;
- from an output to its holder's session: the channel is blocked, which saves its conversion, if it has one;
- from a session to an output that one of its blocked channels reaches, which costs 1 if that converts it;
- from a free output to one that is held, at no cost: the first is taken and the second given up.

Bellman and Ford's method finds the greatest saving with which each node can be reached. It takes O(conversions * edges)
at worst. The nodes are the outputs, the sessions, a hub for each port, and the *exit*, through which free outputs lead
to held ones. A channel that reaches all of its port reaches other wavelengths through the hub.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Rows
from lexbatch.launch.routine import Arrays, PerChannel, Size, instance_of

PerNode = Annotated[np.ndarray, Size(outputs=2, sessions=1, extra=3)]  # There are no more ports than outputs.


class Slot(NamedTuple):
    rows: Rows
    session: np.ndarray
    wavelength: np.ndarray
    outputs: int
    width: int  # of a port
    first_hub: int
    exit: int


class Chains(NamedTuple):
    saving: PerNode
    mover: PerNode  # the channel that moves in the last step of the best chain to the node
    queued: PerNode
    ring: PerNode  # the queue of nodes, which never fills it
    first: PerNode  # an output's holder, or a session's first blocked channel
    next_blocked: PerChannel


@step
def slot_of(batch: Arrays, number: int, ports: int, wavelengths: np.ndarray) -> Slot:
    begin, end, rows = instance_of(batch, number)
    outputs, hub = batch.outputs, batch.outputs + batch.sessions
    return Slot(rows, batch.session[begin:end], wavelengths[begin:end], outputs, outputs // ports, hub, hub + ports)


@step
def enter_matching(slot: Slot, chains: Chains, match: np.ndarray) -> None:
    """Start afresh, with a saving of 0 everywhere and an empty queue."""
    for node in range(slot.exit + 1):
        chains.saving[node], chains.queued[node], chains.first[node] = 0, 0, NONE
    for channel in range(len(slot.session)):
        node = Signed(match[channel]) if match[channel] != NONE else slot.outputs + Signed(slot.session[channel])
        chains.next_blocked[channel], chains.first[Index(node)] = chains.first[Index(node)], channel


@step
def offer(chains: Chains, node: int, saving: int, mover: int, tail: int) -> int:
    """Record a chain to a node if it is the best so far, and queue the node. Returns the queue's new end."""
    if saving > Signed(chains.saving[Index(node)]):
        chains.saving[Index(node)], chains.mover[Index(node)], chains.ring[Index(tail)] = saving, mover, node
        tail += chains.queued[Index(node)] == 0
        chains.queued[Index(node)] = 1
    return 0 if tail == len(chains.ring) else tail


@step
def _offer_outputs(slot: Slot, chains: Chains, channel: int, saving: int, tail: int) -> int:
    home, first, stop = Signed(slot.wavelength[channel]), slot.rows.start[channel], slot.rows.stop[channel]
    if Signed(stop) - Signed(first) == slot.width:
        tail = offer(chains, home, saving, channel, tail)
        return offer(chains, slot.first_hub + home // slot.width, saving - 1, channel, tail)
    for edge in range(Signed(first), Signed(stop)):
        output = Signed(slot.rows.reach[Index(edge)])
        tail = offer(chains, output, saving - (output != home), channel, tail)
    return tail


@step
def advance(slot: Slot, chains: Chains, head: int, tail: int) -> tuple[int, int, int]:
    """Take every step from the first node in the queue. Returns that node, and the queue's new ends."""
    node = Signed(chains.ring[Index(head)])
    chains.queued[Index(node)] = 0
    saving, channel = Signed(chains.saving[Index(node)]), chains.first[Index(node)]
    if node >= slot.first_hub:
        first = 0 if node == slot.exit else (node - slot.first_hub) * slot.width
        for output in range(first, slot.outputs if node == slot.exit else first + slot.width):
            if node < slot.exit or chains.first[Index(output)] != NONE:
                tail = offer(chains, output, saving, chains.mover[Index(node)], tail)
    elif node < slot.outputs and channel == NONE:
        tail = offer(chains, slot.exit, saving, NONE, tail)
    elif node < slot.outputs:
        saving += node != slot.wavelength[channel]
        tail = offer(chains, slot.outputs + Signed(slot.session[channel]), saving, channel, tail)
    while channel != NONE:  # A holder is a list of one.
        tail = _offer_outputs(slot, chains, channel, saving, tail)
        channel = chains.next_blocked[channel]
    return node, 0 if head + 1 == len(chains.ring) else head + 1, tail
