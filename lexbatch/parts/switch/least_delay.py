"""Delay lines for solvers that serve as many channels as possible: the least total delay, at no cost in fairness.

The sets of cells that a slot's channels can fill together form a matroid. So the greedy method, which takes cells in
order of delay, finds a largest set with the least total delay. By Mendelsohn and Dulmage's theorem, any channels that
could be served together can also be served on just those cells. The solver is offered them alone, numbered from 0 by
wavelength and then by delay, and fills them all. A slot therefore costs the same for any number of delay lines.

A wavelength's booked cells are always its earliest, so only their number matters, the *backlog*. Wavelengths with
equal backlogs take their turns in a random order, which favours none.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.draws.caching import kept_for_next_batch
from lexbatch.draws.streams import Stream
from lexbatch.graph import Batch, Rows
from lexbatch.kernels.splitmix import Word, scaled_below, word_of
from lexbatch.launch.routine import Arrays, PerChannel, PerOutput, Routine, instance_of, with_rows
from lexbatch.parts.switch.conversion import FixedConversion

_STREAM = int(Stream.TURN)
_CLOSED = NONE  # Marks count searches upward, and this one outranks them all.


def empty_rows(xp: Array, channels: int, edges: int) -> Rows:
    if edges >= NONE:  # The worker answers this with a smaller batch.
        raise MemoryError("A batch has too many edges to number.")
    return Rows(xp.empty(channels, dtype=Index), xp.empty(channels, dtype=Index), xp.zeros(edges, dtype=Index))


@kept_for_next_batch
def _sources(backend: Backend, conversion: FixedConversion) -> tuple[Rows, int]:
    """The wavelengths that reach each output, and the most that any has."""
    table = conversion.rows_of_all_ports().to_sparse(conversion.outputs).tocsc()
    arrays = table.indptr[:-1], table.indptr[1:], table.indices
    return Rows(*(backend.xp.asarray(array.astype(Index)) for array in arrays)), int(np.diff(table.indptr).max())


def on_earliest_cells(
    backend: Backend, conversion: FixedConversion, delays: int, batch: Batch, backlog: Array
) -> tuple[Batch, Array]:
    """The batch on the chosen cells, and which cells those are. An instance lists its own where its channels are."""
    xp, channels, (sources, most) = backend.xp, len(batch.session), _sources(backend, conversion)
    rows, turns = empty_rows(xp, channels, channels * most), xp.empty((len(batch), delays + 2), dtype=Index)
    cells, counts = xp.empty(channels, dtype=Index), xp.empty(len(batch), dtype=Index)
    given = int(batch.seed), int(batch.first_instance), batch.wavelength, *sources, most
    _choose_cells(batch, *given, backlog, turns, cells, counts, *rows)
    # Outputs that no channel reaches change nothing, so a device takes a bound that it need not be waited for.
    outputs = min(batch.device.most_channels, conversion.outputs * (delays + 1)) if batch.device else int(counts.max())
    return replace(with_rows(batch, rows, max(outputs, 1)), wavelength=None, ports=1), cells


class CellScratch(NamedTuple):
    first_channel: PerOutput  # a list of the channels that arrive on each wavelength
    unplaced: PerOutput  # the end of that list, from the first channel that has no cell yet
    following: PerChannel
    placed_on: PerChannel
    chosen: PerOutput  # how many of its cells
    first_cell: PerOutput
    next_turn: PerOutput
    mark: PerOutput  # the last search that reached the output
    leaving: PerOutput  # the channel that the search would move away from it
    moving_to: PerOutput
    queue: PerOutput


@step
def _fill_one_more(sources: Rows, work: CellScratch, output: int, mark: int) -> bool:
    """Find a channel for one more of the output's cells, moving others if need be. Failure closes all it reached."""
    work.queue[0], work.mark[output], head, tail = output, mark, 0, 1
    while head < tail:
        taker = work.queue[Index(head)]
        head += 1
        for edge in range(Signed(sources.start[taker]), Signed(sources.stop[taker])):
            channel = work.unplaced[sources.reach[Index(edge)]]
            if channel != NONE:
                work.unplaced[sources.reach[Index(edge)]] = work.following[channel]
                while taker != output:
                    work.placed_on[channel] = taker
                    channel, taker = work.leaving[taker], work.moving_to[taker]
                work.placed_on[channel] = output
                return True
        for edge in range(Signed(sources.start[taker]), Signed(sources.stop[taker])):
            channel = work.first_channel[sources.reach[Index(edge)]]
            while channel != NONE:
                giver = work.placed_on[channel]
                if work.mark[giver] < mark:
                    work.mark[giver], work.leaving[giver], work.moving_to[giver] = mark, channel, taker
                    work.queue[Index(tail)] = giver
                    tail += 1
                channel = work.following[channel]
    for index in range(tail):
        work.mark[work.queue[Index(index)]] = _CLOSED
    return False


@step
def _take_turns(
    sources: Rows, work: CellScratch, state: Word, backlog: np.ndarray, turns: np.ndarray, wanted: int
) -> None:
    """Choose up to `wanted` cells. `turns[d]` begins a list of the outputs whose next cell has delay d."""
    for delay in range(len(turns)):
        turns[delay] = NONE
    for output in range(len(backlog)):  # Fisher and Yates's shuffle
        other = scaled_below(word_of(state, output), output + 1)
        work.queue[output] = work.queue[other]
        work.queue[other] = output
    for index in range(len(backlog)):
        output = work.queue[index]
        work.next_turn[output], turns[backlog[output]] = turns[backlog[output]], output
    searches = 0
    for delay in range(len(turns) - 1):
        while turns[delay] != NONE and wanted > 0:
            output = turns[delay]
            turns[delay] = work.next_turn[output]
            searches += 1
            if work.mark[output] != _CLOSED and _fill_one_more(sources, work, output, searches):
                work.chosen[output] += 1
                work.next_turn[output], turns[delay + 1] = turns[delay + 1], output
                wanted -= 1


@Routine
def _choose_cells(
    number: int,
    batch: Arrays,
    work: CellScratch,
    seed: int,
    first_instance: int,
    wavelength: np.ndarray,
    source_start: np.ndarray,
    source_stop: np.ndarray,
    source: np.ndarray,
    most_sources: int,
    backlogs: np.ndarray,
    turns: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
    new_start: np.ndarray,
    new_stop: np.ndarray,
    new_reach: np.ndarray,
) -> None:
    first, stop, rows = instance_of(batch, number)
    backlog, arrives_on = backlogs[number], wavelength[first:stop]
    for output in range(batch.outputs):
        work.first_channel[output], work.unplaced[output], work.chosen[output], work.mark[output] = NONE, NONE, 0, 0
    for channel in range(len(arrives_on)):
        work.following[channel] = work.first_channel[arrives_on[channel]]
        work.first_channel[arrives_on[channel]] = work.unplaced[arrives_on[channel]] = channel
    state = word_of(word_of(Word(seed), _STREAM), first_instance + number)
    _take_turns(Rows(source_start, source_stop, source), work, state, backlog, turns[number], len(arrives_on))

    count = 0
    for output in range(batch.outputs):
        work.first_cell[output], booked = count, Signed(backlog[output]) + Signed(work.chosen[output])
        for delay in range(Signed(backlog[output]), booked):
            cells[Index(first + count)] = delay * batch.outputs + output
            count += 1
    work.first_cell[batch.outputs] = counts[number] = count

    end = Signed(first) * most_sources
    for arrival in range(batch.outputs):
        channel, begin = work.first_channel[arrival], end
        if channel == NONE:
            continue
        for edge in range(Signed(rows.start[channel]), Signed(rows.stop[channel])):
            output = rows.reach[Index(edge)]
            for cell in range(Signed(work.first_cell[output]), Signed(work.first_cell[Index(output + 1)])):
                new_reach[Index(end)] = cell
                end += 1
        while channel != NONE:
            new_start[Index(first + channel)], new_stop[Index(first + channel)] = begin, end
            channel = work.following[channel]
