"""What the checker found of consecutive instances, in the forms that the formulas of metrics share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lexbatch.backend import Array
from lexbatch.weights import Weights, inverse_weights


@dataclass(frozen=True, eq=False)
class Judged:
    """The arrays are those of the library `xp`. A sequence has the sums of its slots, and the grade of its worst.

    The derived arrays have sessions first. Each sum then adds whole rows, which is much faster than summing short ones.
    """

    xp: Any
    requests: Array  # instances by sessions
    allocations: Array  # solvers by instances by sessions
    grade: Array  # solvers by instances, as are the next two
    maxmin_exists: Array
    outputs: int  # the most channels that an instance can serve
    conversions: Array | None = None
    likelihood: Array | None = None  # per instance
    waits: Array | None = None  # like `allocations`: the delays of the served channels, added up
    wait_counts: Array | None = None  # served channels, shaped solvers by instances by classes by waits from 0
    guarantees_missed: Array | None = None  # like `allocations`: the slots in which its guarantee was not met
    guarantees: Array | None = None  # like `allocations`: the slots in which it had a guarantee
    drift: Array | None = None  # see `workload.lane.Lane.totals`
    weights: Weights | None = None
    exact_solver: int | None = None  # the index of a solver that promises LEX
    is_sequence: bool = False

    @cached_property
    def asked(self) -> Array:
        return self.xp.ascontiguousarray(self.requests.T[:, None, :], dtype=self.xp.int32)

    @cached_property
    def given(self) -> Array:
        return self.xp.ascontiguousarray(self.allocations.transpose(2, 0, 1), dtype=self.xp.int32)

    @cached_property
    def blocked(self) -> Array:
        return self.asked - self.given

    @cached_property
    def idle(self) -> Array:
        return self.asked == 0

    @cached_property
    def active(self) -> Array:
        return len(self.asked) - self.count(self.idle)

    @cached_property
    def matched(self) -> Array:
        return self.count(self.given)

    @cached_property
    def inverse_weights(self) -> np.ndarray | None:
        """Numbers in proportion to 1 / weight, or None if the weights are equal."""
        return None if self.weights is None else self.weights.table(inverse_weights)

    @cached_property
    def ranked(self) -> Array:
        """Allocation over weight, up to a common factor, sorted upward. The idle sessions' zeros come first."""
        xp, sessions, most = self.xp, len(self.given), self.outputs
        shares = (
            self.allocations if self.inverse_weights is None else self.allocations * xp.asarray(self.inverse_weights)
        )
        # Narrow integers are fastest, where no sum of squares or of ranks can overflow them.
        kind = xp.int32 if self.inverse_weights is None and most * max(most, sessions) < 2**31 else xp.float64
        return xp.ascontiguousarray(xp.sort(shares, axis=-1).transpose(2, 0, 1), dtype=kind)

    @cached_property
    def ranked_total(self) -> Array:
        return self.add_up(self.ranked)

    def count(self, by_session: Array) -> Array:
        return by_session.sum(axis=0, dtype=self.xp.int32)

    def add_up(self, by_session: Array) -> Array:
        """As floats. Sums of floats are taken in a fixed order, by folding the rows in half."""
        if by_session.dtype.kind != "f":
            return self.count(by_session).astype(self.xp.float64)
        while len(by_session) > 1:
            half = len(by_session) // 2
            folded = by_session[:half] + by_session[half : 2 * half]
            if len(by_session) % 2:
                folded[0] += by_session[-1]
            by_session = folded
        return by_session[0]

    def if_asked(self, values: Array) -> Array:
        return self.xp.where(self.active > 0, values, np.nan)

    def ratio_if_served(self, above: Array, below: Array) -> Array:
        return above / self.xp.where(self.matched > 0, below, np.nan)
