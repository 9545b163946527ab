"""A maximum matching that favours no channel.

The channels come in a uniformly random order, and each is served if an augmenting path can add it to those served
before. The sets of channels that can be served together form a matroid, so this greedy method is maximum, and which
channels it serves depends only on the order and not on how outputs are numbered.

No later path can pass through what a failed search reached, so that is closed for good. Failed searches therefore
take O(edges) together, and each of the at most `channels` others O(edges).
"""

from typing import NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Batch, Rows
from lexbatch.kernels.splitmix import Word, scaled_below, word_of
from lexbatch.launch.routine import Arrays, PerChannel, PerOutput, Routine, instance_of, library

_STREAM = 1 << 33  # apart from every stream that draws instances
_CLOSED = NONE  # Marks count searches upward, and this one outranks them all.


class GreedyScratch(NamedTuple):
    order: PerChannel
    queue: PerChannel
    holder: PerOutput
    came_from: PerOutput
    mark: PerOutput  # the last search that reached the output


def random_matching(batch: Batch) -> np.ndarray:
    matches = library(batch).empty(len(batch.session), Index)
    _serve(batch, batch.complete, int(batch.seed), int(batch.first_instance), matches)
    return matches


@step
def shuffle_channels(rows: Rows, seed: int, instance: int, order: np.ndarray) -> None:
    """List the channels in a random order."""
    state = word_of(word_of(Word(seed), _STREAM), instance)
    # `solve` has no seed, so the graph goes into the state too. A loop over graphs then gets a new order for each.
    for channel in range(len(rows.start)):
        if rows.start[channel] < rows.stop[channel]:
            state += Word(rows.reach[rows.start[channel]]) * Word(channel + 1)
    for channel in range(len(rows.start)):  # Fisher and Yates's shuffle, which fills `order` as it goes
        other = scaled_below(word_of(state, channel), channel + 1)
        order[channel] = order[other]
        order[other] = channel


@step
def _free_output(rows: Rows, holder: np.ndarray, channel: int) -> Index:
    """The channel's lowest free output, or NONE. Most channels have one, and this finds it without a branch."""
    lowest = NONE
    for edge in range(Signed(rows.start[channel]), Signed(rows.stop[channel])):
        output = rows.reach[Index(edge)]
        lowest = min(lowest, output if holder[output] == NONE else NONE)
    return lowest


@step
def _search(rows: Rows, work: GreedyScratch, match: np.ndarray, source: int, mark: int) -> None:
    """Serve a channel whose outputs are all taken, by moving others. If that fails, close all that it reaches."""
    work.queue[0], head, tail = source, 0, 1
    while head < tail:
        channel = work.queue[Index(head)]
        head += 1
        for edge in range(Signed(rows.start[channel]), Signed(rows.stop[channel])):
            output = rows.reach[Index(edge)]
            if work.mark[output] >= mark:
                continue
            work.mark[output], work.came_from[output] = mark, channel
            if work.holder[output] == NONE:
                while output != NONE:
                    mover = work.holder[output] = work.came_from[output]
                    match[mover], output = output, match[mover]
                return
            work.queue[Index(tail)] = work.holder[output]
            tail += 1
    for index in range(1, tail):
        work.mark[match[work.queue[Index(index)]]] = _CLOSED


@Routine
def _serve(
    number: int, batch: Arrays, work: GreedyScratch, complete: bool, seed: int, first_instance: int, matches: np.ndarray
) -> None:
    first, stop, rows = instance_of(batch, number)
    match = matches[first:stop]
    shuffle_channels(rows, seed, first_instance + number, work.order)
    for channel in range(len(match)):
        match[channel] = NONE
    if complete:
        for output in range(min(len(match), batch.outputs)):
            match[work.order[output]] = output
        return
    for output in range(batch.outputs):
        work.holder[output], work.mark[output] = NONE, 0
    for index in range(len(match)):
        channel = work.order[index]
        free = _free_output(rows, work.holder, channel)
        if free == NONE:
            _search(rows, work, match, channel, index + 1)
        else:
            match[channel], work.holder[free] = free, channel
