"""What each session asked for and got, which the results of `solve` and `solve_network` have in common."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Shares:
    """The arrays are aligned, by sorted session label."""

    sessions: np.ndarray
    requests: np.ndarray
    allocations: np.ndarray

    @property
    def matched(self) -> int:
        return int(self.allocations.sum())

    @property
    def discrepancies(self) -> np.ndarray:
        return self.requests - self.allocations
