"""What each session asked for and got, which the results of `solve` and `solve_network` have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

_SHOWN = 8


def abridged(items: list[Any], show: Callable[[Any], str] = repr) -> str:
    more = f", and {len(items) - _SHOWN:,} more" if len(items) > _SHOWN else ""
    return f"[{', '.join(map(show, items[:_SHOWN]))}{more}]"


@dataclass(frozen=True, eq=False, repr=False)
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

    def __repr__(self) -> str:
        shares = list(zip(self.sessions.tolist(), self.allocations, self.requests, strict=True))
        listed = abridged(shares, lambda share: "{!r}: {} of {}".format(*share))
        return f"<{type(self).__name__}: {self.matched:,} of {self.requests.sum():,} requests granted {listed}>"
