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

from typing import Annotated, Any, NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Batch, Rows
from lexbatch.launch.routine import Arrays, PerChannel, PerEdge, PerOutput, Routine, Size, instance_of, library

# An output's demand holds the count of its waiting channels in the low half, and their sum in the high half.
_HALF = np.uint64(32)
_ONE = np.uint64(1)
# Stages 1 and 2 walk a row this many edges at a time, padded. A loop of unpredictable length would cost more.
_LANES = 4
Lanes = tuple[Any, Any, Any, Any]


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
def _padded(reach: np.ndarray, edge: int, stop: int) -> Lanes:
    """The outputs from an edge on. Past its stop, a row repeats its last output."""
    last = stop - 1
    second, third, fourth = Index(min(edge + 1, last)), Index(min(edge + 2, last)), Index(min(edge + 3, last))
    return reach[Index(edge)], reach[second], reach[third], reach[fourth]


@step
def _add_once(values: np.ndarray, places: Lanes, amount: Any) -> Lanes:
    """Add to the value at each place, and return the sums.

    All are read before any is written. A place that is repeated then counts once, and no read waits for a write.
    """
    a, b, c, d = places
    sums = values[a] + amount, values[b] + amount, values[c] + amount, values[d] + amount
    values[a], values[b], values[c], values[d] = sums
    return sums


@step
def _count_down(
    row: np.ndarray, first: int, stop: int, counts: np.ndarray, token: Any, lone: np.ndarray, listed: int
) -> int:
    """Take a token from the count of each in the row. Those left with one join `lone`, whose length is `listed`."""
    while first < stop:
        a, b, c, d = places = _padded(row, first, stop)
        left = counts[a] - token, counts[b] - token, counts[c] - token, counts[d] - token  # as in `_add_once`
        counts[a], counts[b], counts[c], counts[d] = left
        for lane in range(_LANES):
            # Writing first and counting after spares a branch that could not be predicted.
            lone[Index(listed)] = places[lane]
            listed += (first + lane < stop) & (Index(left[lane]) == 1)
        first += _LANES
    return listed


@step
def _withdraw(rows: Rows, work: Peeling, channel: int, lone: int) -> int:
    first, stop = Signed(rows.start[channel]), Signed(rows.stop[channel])
    return _count_down(rows.reach, first, stop, work.demand, _demand_of(channel), work.lone_outputs, lone)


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
                _add_once(work.demand, _padded(rows.reach, first, stop), token)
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
            for end in _add_once(work.candidates_start[1:], _padded(rows.reach, first, stop), Index(1)):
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
        for output in _padded(rows.reach, first, stop):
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
        first, stop = Signed(work.candidates_start[output]), Signed(work.candidates_start[Index(output + 1)])
        lone_channels = _count_down(work.candidates, first, stop, work.choices, _ONE, work.lone_channels, lone_channels)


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
def _first_free(next_free: np.ndarray, output: int) -> Index:
    while next_free[output] != output:
        next_free[output] = next_free[next_free[output]]
        output = next_free[output]
    return output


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
    # The outputs from `solid` up to `frontier` are taken, and all later ones are free. That spares most runs a search.
    solid = frontier = Index(0)
    for channel in by_last[:runs]:
        begin = first[channel]
        output = max(begin, frontier)
        if begin < solid:
            output = _first_free(next_free, begin)
        is_free = output <= last[channel]
        taken = output if is_free else Index(outputs)  # A blocked channel writes to the spare entry, to save a branch.
        match[channel], holder[taken] = output if is_free else NONE, channel
        next_free[output] = output + is_free
        solid = output if output > frontier else solid
        frontier = max(frontier, Index(output + is_free))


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
