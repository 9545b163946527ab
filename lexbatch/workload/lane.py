"""A lane takes solvers through the slots of a batch, and adds up what they decide.

Where something carries over, each solver has a lane of its own, and so its own state. Otherwise all share one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from operator import add
from typing import Any

import numpy as np

from lexbatch.backend import NUMPY, Array, Backend
from lexbatch.checker.bookings import FAULTS, Bookings
from lexbatch.checker.grading import MAXIMUM, VALID, Judgement, judge
from lexbatch.checker.waits import WaitCounts
from lexbatch.compiled import NONE, Index
from lexbatch.contracts import Contracts
from lexbatch.errors import RunError
from lexbatch.graph import Batch, Context
from lexbatch.parts.policies.admission import admitted_channels
from lexbatch.parts.policies.interface import Ruling, Situation
from lexbatch.solvers.contract import InvalidMatchingError, Later, Solver
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS
from lexbatch.solvers.terms import under_terms
from lexbatch.workload.draw import Slot, draw_slots, only_channels
from lexbatch.workload.model import Model, model_of

_VERDICTS = "grade", "maxmin_exists"  # A sequence has those of its worst slot. All else adds up.

# Arrays by the names of the fields of `metrics.Judged`, each shaped solvers by instances, and perhaps by sessions.
Totals = dict[str, Array]


class Lane:
    def __init__(
        self, model: Model, solver: Solver, instances: int, backend: Backend = NUMPY, class_sizes: Sequence[int] = ()
    ) -> None:
        """A lane with a state has only one solver. `solver` is that one, or any of those that share the lane."""
        self._model, self._backend = model, backend
        xp, switch, is_maximum = backend.xp, model.switch, solver.promise >= MAXIMUM
        self._rankings = [policy.start(xp, instances, model.sessions) for policy in model.policies]
        self._occupancy = switch.start(backend, instances, model.sessions, is_maximum)
        self._bookings = self._occupancy and Bookings(xp, instances, switch.outputs, switch.delays, is_maximum)
        self._waits = switch.delays and WaitCounts(backend, instances, model.sessions, class_sizes, switch.delays)
        self._zeros = self._allocations = xp.zeros(
            (instances, model.sessions if self._rankings or model.metrics else 0), dtype=Index
        )
        # The terms of the present slot, as the policies gave them.
        self.head_start: Array | None = None
        self.contracts: Contracts | None = None
        self._states: dict[Any, Any] = {}  # of users' schedulers
        self._totals: Totals = {}
        self._halves: list[Totals] = []  # the totals after the first half of the slots, and before the second

    def offer(self, slot: Slot) -> Batch:
        """The slot as the lane's solvers see it."""
        held = self._occupancy.release(slot.arrivals, slot.lifetimes) if self._occupancy else self._zeros
        self.situation = Situation(slot.streams, slot.arrivals, self._allocations, held)
        rulings = [rank(self.situation) for rank in self._rankings]
        for turn, ruling in enumerate(rulings):
            if ruling.admitted is not None:
                slot = self._admit(slot, ruling, turn)
        self._admitted, batch = slot, self._occupancy.offer(slot.arrivals) if self._occupancy else slot.arrivals
        if self._model.point:
            batch = replace(batch, context=Context(self._model.point, slot.number, self._states))
        if not rulings:
            return batch
        if any(ruling.ignores_weights for ruling in rulings):
            batch = replace(batch, weights=None)
        head_starts = [ruling.head_start for ruling in rulings if ruling.head_start is not None]
        self.head_start = reduce(add, head_starts) if head_starts else None
        self.contracts = next((ruling.contracts for ruling in rulings if ruling.contracts), None)
        return under_terms(batch, self.head_start, self.contracts, held)

    def cells_of(self, offered: Batch) -> np.ndarray:
        """For a batch of one instance, a row for each offered output: the switch's output that it is, and its delay."""
        cells = np.arange(offered.outputs)
        if self._occupancy and len(self._occupancy.offered_cells) and (offered.rows.stop > offered.rows.start).any():
            cells = self._occupancy.offered_cells[cells].astype(np.int64)
        return np.column_stack(np.divmod(cells, self._model.switch.outputs)[::-1])

    def terms(self) -> dict[str, np.ndarray]:
        """For a batch of one instance, each session's contract in this slot, by the keywords of `solve`."""
        if not (contracts := self.contracts):
            return {}
        held = np.bincount(contracts.isp, self.situation.held[0]).astype(np.int64)[contracts.isp]
        guarantee = np.maximum(contracts.guarantee - held, 0)
        return {"priority": contracts.priority, "guarantee": guarantee, "isp": contracts.isp}

    def _admit(self, slot: Slot, ruling: Ruling, turn: int) -> Slot:
        owner = slot.arrivals.session
        if ruling.contracts:
            owner = self._backend.xp.asarray(ruling.contracts.isp).take(owner)
        kept = admitted_channels(slot.streams, slot.arrivals.offsets, owner, ruling.admitted, turn)
        return only_channels(self._model, slot, kept)

    def advance(self, offered: Batch, matchings: Array, judgement: Judgement, later: Later | None = None) -> None:
        """Take in the offered batch's graded matchings. Wrong bookings raise InvalidMatchingError, now or `later`."""
        slot, requests = self._admitted, judgement.requests
        if slot.arrivals is not self.situation.arrivals:  # The channels that were turned away count as blocked.
            requests = self.situation.requests.astype(Index)
        found = judgement._asdict() | {"requests": requests[None]}
        if self.contracts and self.contracts.guarantee.any():
            found |= self._guarantees(self.contracts, requests, judgement.allocations)
        self._allocations = judgement.allocations[0]
        if self._occupancy and self._bookings:
            match = matchings[0]
            if later:  # It is not yet known to be valid, and to book an output that does not exist would do harm.
                match = self._backend.xp.where(judgement.grade.min() >= VALID, match, NONE)
            cells = self._occupancy.book(slot.arrivals, slot.lifetimes, match)
            booked = self._bookings.enter(
                slot.number, slot.arrivals, slot.lifetimes, offered.budget, cells, self._allocations
            )
            if later:
                later(booked.fault.max(), partial(self._confirm_bookings, booked.fault))
            else:
                self._confirm_bookings(booked.fault, self._backend.to_host(booked.fault.max()))
            found |= {"conversions": booked.conversions[None], "occupied": booked.occupied[None]}
            if self._waits and slot.number >= 0:
                found["waits"] = booked.waits[None]
                self._waits.add(slot.arrivals, cells)
        if slot.arrivals.wavelength is None:
            del found["conversions"]
        if slot.arrivals.likelihood is not None:
            found["likelihood"] = slot.arrivals.likelihood[None]
        if slot.number >= 0:
            for metric in (each for each in self._model.metrics if each.is_by_slot):
                values = metric.taken(
                    self._backend.xp, requests, judgement.allocations, slot.number, self.situation.held
                )
                found[metric.function] = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
            self._add(found, slot.number + 1)

    def _confirm_bookings(self, faults: Array, worst: np.ndarray) -> None:
        if worst:
            position = int(np.flatnonzero(faults := self._backend.to_host(faults))[0])
            raise InvalidMatchingError(FAULTS[faults[position]], position)

    def _guarantees(self, contracts: Contracts, requests: Array, allocations: Array) -> Totals:
        """For each session, whether its ISP had a guarantee, and whether that was missed."""
        xp, isp = self._backend.xp, self._backend.xp.asarray(contracts.isp)
        guarantee = xp.asarray(contracts.guarantee[contracts.first_sessions])
        owed = xp.minimum(guarantee - contracts.by_isp(xp, self.situation.held), contracts.by_isp(xp, requests))
        missed = xp.stack([(contracts.by_isp(xp, each) < owed).take(isp, axis=1) for each in allocations], axis=0)
        has_one = xp.zeros(missed.shape, dtype=xp.int64) + (guarantee > 0).take(isp)
        return {"guarantees_missed": missed.astype(xp.int64), "guarantees": has_one}

    def _add(self, found: Totals, measured: int) -> None:
        xp, half = self._backend.xp, self._model.slots // 2
        for name, total in self._totals.items():
            found[name] = xp.minimum(total, found[name]) if name in _VERDICTS else total + found[name]
        self._totals = found
        self._halves += [found for end in (half, self._model.slots - half) if measured == end]

    def totals(self) -> Totals:
        """With a state, `drift` has the second half's losses less the first's, by session, and then the same of the
        cells that were booked. Only a warm-up that was too short gives it a mean other than zero."""
        xp, totals = self._backend.xp, dict(self._totals)
        if self._model.has_state and self._model.slots > 1:

            def drift(name: str) -> Array:
                whole, first, all_but_second = (part[name].astype(xp.int64) for part in (self._totals, *self._halves))
                return whole - all_but_second - first

            lost = drift("requests") - drift("allocations")
            totals["drift"] = xp.concatenate([lost, drift("occupied")[..., None]], axis=2) if self._bookings else lost
        if self._waits:
            totals["wait_counts"] = self._waits.counts[None]
        totals.pop("occupied", None)
        return totals


def lanes_for(model: Model, order: Sequence[int]) -> list[Sequence[int]]:
    """The solvers of each lane."""
    return [[which] for which in order] if model.has_state else [order]


def load_states(model: Model, solvers: Sequence[Solver]) -> None:
    """Compile, or load from the cache, the routines that the model's lanes will call, to keep that out of timings."""
    for is_maximum in {solver.promise >= MAXIMUM for solver in solvers} if model.switch.books_outputs else ():
        _run_small_example(model.switch.delays > 0, is_maximum)


@cache
def _run_small_example(has_delays: bool, is_maximum: bool) -> None:
    model = model_of(2, "none", "uniform", holding=1.0 if has_delays else 2.0, delays=int(has_delays), slots=2)
    solver = replace(SOLVERS["matching"], promise=MAXIMUM if is_maximum else VALID)
    offered_in(model, solver, draw_slots(NUMPY, model, 0, 0, 1), 1)


def offered_in(model: Model, solver: Solver, slots: Iterator[Slot], number: int) -> tuple[Lane, Batch]:
    """One instance's slot as the solver sees it, once it has been through those before."""
    lane = Lane(model, solver, 1)
    solver.prepare()
    while True:
        batch = lane.offer(slot := next(slots))
        if slot.number == number:
            return lane, batch
        if not model.has_state:
            continue
        judgement = judge(batch, matchings := solver.run(Problem(batch))[None])
        if judgement.grade[0, 0] < VALID:
            raise RunError(f"The solver's answer in slot {slot.number} is not a valid matching, so no slot follows.")
        lane.advance(batch, matchings, judgement)
