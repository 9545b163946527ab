"""States that record who holds each cell, and offer the solver all the free ones.

Cell `delay * wavelengths + wavelength` is that output so many slots from now, so lower numbers leave sooner.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.compiled import NONE, Index, Signed
from lexbatch.graph import Batch, Rows
from lexbatch.launch.routine import Arrays, PerOutput, Routine, with_rows
from lexbatch.sequences.state import State
from lexbatch.workload.draw import Slot
from lexbatch.workload.model import Model
from lexbatch.workload.streams import instance_numbers


class _Occupancy(State):
    def __init__(self, model: Model, instances: int, backend: Backend) -> None:
        super().__init__(model, instances, backend)
        self.holder = self.xp.full((instances, model.delays + 1, model.wavelengths), NONE, dtype=Index)  # a session

    def free_cells(self, batch: Batch, held: Array) -> Batch:
        """The batch on the free cells. `held` gets each session's number of cells, unless its rows are empty."""
        xp, layers = self.xp, self.model.delays + 1
        bounds = xp.zeros(len(batch.session) + 1, dtype=xp.int64)
        bounds[1:] = xp.cumsum(batch.rows.stop - batch.rows.start, dtype=xp.int64) * layers
        reach = self.room_for_edges(int(self.backend.to_host(bounds[-1:])[0]))
        rows = Rows(bounds[:-1].astype(Index), xp.empty(len(batch.session), dtype=Index), reach)
        _list_free_cells(batch, batch.wavelength, self.holder, held, *rows)
        return with_rows(batch, rows, layers * batch.outputs)

    def advance(self, batch: Batch, match: Array, allocations: Array) -> Array:
        served = self.xp.flatnonzero(match != NONE)
        instance = instance_numbers(self.xp, batch.offsets, len(match))[served]
        self.holder.reshape(-1)[instance * batch.outputs + match[served]] = batch.session[served]
        return match


class Holding(_Occupancy):
    """A served channel keeps its output until it ends, and a session's head start is what it holds."""

    @staticmethod
    def is_needed(model: Model, is_maximum: bool) -> bool:
        return model.holding > 1

    def offer(self, batch: Batch, slot: Slot) -> Batch:
        self.holder |= self.xp.negative(slot.ends[:, None].astype(Index))  # All bits set is NONE.
        held = self.xp.zeros((self.instances, batch.sessions), dtype=Index)
        return replace(self.free_cells(batch, held), head_start=held)


class AnyDelay(_Occupancy):
    """Delay lines for a solver that may leave cells unused, and so has to be shown all of them."""

    @staticmethod
    def is_needed(model: Model, is_maximum: bool) -> bool:
        return model.delays > 0 and not is_maximum

    def offer(self, batch: Batch, slot: Slot) -> Batch:
        self.holder[:, 0] = NONE
        self.holder = self.xp.concatenate([self.holder[:, 1:], self.holder[:, :1]], axis=1)
        return self.free_cells(batch, self.xp.empty((self.instances, 0), dtype=Index))


class Twins(NamedTuple):
    first_channel: PerOutput  # on each wavelength. The others share its row.


@Routine
def _list_free_cells(
    number: int,
    batch: Arrays,
    work: Twins,
    wavelength: np.ndarray,
    holders: np.ndarray,
    all_held: np.ndarray,
    new_start: np.ndarray,
    new_stop: np.ndarray,
    new_reach: np.ndarray,
) -> None:
    holder, held = holders[number], all_held[number]
    for output in range(batch.outputs):
        work.first_channel[output] = NONE
        if len(held) and holder[0, output] != NONE:
            held[holder[0, output]] += 1
    for channel in range(Signed(batch.offsets[number]), Signed(batch.offsets[number + 1])):
        twin = work.first_channel[wavelength[channel]]
        if twin != NONE:
            new_start[channel], new_stop[channel] = new_start[twin], new_stop[twin]
            continue
        work.first_channel[wavelength[channel]], end = channel, Signed(new_start[channel])
        for delay in range(len(holder)):
            for edge in range(Signed(batch.start[channel]), Signed(batch.stop[channel])):
                output = batch.reach[Index(edge)]
                new_reach[Index(end)] = delay * batch.outputs + output  # Writing all and keeping some spares a branch.
                end += holder[delay, output] == NONE
        new_stop[channel] = end
