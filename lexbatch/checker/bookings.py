"""A second check, for switches whose channels occupy outputs in later slots.

Grading sees one slot's graph, and so has to trust whoever made it. This check keeps its own record of the booked
*cells*, each an output at a delay, and holds every decision against that record and against the slot's arrivals.
Cell `delay * outputs + output` is that output so many slots from now.
"""

from typing import Any, NamedTuple

import numpy as np

from lexbatch.checker.grading import reaches
from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Batch, Lifetimes, Rows
from lexbatch.launch.routine import Arrays, PerChannel, PerOutput, PerSession, Routine, instance_of

_SOUND, _LEFT_FREE, _MISCOUNTED, _BOOKED_TWICE, _OUT_OF_REACH, _WRONG_BUDGET = range(6)
FAULTS = {
    _LEFT_FREE: "it blocks a channel for which there was room",
    _MISCOUNTED: "its allocations are not those of the channels that arrived",
    _BOOKED_TWICE: "it books an output that is already booked",
    _OUT_OF_REACH: "it books an output that the channel cannot reach",
    _WRONG_BUDGET: "the converters that it was offered are not those that the lightpaths leave free",
}


class Booked(NamedTuple):
    """For each instance, what one slot's decisions come to."""

    fault: np.ndarray  # 0, or a key of FAULTS
    waits: np.ndarray  # by session: the delays of its served channels, added up
    conversions: np.ndarray
    occupied: np.ndarray  # the cells that are now booked


class BookingScratch(NamedTuple):
    served: PerSession
    first_on: PerOutput  # a list of this slot's channels that leave by the output
    following: PerChannel
    seen: PerOutput
    queue: PerChannel


class Bookings:
    def __init__(self, xp: Any, instances: int, outputs: int, delays: int, must_be_maximum: bool) -> None:
        self._xp, self._must_be_maximum = xp, must_be_maximum
        # A row for each coming slot, with 1 for a booked cell, or 2 if its channel is converted.
        self._ring = xp.zeros((instances, delays + 1, outputs), dtype=xp.uint8)
        self._until = xp.zeros((instances, 0), dtype=xp.int64)  # with durations, when each output becomes free
        self._taken = xp.zeros((instances, outputs), dtype=Index)

    def enter(
        self, slot: int, arrivals: Batch, lifetimes: Lifetimes, offered: Any, cells: Any, allocations: Any
    ) -> Booked:
        """Book each channel's cell. `offered` is the budget that each instance's solver was given, or None."""
        xp, count, (ends, durations) = self._xp, len(arrivals), lifetimes
        if durations is not None:
            self._until = self._until if self._until.size else xp.full(self._taken.shape, slot, dtype=xp.int64)
            ends = self._until <= slot
        ends = xp.empty((count, 0), dtype=xp.uint8) if ends is None else ends.astype(xp.uint8)
        budgets = (cells[:0],) * 2 if offered is None else (arrivals.budget, offered)
        booked = Booked(*(xp.empty(shape, dtype=xp.int64) for shape in (count, allocations.shape, count, count)))
        times = slot, slot % self._ring.shape[1], ends, cells if durations is None else durations
        facts = arrivals.complete, self._must_be_maximum, *times, *budgets, arrivals.wavelength, cells, allocations
        _enter(arrivals, *facts, self._ring, self._taken, self._until, *booked)
        return booked


@step
def _could_serve_more(rows: Rows, work: BookingScratch, blocked: int, taken: np.ndarray, cells_each: int) -> bool:
    """Whether an alternating path leads from a blocked channel, which the queue begins with, to a free cell."""
    head, tail = 0, blocked
    while head < tail:
        channel = work.queue[Index(head)]
        head += 1
        for edge in range(Signed(rows.start[channel]), Signed(rows.stop[channel])):
            output = rows.reach[Index(edge)]
            if work.seen[output]:
                continue
            if taken[output] < cells_each:
                return True
            work.seen[output], holder = True, work.first_on[output]
            while holder != NONE:
                work.queue[Index(tail)], holder = holder, work.following[holder]
                tail += 1
    return False


@Routine
def _enter(
    number: int,
    batch: Arrays,
    work: BookingScratch,
    complete: bool,
    must_be_maximum: bool,
    slot: int,
    now: int,
    ends: np.ndarray,
    durations: np.ndarray,
    budgets: np.ndarray,
    offered: np.ndarray,
    wavelength: np.ndarray,
    cells: np.ndarray,
    allocations: np.ndarray,
    rings: np.ndarray,
    all_taken: np.ndarray,
    until: np.ndarray,
    faults: np.ndarray,
    waits: np.ndarray,
    conversions: np.ndarray,
    occupied: np.ndarray,
) -> None:
    first, stop, rows = instance_of(batch, number)
    ring, taken, ending = rings[number], all_taken[number], ends[number]
    past = ring[now - 1 if now else len(ring) - 1]  # This row now serves the longest delay.
    fault = blocked = converted = total = still_converted = 0
    for output in range(batch.outputs):
        staying = Signed(past[output]) * (1 - Signed(ending[output])) if len(ending) else 0
        taken[output] -= (past[output] != 0) & (staying == 0)
        past[output] = staying
        still_converted += staying >> 1
        total += Signed(taken[output])
        work.first_on[output], work.seen[output] = NONE, False
    for session in range(batch.sessions):
        work.served[session], waits[number, session] = 0, 0
    for channel in range(Signed(stop - first)):
        cell, session = cells[Index(first + channel)], batch.session[Index(first + channel)]
        if cell == NONE:
            work.queue[Index(blocked)] = channel
            blocked += 1
            continue
        delay = Signed(cell // Index(batch.outputs))
        output = Index(cell - delay * batch.outputs)
        if delay >= len(ring) or not (complete or reaches(rows, channel, output)):
            fault = _OUT_OF_REACH
            continue
        row = ring[Index(now + delay - (len(ring) if now + delay >= len(ring) else 0))]
        if row[output]:
            fault = _BOOKED_TWICE
        is_converted = output != wavelength[Index(first + channel)]
        row[output], work.following[channel], work.first_on[output] = 1 + is_converted, work.first_on[output], channel
        if until.shape[1]:
            until[number, output] = slot + Signed(durations[Index(first + channel)])
        taken[output] += 1
        work.served[session] += 1
        waits[number, session] += delay
        converted += is_converted
    for session in range(batch.sessions):
        if work.served[session] != allocations[number, session]:
            fault = max(fault, _MISCOUNTED)
    if len(budgets) and Signed(offered[number]) != Signed(budgets[number]) - still_converted:
        fault = _WRONG_BUDGET
    # Where converters may have run short, a free output need not be of use.
    could_convert_all = len(budgets) == 0 or offered[number] >= stop - first
    if (
        must_be_maximum
        and could_convert_all
        and fault == _SOUND
        and _could_serve_more(rows, work, blocked, taken, len(ring))
    ):
        fault = _LEFT_FREE
    faults[number], conversions[number], occupied[number] = fault, converted, total + Signed(stop - first) - blocked
