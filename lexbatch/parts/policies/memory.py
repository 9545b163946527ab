"""Fairness over time: a session's head start is what it got in the last `memory` slots."""

from dataclasses import dataclass
from typing import Any

from lexbatch.backend import Array
from lexbatch.compiled import Index
from lexbatch.parts.part import Keys
from lexbatch.parts.policies.interface import Policy, Ranking, Situation


@dataclass(frozen=True)
class Memory(Policy):
    memory: int

    key = "memory"

    @staticmethod
    def applies(keys: Keys) -> bool:
        return keys.get("memory", 0) > 0

    def start(self, xp: Any, instances: int, sessions: int) -> Ranking:
        ring = xp.zeros((self.memory, instances, sessions), dtype=Index)
        total = xp.zeros((instances, sessions), dtype=Index)

        def rank(situation: Situation) -> Array:
            nonlocal total
            oldest = situation.slot % self.memory
            total = total + situation.allocations - ring[oldest]
            ring[oldest] = situation.allocations
            return total

        return rank

    @property
    def slots_kept(self) -> int:
        return self.memory

    @property
    def warmup(self) -> float:
        return 3 * self.memory
