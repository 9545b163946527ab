"""Fairness over time: a session's head start is what it got in the last `memory` slots."""

from dataclasses import replace

from lexbatch.backend import Array, Backend
from lexbatch.compiled import Index
from lexbatch.graph import Batch
from lexbatch.sequences.state import State
from lexbatch.workload.draw import Slot
from lexbatch.workload.model import Model


class Memory(State):
    def __init__(self, model: Model, instances: int, backend: Backend) -> None:
        super().__init__(model, instances, backend)
        self._ring = self.xp.zeros((model.memory, instances, model.sessions), dtype=Index)
        self._total, self._oldest = self.xp.zeros((instances, model.sessions), dtype=Index), 0

    @staticmethod
    def is_needed(model: Model, is_maximum: bool) -> bool:
        return model.memory > 0

    def offer(self, batch: Batch, slot: Slot) -> Batch:
        return replace(batch, head_start=self._total)

    def advance(self, batch: Batch, match: Array, allocations: Array) -> Array:
        self._total = self._total + allocations - self._ring[self._oldest]
        self._ring[self._oldest] = allocations
        self._oldest = (self._oldest + 1) % self.model.memory
        return match
