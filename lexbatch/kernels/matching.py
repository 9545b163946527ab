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

from typing import Annotated, NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Batch, Rows
from lexbatch.launch.routine import Arrays, PerChannel, PerEdge, PerOutput, Routine, Size, instance_of, library

# An output's demand holds the count of its waiting channels in the low half, and their sum in the high half.
_HALF = np.uint64(32)
_ONE = np.uint64(1)
# Stages 1 and 2 walk a row this many edges at a time, padded. A loop of unpredictable length would cost more.
_LANES = 4


class Peeling(NamedTuple):
    """The scratch of stages 1 and 2."""

    demand: Annotated[np.ndarray, Size(outputs=1, dtype=np.uint64)]
    lone_outputs: PerOutput
    candidates_start: PerOutput
    # The waiting channels of each output. Until they are listed, `_add_demand` shares this, the largest array.
    candidates: PerEdge
    choices: PerChannel
    lone_channels: PerChannel


class Runs(NamedTuple):
    """The scratch of Glover's rule."""

    first: PerChannel
    last: PerChannel
    by_last: PerChannel
    ends: PerOutput  # where in `by_last` the runs that end at this output go
    next_free: PerOutput  # a union-find


class Trees(NamedTuple):
    """The scratch of stage 3."""

    came_from: PerOutput
    seen_in_round: PerOutput
    root: PerChannel
    queue: PerChannel


class MatchingScratch(NamedTuple):
    holder: PerOutput
    waiting: PerChannel  # a list of the channels that may yet be matched
    peeling: Peeling
    runs: Runs
    trees: Trees


def maximum_matching(batch: Batch) -> np.ndarray:
    """The output of every channel in the batch, or NONE."""
    matches = library(batch).empty(len(batch.session), Index)
    _match(batch, matches)
    return matches


@step
def _demand_of(channel: int) -> np.uint64:
    return (np.uint64(channel) << _HALF) | _ONE


@step
def _padded(rows: Rows, edge: int, stop: int) -> tuple[Index, bool]:
    """An edge's output, and whether the edge is real. Past its stop, a row repeats its last output."""
    return rows.reach[Index(min(edge, stop - 1))], edge < stop


@step
def _withdraw(rows: Rows, work: Peeling, channel: int, lone: int) -> int:
    """Take a channel out of its outputs' demand. Those left with one join `lone_outputs`, whose length is `lone`."""
    token, first, stop = _demand_of(channel), Signed(rows.start[channel]), Signed(rows.stop[channel])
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
def _add_demand(rows: Rows, work: Peeling) -> None:
    """Plain CSR takes one loop over its edges, which is faster than a short loop for each row."""
    if not _are_end_to_end(rows):
        for channel in range(len(rows.start)):
            token, first, stop = _demand_of(channel), Signed(rows.start[channel]), Signed(rows.stop[channel])
            while first < stop:
                for lane in range(_LANES):
                    output, real = _padded(rows, first + lane, stop)
                    work.demand[output] += token * np.uint64(real)
                first += _LANES
        return
    base, rows_ended = rows.start[0], work.candidates
    edges = rows.reach[base : rows.stop[len(rows.stop) - 1]]
    for edge in range(len(edges) + 1):
        rows_ended[edge] = 0
    for channel in range(len(rows.stop)):
        rows_ended[Index(rows.stop[channel] - base)] += 1
    token = _demand_of(0)
    for edge in range(len(edges)):
        token += np.uint64(rows_ended[edge]) << _HALF
        work.demand[edges[edge]] += token


@step
def _peel(rows: Rows, work: Peeling, holder: np.ndarray, match: np.ndarray, outputs: int) -> None:
    """Stage 1."""
    for output in range(outputs):
        work.demand[output] = 0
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
            match[channel], holder[output] = output, channel
            lone = _withdraw(rows, work, channel, lone)


@step
def _list_waiting(rows: Rows, match: np.ndarray, waiting: np.ndarray) -> int:
    count = 0
    for channel in range(len(match)):
        waiting[Index(count)] = channel
        count += (match[channel] == NONE) & (rows.stop[channel] > rows.start[channel])
    return count


@step
def _list_candidates(rows: Rows, work: Peeling, waiting: np.ndarray, outputs: int) -> int:
    """Transpose the waiting channels' rows. Returns how many of those channels have a single choice."""
    total = work.candidates_start[0] = 0
    for output in range(outputs):
        work.candidates_start[output + 1] = total
        total += Index(work.demand[output])
    lone = 0
    for channel in waiting:
        first, stop = Signed(rows.start[channel]), Signed(rows.stop[channel])
        while first < stop:
            for lane in range(_LANES):
                output, real = _padded(rows, first + lane, stop)
                following = Index(output + 1)
                end = work.candidates_start[following] = Index(work.candidates_start[following] + real)
                work.candidates[Index(end - 1)] = channel
            first += _LANES
        work.choices[channel] = rows.stop[channel] - rows.start[channel]
        work.lone_channels[Index(lone)] = channel
        lone += work.choices[channel] == 1
    return lone


@step
def _least_wanted(rows: Rows, work: Peeling, channel: int) -> Index:
    """The free output of a channel for which the fewest others wait."""
    best, first, stop = ~np.uint64(0), Signed(rows.start[channel]), Signed(rows.stop[channel])
    while first < stop:
        for lane in range(_LANES):
            output, _ = _padded(rows, first + lane, stop)
            best = min(best, (work.demand[output] << _HALF) | np.uint64(output))
        first += _LANES
    return Index(best)


# Added to the count of a taken output, or to the choices of a matched channel, so that neither looks lone.
_DONE = 1 << 30


@step
def _greedy(
    rows: Rows, work: Peeling, holder: np.ndarray, match: np.ndarray, waiting: np.ndarray, outputs: int
) -> None:
    """Stage 2."""
    lone_channels = _list_candidates(rows, work, waiting, outputs)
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
        elif next_waiting < len(waiting):
            channel = waiting[Index(next_waiting)]
            next_waiting += 1
            if not 0 < work.choices[channel] < _DONE:
                continue
            output = _least_wanted(rows, work, channel)
        else:
            return
        match[channel], holder[output] = output, channel
        work.choices[channel] += _DONE
        work.demand[output] += np.uint64(_DONE)
        lone_outputs = _withdraw(rows, work, channel, lone_outputs)
        for index in range(work.candidates_start[output], work.candidates_start[Index(output + 1)]):
            rival = work.candidates[Index(index)]
            choices = work.choices[rival] - 1
            work.choices[rival] = choices
            work.lone_channels[Index(lone_channels)] = rival
            lone_channels += choices == 1


@step
def _free_output_is_wanted(work: Peeling, holder: np.ndarray, outputs: int) -> bool:
    """After stage 2. If not, no path can end anywhere, and the matching is maximum."""
    wanted = False
    for output in range(outputs):
        wanted |= (holder[output] == NONE) & (work.candidates_start[output] < work.candidates_start[output + 1])
    return wanted


@step
def _list_runs(rows: Rows, work: Runs, others: np.ndarray, outputs: int) -> int:
    """Note where each run begins and ends. Returns how many other channels now wait, or -1 if too many do."""
    first, last, channels = work.first, work.last, len(rows.start)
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
        others[Index(waiting)] = channel
        waiting += 1
        # Giving up early spares random graphs the rest of this pass.
        if 3 * waiting > min(channels, channel + 64):
            return -1
    return waiting


@step
def _match_runs(work: Runs, holder: np.ndarray, match: np.ndarray, outputs: int) -> None:
    """Glover's rule."""
    first, last, by_last, ends, next_free = work.first, work.last, work.by_last, work.ends, work.next_free
    for output in range(outputs + 1):
        ends[output], next_free[output] = 0, output
    for channel in range(len(match)):
        ends[last[channel]] += 1
    before = 0
    for output in range(outputs + 1):
        ends[output], before = before, before + ends[output]
    runs = ends[outputs]
    for channel in range(len(match)):
        index = ends[last[channel]]
        by_last[index], ends[last[channel]] = channel, index + 1
    for channel in by_last[:runs]:
        output = next_free[next_free[first[channel]]]  # The second hop is cheaper than a test for it.
        while next_free[output] != output:
            next_free[output] = next_free[next_free[output]]
            output = next_free[output]
        if output <= last[channel]:
            match[channel], holder[output] = output, channel
            next_free[output] = output + 1
        next_free[first[channel]] = next_free[output]


@step
def _augment_round(
    rows: Rows, work: Trees, holder: np.ndarray, match: np.ndarray, blocked: int, round_number: int
) -> bool:
    """One round of stage 3, from the first `blocked` of the queue. Returns whether the matching grew."""
    head, tail, grew = 0, blocked, False
    while head < tail:
        channel = work.queue[Index(head)]
        head += 1
        root = work.root[channel]
        if match[root] != NONE:
            continue
        for edge in range(rows.start[channel], rows.stop[channel]):
            output = rows.reach[Index(edge)]
            if work.seen_in_round[output] == round_number:
                continue
            work.seen_in_round[output], work.came_from[output] = round_number, channel
            rival = holder[output]
            if rival == NONE:
                while output != NONE:
                    mover = work.came_from[output]
                    holder[output] = mover
                    match[mover], output = output, match[mover]
                grew = True
                break
            work.queue[Index(tail)], work.root[rival] = rival, root
            tail += 1
    return grew


@step
def _augment(rows: Rows, work: Trees, holder: np.ndarray, match: np.ndarray, waiting: np.ndarray, outputs: int) -> None:
    """Stage 3."""
    for output in range(outputs):
        work.seen_in_round[output] = 0
    count, round_number, grew = len(waiting), 0, True
    while grew:
        blocked = 0
        for index in range(count):
            channel = waiting[index]
            waiting[Index(blocked)] = work.queue[Index(blocked)] = work.root[channel] = channel
            blocked += match[channel] == NONE
        count = blocked
        round_number += 1
        grew = _augment_round(rows, work, holder, match, blocked, round_number)


@Routine
def _match(number: int, batch: Arrays, work: MatchingScratch, matches: np.ndarray) -> None:
    first, stop, rows = instance_of(batch, number)
    match, holder, outputs = matches[first:stop], work.holder, batch.outputs
    for channel in range(len(match)):
        match[channel] = NONE
    for output in range(outputs):
        holder[output] = NONE
    waiting = _list_runs(rows, work.runs, work.waiting, outputs)
    if waiting >= 0:
        _match_runs(work.runs, holder, match, outputs)
    else:
        _peel(rows, work.peeling, holder, match, outputs)
        waiting = _list_waiting(rows, match, work.waiting)
        _greedy(rows, work.peeling, holder, match, work.waiting[:waiting], outputs)
        if not _free_output_is_wanted(work.peeling, holder, outputs):
            return
    _augment(rows, work.trees, holder, match, work.waiting[:waiting], outputs)


match_on_host = _match.on_host  # for another kernel to call
