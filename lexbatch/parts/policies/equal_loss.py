"""`fairness=loss`: even out the share of its channels that each session loses, times its weight.

Over the last `memory` slots let L be a session's losses, and A its requests over its weight, including this slot's R.
Its due part of all the losses is sum(L) * A / sum(A). Its head start is that, rounded down, less L and R. Its head
start plus its allocation is then its due less all that it will have lost, which is what a fair solver evens out.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lexbatch.backend import Array
from lexbatch.contracts import Contracts
from lexbatch.parts.part import Keys
from lexbatch.parts.policies.interface import Policy, Ranking, Ruling, Situation
from lexbatch.parts.policies.memory import SlidingSum
from lexbatch.weights import Weights, inverse_weights

_FINEST = 2**24  # Weights that are not in simple proportions are rounded to whole numbers up to this.
_ENOUGH_MEMORY = 64  # With this many slots, small ISPs beside a hog lose 65% and the hog 60%; with 16, 72% and 58%.


@dataclass(frozen=True, eq=False)
class EqualLoss(Policy):
    memory: int = 0
    weights: Weights | None = None
    contracts: Contracts | None = None

    key = "fairness"

    @staticmethod
    def applies(keys: Keys) -> bool:
        return keys.get("fairness") == "loss"

    def caveats(self) -> list[str]:
        if self.memory >= _ENOUGH_MEMORY:
            return []
        return [
            "sweep.fairness=loss evens out shares only over many slots. With little or no memory it evens out the "
            "number of lost channels, so a small session can lose all of its own. Set sweep.memory to "
            f"{_ENOUGH_MEMORY} or more."
        ]

    def start(self, xp: Any, instances: int, sessions: int) -> Ranking:
        if not self.memory:
            return lambda situation: Ruling(-situation.requests, ignores_weights=True)
        asked, served = (SlidingSum(xp, self.memory, instances, sessions) for _ in range(2))
        earlier, scale = xp.zeros((instances, sessions), dtype=xp.uint32), xp.asarray(self._scale(sessions))

        def rule(situation: Situation) -> Ruling:
            nonlocal earlier
            before, requests = asked.add(earlier).astype(xp.int64), situation.requests
            lost, earlier = before - served.add(situation.allocations), requests.astype(xp.uint32)
            return Ruling(self._due(xp, (before + requests) * scale, lost) - lost - requests, ignores_weights=True)

        return rule

    def _scale(self, sessions: int) -> np.ndarray:
        """Whole numbers in proportion to 1 / weight, so that every sum is exact on any backend."""
        inverse = self.weights.table(inverse_weights) if self.weights else None
        if inverse is None:
            return np.ones(sessions, np.int64)
        return np.ceil(inverse if inverse.min() >= 1 else inverse * _FINEST).astype(np.int64)

    def _due(self, xp: Any, demand: Array, lost: Array) -> Array:
        all_lost, all_demand = lost.sum(axis=1)[:, None], xp.maximum(demand.sum(axis=1), 1)[:, None]

        def due(part: Array) -> Array:
            return (part.astype(xp.float64) * all_lost / all_demand).astype(xp.int64)

        if not self.contracts or not self.contracts.has_isps:
            return due(demand)
        # These add up to the due that the ISP would have as one session, so that it gains nothing by rounding.
        so_far = self.contracts.running_sums(xp, demand)
        return due(so_far) - due(so_far - demand)

    @property
    def slots_kept(self) -> int:
        return 2 * self.memory

    @property
    def warmup(self) -> float:
        return 3 * self.memory
