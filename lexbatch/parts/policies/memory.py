"""Fairness over time: a session's head start is what it got in the last `memory` slots."""

from dataclasses import dataclass
from typing import Any

from lexbatch.backend import Array
from lexbatch.compiled import Index
from lexbatch.parts.part import Keys
from lexbatch.parts.policies.interface import Policy, Ranking, Ruling


class SlidingSum:
    """The sum of the last few uint32 arrays, each shaped instances by sessions."""

    def __init__(self, xp: Any, length: int, instances: int, sessions: int) -> None:
        self._ring = xp.zeros((length, instances, sessions), dtype=Index)
        self._total, self._oldest = xp.zeros((instances, sessions), dtype=Index), 0

    def add(self, latest: Array) -> Array:
        self._total = self._total + latest - self._ring[self._oldest]
        self._ring[self._oldest] = latest
        self._oldest = (self._oldest + 1) % len(self._ring)
        return self._total


@dataclass(frozen=True)
class Memory(Policy):
    memory: int

    key = "memory"

    @staticmethod
    def applies(keys: Keys) -> bool:
        return keys.get("memory", 0) > 0 and keys.get("fairness", "allocation") == "allocation"

    def start(self, xp: Any, instances: int, sessions: int) -> Ranking:
        served = SlidingSum(xp, self.memory, instances, sessions)
        return lambda situation: Ruling(served.add(situation.allocations))

    @property
    def slots_kept(self) -> int:
        return self.memory

    @property
    def warmup(self) -> float:
        return 3 * self.memory
