"""A maximum matching that knows nothing of sessions: the baseline, and where `lex` and `wlex` start.

Three stages, each on what the one before left:

1. Peel. An output that only one waiting channel reaches goes to that channel, which is always safe. Each
   output keeps the count and the sum of its waiting channels, so this needs no transposed graph.
2. Karp and Sipser's greedy rule. A channel with one free output left is safe to match as well. When no safe
   move remains, any channel takes its least wanted output. On random graphs very few of these choices err.
3. Augment. Breadth-first trees grow from all blocked channels at once, and each that finds a free output
   flips its path. A round that finds none proves the matching maximum (Berge).

Stages 1 and 2 take O(edges) together, as does each round of stage 3. There are at most as many rounds as
channels, and in practice a handful.

Where most rows are *runs* of neighbouring outputs, as under `interval` and `circular`, Glover's rule replaces
stages 1 and 2: in order of their last outputs, the channels take the first free output of their runs. That is
maximum on those channels, so stage 3 starts from the others alone.
"""

from typing import NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, kernel, step
from lexbatch.graph import Batch, Rows

# An output's demand holds the count of its waiting channels in the low half, and their sum in the high half.
_HALF = np.uint64(32)
_ONE = np.uint64(1)
# Peeling walks a row this many edges at a time, padded. A loop of unforeseeable length costs more than the padding.
_LANES = 3


class Workspace(NamedTuple):
    # per output
    demand: np.ndarray
    holder: np.ndarray
    lone_outputs: np.ndarray
    suitors_start: np.ndarray
    came_from: np.ndarray
    seen_in_round: np.ndarray
    # per channel
    waiting: np.ndarray
    choices: np.ndarray
    lone_channels: np.ndarray
    root: np.ndarray
    # per edge
    suitors: np.ndarray


def maximum_matching(batch: Batch) -> np.ndarray:
    """The output of every channel in the batch, or NONE."""
    return _match_batch(batch.offsets, *batch.rows, batch.outputs)


@step
def _token(channel: int) -> np.uint64:
    return (np.uint64(channel) << _HALF) | _ONE


@step
def _padded(rows: Rows, edge: int, stop: int) -> tuple[Index, bool]:
    """An edge's output, and whether the edge is real. Past its stop, a row repeats its last output."""
    return rows.reach[Index(min(edge, stop - 1))], edge < stop


@step
def _withdraw(rows: Rows, work: Workspace, channel: int, lone: int) -> int:
    """Stop a channel waiting. Outputs left with one channel join the `lone` first of `lone_outputs`."""
    token, first, stop = _token(channel), np.int64(rows.start[channel]), np.int64(rows.stop[channel])
    while first < stop:
        for lane in range(_LANES):
            output, real = _padded(rows, first + lane, stop)
            demand = work.demand[output] - token * np.uint64(real)
            work.demand[output] = demand
            # Writing first and counting after spares a branch that could not be predicted.
            work.lone_outputs[Index(lone)] = output
            lone += real & (Index(demand) == 1)
        first += _LANES
    return lone


@step
def _are_end_to_end(rows: Rows) -> bool:
    following, gaps = rows.start[1:], Index(0)
    for channel in range(len(following)):
        gaps |= following[channel] ^ rows.stop[channel]
    return len(rows.start) > 0 and gaps == 0


@step
def _add_demand(rows: Rows, work: Workspace) -> None:
    """Plain CSR takes one loop over its edges, which is faster than a short loop for each row."""
    if not _are_end_to_end(rows):
        for channel in range(len(rows.start)):
            token, first, stop = _token(channel), np.int64(rows.start[channel]), np.int64(rows.stop[channel])
            while first < stop:
                for lane in range(_LANES):
                    output, real = _padded(rows, first + lane, stop)
                    work.demand[output] += token * np.uint64(real)
                first += _LANES
        return
    base, rows_ended = rows.start[0], work.suitors
    edges = rows.reach[base : rows.stop[-1]]
    for edge in range(len(edges) + 1):
        rows_ended[edge] = 0
    for channel in range(len(rows.stop)):
        rows_ended[Index(rows.stop[channel] - base)] += 1
    token = _token(0)
    for edge in range(len(edges)):
        token += np.uint64(rows_ended[edge]) << _HALF
        work.demand[edges[edge]] += token


@step
def _peel(rows: Rows, work: Workspace, match: np.ndarray, outputs: int) -> int:
    """Stage 1. Returns how many channels are still waiting."""
    for output in range(outputs):
        work.demand[output] = 0
        work.holder[output] = NONE
    _add_demand(rows, work)
    lone = 0
    for output in range(outputs):
        work.lone_outputs[Index(lone)] = output
        lone += Index(work.demand[output]) == 1
    head = 0
    while head < lone:
        output = work.lone_outputs[Index(head)]
        head += 1
        demand = work.demand[output]
        if demand != 0:
            channel = Index(demand >> _HALF)
            match[channel], work.holder[output] = output, channel
            lone = _withdraw(rows, work, channel, lone)
    waiting = 0
    for channel in range(len(match)):
        work.waiting[Index(waiting)] = channel
        waiting += (match[channel] == NONE) & (rows.stop[channel] > rows.start[channel])
    return waiting


@step
def _list_suitors(rows: Rows, work: Workspace, waiting: int, outputs: int) -> int:
    """Transpose the waiting channels' rows. Returns how many of those channels have a single choice."""
    total = work.suitors_start[0] = 0
    for output in range(outputs):
        work.suitors_start[output + 1] = total
        total += Index(work.demand[output])
    lone = 0
    for channel in work.waiting[:waiting]:
        for edge in range(rows.start[channel], rows.stop[channel]):
            following = Index(rows.reach[Index(edge)] + 1)
            place = work.suitors_start[following]
            work.suitors[place], work.suitors_start[following] = channel, place + 1
        work.choices[channel] = rows.stop[channel] - rows.start[channel]
        work.lone_channels[Index(lone)] = channel
        lone += work.choices[channel] == 1
    return lone


@step
def _least_wanted(rows: Rows, work: Workspace, channel: int) -> Index:
    """The free output of a channel for which the fewest others wait."""
    best = ~np.uint64(0)
    for edge in range(rows.start[channel], rows.stop[channel]):
        output = rows.reach[Index(edge)]
        best = min(best, (work.demand[output] << _HALF) | np.uint64(output))
    return Index(best)


# Added to the count of a taken output, or to the choices of a matched channel, so that neither looks lone.
_DONE = 1 << 30


@step
def _greedy(rows: Rows, work: Workspace, match: np.ndarray, waiting: int, outputs: int) -> None:
    """Stage 2."""
    lone_channels = _list_suitors(rows, work, waiting, outputs)
    lone_outputs = next_output = next_channel = next_waiting = 0
    while True:
        if next_channel < lone_channels:
            channel = work.lone_channels[Index(next_channel)]
            next_channel += 1
            if work.choices[channel] != 1:
                continue
            output = _least_wanted(rows, work, channel)
        elif next_output < lone_outputs:
            output = work.lone_outputs[Index(next_output)]
            next_output += 1
            if Index(work.demand[output]) != 1:
                continue
            channel = Index(work.demand[output] >> _HALF)
        elif next_waiting < waiting:
            channel = work.waiting[Index(next_waiting)]
            next_waiting += 1
            if not 0 < work.choices[channel] < _DONE:
                continue
            output = _least_wanted(rows, work, channel)
        else:
            return
        match[channel], work.holder[output] = output, channel
        work.choices[channel] += _DONE
        work.demand[output] += np.uint64(_DONE)
        lone_outputs = _withdraw(rows, work, channel, lone_outputs)
        for place in range(work.suitors_start[output], work.suitors_start[Index(output + 1)]):
            rival = work.suitors[Index(place)]
            choices = work.choices[rival] - 1
            work.choices[rival] = choices
            work.lone_channels[Index(lone_channels)] = rival
            lone_channels += choices == 1


@step
def _free_output_is_wanted(work: Workspace, outputs: int) -> bool:
    """After stage 2. If not, no path can end anywhere, and the matching is maximum."""
    wanted = False
    for output in range(outputs):
        wanted |= (work.holder[output] == NONE) & (work.suitors_start[output] < work.suitors_start[output + 1])
    return wanted


@step
def _list_runs(rows: Rows, work: Workspace, outputs: int) -> int:
    """Note where each run begins and ends. Returns how many other channels now wait, or -1 if too many do."""
    first, last, channels = work.choices, work.root, len(rows.start)
    waiting = 0
    for channel in range(channels):
        start, stop = rows.start[channel], rows.stop[channel]
        last[channel] = outputs  # sorts after every run
        if start == stop:
            continue
        first[channel], end = rows.reach[start], rows.reach[Index(stop - 1)]
        if Index(end - first[channel] + 1) == Index(stop - start):
            last[channel] = end
            continue
        work.waiting[Index(waiting)] = channel
        waiting += 1
        # Giving up early spares random graphs the rest of this pass.
        if 3 * waiting > min(channels, channel + 64):
            return -1
    return waiting


@step
def _match_runs(work: Workspace, match: np.ndarray, outputs: int) -> None:
    """Glover's rule. `next_free` is a union-find over the outputs."""
    first, last, by_last, ends, next_free = (
        work.choices,
        work.root,
        work.lone_channels,
        work.suitors_start,
        work.came_from,
    )
    for output in range(outputs + 1):
        ends[output], next_free[output], work.holder[output] = 0, output, NONE
    for channel in range(len(match)):
        ends[last[channel]] += 1
    before = 0
    for output in range(outputs + 1):
        ends[output], before = before, before + ends[output]
    runs = ends[outputs]
    for channel in range(len(match)):
        place = ends[last[channel]]
        by_last[place], ends[last[channel]] = channel, place + 1
    for channel in by_last[:runs]:
        output = next_free[first[channel]]
        while next_free[output] != output:
            next_free[output] = next_free[next_free[output]]
            output = next_free[output]
        if output <= last[channel]:
            match[channel], work.holder[output] = output, channel
            next_free[output] = output + 1
        next_free[first[channel]] = next_free[output]


@step
def _augment_round(rows: Rows, work: Workspace, match: np.ndarray, blocked: int, round_number: int) -> bool:
    """One round of stage 3, from the first `blocked` of `waiting`. Returns whether the matching grew."""
    queue = work.lone_channels
    for place in range(blocked):
        queue[place] = work.root[work.waiting[place]] = work.waiting[place]
    head, tail, grew = 0, blocked, False
    while head < tail:
        channel = queue[Index(head)]
        head += 1
        root = work.root[channel]
        if match[root] != NONE:
            continue
        for edge in range(rows.start[channel], rows.stop[channel]):
            output = rows.reach[Index(edge)]
            if work.seen_in_round[output] == round_number:
                continue
            work.seen_in_round[output], work.came_from[output] = round_number, channel
            holder = work.holder[output]
            if holder == NONE:
                while output != NONE:
                    mover = work.came_from[output]
                    work.holder[output] = mover
                    match[mover], output = output, match[mover]
                grew = True
                break
            queue[Index(tail)], work.root[holder] = holder, root
            tail += 1
    return grew


@step
def _augment(rows: Rows, work: Workspace, match: np.ndarray, waiting: int, outputs: int) -> None:
    """Stage 3."""
    for output in range(outputs):
        work.seen_in_round[output] = 0
    round_number, grew = 0, True
    while grew:
        blocked = 0
        for channel in work.waiting[:waiting]:
            work.waiting[Index(blocked)] = channel
            blocked += match[channel] == NONE
        waiting = blocked
        round_number += 1
        grew = _augment_round(rows, work, match, blocked, round_number)


@kernel
def _match_batch(
    offsets: np.ndarray, start: np.ndarray, stop: np.ndarray, reach: np.ndarray, outputs: int
) -> np.ndarray:
    most_channels = most_edges = 0
    for instance in range(len(offsets) - 1):
        edges = 0
        for channel in range(offsets[instance], offsets[instance + 1]):
            edges += stop[Index(channel)] - start[Index(channel)]
        most_channels = max(most_channels, len(start[offsets[instance] : offsets[instance + 1]]))
        most_edges = max(most_edges, edges)
    by_output, by_channel = np.empty((5, outputs + 1), Index), np.empty((4, most_channels + 1), Index)
    work = Workspace(
        np.empty(outputs, np.uint64),
        by_output[0], by_output[1], by_output[2], by_output[3], by_output[4],
        by_channel[0], by_channel[1], by_channel[2], by_channel[3],
        np.empty(most_edges + 1, Index),
    )  # fmt: skip
    matches = np.full(len(start), NONE, Index)
    for instance in range(len(offsets) - 1):
        channels = slice(offsets[instance], offsets[instance + 1])
        rows, match = Rows(start[channels], stop[channels], reach), matches[channels]
        waiting = _list_runs(rows, work, outputs)
        if waiting >= 0:
            _match_runs(work, match, outputs)
        else:
            waiting = _peel(rows, work, match, outputs)
            _greedy(rows, work, match, waiting, outputs)
            if not _free_output_is_wanted(work, outputs):
                continue
        _augment(rows, work, match, waiting, outputs)
    return matches
