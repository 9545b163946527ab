"""The record of who holds each *cell*, and the request graphs on the cells that are free.

Cell `delay * outputs + output` is that output so many slots from now, so lower numbers leave sooner. The record is a
ring with a row for each coming slot, so that a slot's passing touches only one row.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.compiled import NONE, Index, Signed
from lexbatch.graph import Batch, Lifetimes
from lexbatch.launch.routine import Arrays, PerOutput, Routine, with_rows
from lexbatch.parts.switch.conversion import FixedConversion
from lexbatch.parts.switch.least_delay import empty_rows, on_earliest_cells


class Occupancy:
    """One solver's switch, in each instance of a batch. In every slot, call `release`, `offer` and `book` in turn."""

    def __init__(
        self, backend: Backend, conversion: FixedConversion, delays: int, instances: int, sessions: int, fills: bool
    ) -> None:
        """`fills` says that the solver serves all that it can, so that it need be shown only the earliest cells."""
        self._backend, self._conversion, self._delays, self._sessions = backend, conversion, delays, sessions
        self._offers_earliest, xp = fills and delays > 0, backend.xp
        self.holder = xp.full((instances, delays + 1, conversion.outputs), NONE, dtype=Index)  # a session
        self.backlog = xp.zeros((instances, conversion.outputs), dtype=Index)  # each output's booked cells
        self._now, self.offered_cells = 0, xp.empty(0, dtype=Index)
        # These describe each output's lightpath. The first is used only with a budget, and the second with durations.
        self._is_converted = xp.zeros((instances, 0), dtype=Index)
        self._slots_left = xp.zeros((instances, 0), dtype=xp.int64)

    def release(self, arrivals: Batch, lifetimes: Lifetimes) -> Array:
        """Free the cells whose time is over. Returns each session's lightpaths, as uint32, instances by sessions."""
        xp, ends, shape = self._backend.xp, lifetimes.ends, self.backlog.shape
        if lifetimes.durations is not None:
            self._slots_left = self._slots_left - 1 if self._slots_left.size else xp.zeros(shape, dtype=xp.int64)
            ends = self._slots_left <= 0
        ends = xp.empty((len(arrivals), 0), dtype=xp.uint8) if ends is None else ends.astype(xp.uint8)
        held = xp.zeros((len(arrivals), self._sessions), dtype=Index)
        _release(arrivals, self._now, ends, self.holder, self.backlog, held)
        if arrivals.budget is not None:
            self._is_converted = self.backlog * (self._is_converted if self._is_converted.size else 0)
        self._now = (self._now + 1) % (self._delays + 1)
        return held

    def offer(self, arrivals: Batch) -> Batch:
        """The same channels, with the free cells as their outputs, and the free converters as their budget."""
        backend, xp, layers = self._backend, self._backend.xp, self._delays + 1
        if self._offers_earliest:
            batch, self.offered_cells = on_earliest_cells(
                backend, self._conversion, self._delays, arrivals, self.backlog
            )
            return batch
        bounds = xp.zeros(len(arrivals.session) + 1, dtype=xp.int64)
        bounds[1:] = xp.cumsum(arrivals.rows.stop - arrivals.rows.start, dtype=xp.int64) * layers
        rows = empty_rows(xp, len(arrivals.session), int(backend.to_host(bounds[-1:])[0]))
        rows = rows._replace(start=bounds[:-1].astype(Index))
        _list_free_cells(arrivals, self._now, arrivals.wavelength, self.holder, *rows)
        batch = with_rows(arrivals, rows, layers * arrivals.outputs)
        if arrivals.budget is not None:
            return replace(batch, budget=arrivals.budget - self._is_converted.sum(axis=1, dtype=Index))
        return replace(batch, ports=1) if self._delays else batch

    def book(self, arrivals: Batch, lifetimes: Lifetimes, match: Array) -> Array:
        """Take in a valid matching of the offered batch, and return each channel's cell, or NONE."""
        cells, durations = self._backend.xp.empty_like(match), lifetimes.durations
        given = self._now, match, self.offered_cells, arrivals.wavelength, match if durations is None else durations
        _book(arrivals, *given, self.holder, self.backlog, self._is_converted, self._slots_left, cells)
        return cells


class RowScratch(NamedTuple):
    first_channel: PerOutput  # on each wavelength. The others share its row.


@Routine
def _release(
    number: int,
    batch: Arrays,
    work: RowScratch,
    past: int,
    all_ends: np.ndarray,
    holders: np.ndarray,
    backlogs: np.ndarray,
    all_held: np.ndarray,
) -> None:
    holder, ends, backlog, held = holders[number, past], all_ends[number], backlogs[number], all_held[number]
    for output in range(batch.outputs):
        if len(ends) == 0 or ends[output]:
            backlog[output] -= holder[output] != NONE
            holder[output] = NONE
        elif holder[output] != NONE:
            held[holder[output]] += 1


@Routine
def _list_free_cells(
    number: int,
    batch: Arrays,
    work: RowScratch,
    now: int,
    wavelength: np.ndarray,
    holders: np.ndarray,
    new_start: np.ndarray,
    new_stop: np.ndarray,
    new_reach: np.ndarray,
) -> None:
    ring = holders[number]
    for output in range(batch.outputs):
        work.first_channel[output] = NONE
    for channel in range(Signed(batch.offsets[number]), Signed(batch.offsets[number + 1])):
        first = work.first_channel[wavelength[channel]]
        if first != NONE:
            new_start[channel], new_stop[channel] = new_start[first], new_stop[first]
            continue
        work.first_channel[wavelength[channel]], end = channel, Signed(new_start[channel])
        for delay in range(len(ring)):
            holder = ring[Index(now + delay - (len(ring) if now + delay >= len(ring) else 0))]
            for edge in range(Signed(batch.start[channel]), Signed(batch.stop[channel])):
                output = batch.reach[Index(edge)]
                new_reach[Index(end)] = delay * batch.outputs + output  # Writing all and keeping some spares a branch.
                end += holder[output] == NONE
        new_stop[channel] = end


@Routine
def _book(
    number: int,
    batch: Arrays,
    work: RowScratch,
    now: int,
    match: np.ndarray,
    offered_cells: np.ndarray,
    wavelength: np.ndarray,
    durations: np.ndarray,
    holders: np.ndarray,
    backlogs: np.ndarray,
    is_converted: np.ndarray,
    slots_left: np.ndarray,
    cells: np.ndarray,
) -> None:
    """`offered_cells` is empty if the matching's outputs are cells already. `durations` is read only if it is kept."""
    ring, backlog, first = holders[number], backlogs[number], Signed(batch.offsets[number])
    for channel in range(first, Signed(batch.offsets[number + 1])):
        cell = match[Index(channel)]
        if cell != NONE:
            if len(offered_cells):
                cell = offered_cells[Index(first + cell)]
            delay = Signed(cell // Index(batch.outputs))
            output, row = Index(cell - delay * batch.outputs), now + delay
            ring[Index(row - (len(ring) if row >= len(ring) else 0)), output] = batch.session[Index(channel)]
            backlog[output] += 1
            if is_converted.shape[1]:
                is_converted[number, output] = output != wavelength[Index(channel)]
            if slots_left.shape[1]:
                slots_left[number, output] = durations[Index(channel)]
        cells[Index(channel)] = cell
