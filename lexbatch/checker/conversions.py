"""Confirm that no W-LEX matching converts fewer channels.

The checker has shown that the matching is W-LEX. Any other W-LEX matching differs from it by cycles, and by paths to
a free output, made of these steps:

- from an output to one that its holder reaches, which costs the change in that channel's conversions;
- from an output to its holder's session: the channel is blocked, which saves its conversion, if it has one;
- from a session to an output that one of its blocked channels reaches, which costs 1 if that converts it;
- from a session to one with the same weight and requests and one output fewer, at no cost: they change places.

So it converts the fewest exactly when no such cycle or path costs less than nothing. Bellman and Ford's method, from
a distance of 0 everywhere, decides that. A path without a cycle saves each conversion once at most, so a distance
below minus their number proves a cycle, and the time is O(conversions * edges) at worst.

The nodes are the outputs, then the sessions, then the peer groups, then a hub. A *peer group* holds the sessions with
one weight, number of requests and allocation, and has the number of one of them. Under full conversion, channels reach
the outputs through the hub.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lexbatch.checker.ranking import weight_table
from lexbatch.compiled import NONE, Index, step
from lexbatch.graph import Batch, Rows
from lexbatch.launch.routine import Arrays, PerChannel, PerSession, Routine, Size, instance_of

PerNode = Annotated[np.ndarray, Size(outputs=1, sessions=2)]


class Distances(NamedTuple):
    saving: PerNode  # the node's distance, negated
    queued: PerNode
    ring: Annotated[np.ndarray, Size(outputs=1, sessions=2, extra=2)]  # the queue of nodes, which never fills it


class ConversionScratch(NamedTuple):
    distances: Distances
    first: PerNode  # an output's holder, a session's first blocked channel, or a group's first session
    next_blocked: PerChannel
    next_peer: PerSession


def converts_fewest(batch: Batch, matching: np.ndarray) -> np.ndarray:
    """For each instance, whether its W-LEX matching has the fewest conversions of all W-LEX matchings."""
    match, confirmed = np.ascontiguousarray(matching).astype(Index, copy=False), np.zeros(len(batch), bool)
    _confirm(batch, batch.complete, batch.wavelength, match, *_peer_groups(batch, match), confirmed)
    return confirmed


def _peer_groups(batch: Batch, match: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each instance and session: its group, and the group that it would be in with one output fewer, or -1."""
    shape = len(batch), batch.sessions
    owner = batch.session + batch.sessions * np.arange(len(batch)).repeat(np.diff(batch.offsets))
    requests, blocked = (np.bincount(of, minlength=shape[0] * shape[1]) for of in (owner, owner[match == NONE]))
    weight = weight_table(batch)[0]
    kind, blocked = requests.reshape(shape) * batch.sessions + (weight if len(weight) else 0), blocked.reshape(shape)
    # In this order a group is a run, and the group below it, if there is one, is the next run.
    order = (np.lexsort((blocked, kind)) + batch.sessions * np.arange(len(batch))[:, None]).ravel()
    kind, blocked = kind.ravel()[order], blocked.ravel()[order]
    alike = (np.diff(kind, prepend=-1) == 0) & (np.arange(len(order)) % max(batch.sessions, 1) > 0)
    rise = np.diff(blocked, prepend=0)
    begins = ~alike | (rise != 0)
    run, names = np.cumsum(begins) - 1, order[begins] % max(batch.sessions, 1)
    below = np.append(np.where((alike & (rise == 1))[begins], names, -1)[1:], -1)
    group, group_below = np.empty((2, len(order)), np.int64)
    group[order], group_below[order] = names[run], below[run]
    return group.reshape(shape), group_below.reshape(shape)


@step
def _offer(distances: Distances, node: int, saving: int, tail: int) -> int:
    """Record a way to a node if it is the best so far, and queue the node. Returns the queue's new end."""
    if saving > np.int64(distances.saving[node]):
        distances.saving[node], distances.ring[Index(tail)] = saving, node
        tail += distances.queued[node] == 0
        distances.queued[node] = 1
    return 0 if tail == len(distances.ring) else tail


@step
def _offer_outputs(
    distances: Distances, rows: Rows, complete: bool, channel: int, wavelength: int, saving: int, tail: int
) -> int:
    if complete:
        return _offer(
            distances, Index(len(distances.saving) - 1), saving - 1, _offer(distances, wavelength, saving, tail)
        )
    for edge in range(rows.start[channel], rows.stop[channel]):
        output = rows.reach[Index(edge)]
        tail = _offer(distances, output, saving - (output != wavelength), tail)
    return tail


@Routine
def _confirm(
    number: int,
    batch: Arrays,
    work: ConversionScratch,
    complete: bool,
    wavelengths: np.ndarray,
    matches: np.ndarray,
    group: np.ndarray,
    group_below: np.ndarray,
    confirmed: np.ndarray,
) -> None:
    begin, end, rows = instance_of(batch, number)
    session, wavelength, match = batch.session[begin:end], wavelengths[begin:end], matches[begin:end]
    distances, outputs, first_group = work.distances, batch.outputs, batch.outputs + batch.sessions
    for index in range(len(work.first)):
        distances.saving[index], distances.queued[index], work.first[index] = 0, 0, NONE
    for owner in range(batch.sessions):
        node = Index(first_group + group[number, owner])
        work.next_peer[owner], work.first[node] = work.first[node], owner
    conversions = 0
    for channel in range(len(match)):
        node = match[channel]
        if node == NONE:
            node = Index(outputs + session[channel])
            work.next_blocked[channel] = work.first[node]
        else:  # A saving can begin only at the output of a converted channel, so those are queued.
            distances.queued[node], distances.ring[Index(conversions)] = node != wavelength[channel], node
            conversions += node != wavelength[channel]
        work.first[node] = channel
    head, tail = 0, conversions
    while head != tail:
        node = distances.ring[Index(head)]
        head = 0 if head + 1 == len(distances.ring) else head + 1
        distances.queued[node] = 0
        saving, member = np.int64(distances.saving[node]), work.first[node]
        if saving > conversions or (node < outputs and member == NONE):
            return
        if node < outputs:
            saving += node != wavelength[member]
            tail = _offer(distances, Index(outputs + session[member]), saving, tail)
            tail = _offer_outputs(distances, rows, complete, member, wavelength[member], saving, tail)
        elif node < first_group:
            while member != NONE:
                tail = _offer_outputs(distances, rows, complete, member, wavelength[member], saving, tail)
                member = work.next_blocked[member]
            below = group_below[number, Index(node - outputs)]
            if below >= 0:
                tail = _offer(distances, Index(first_group + below), saving, tail)
        elif node < first_group + batch.sessions:
            while member != NONE:
                tail = _offer(distances, Index(outputs + member), saving, tail)
                member = work.next_peer[member]
        else:
            for output in range(outputs):
                tail = _offer(distances, Index(output), saving, tail)
    confirmed[number] = True
