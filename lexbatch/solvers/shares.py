"""What each session asked for and got, which the results of `solve` and `solve_network` have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lexbatch.text import abridged


def short_list(items: list[Any], show: Callable[[Any], str] = repr) -> str:
    return f"[{', '.join(abridged(map(show, items), len(items)))}]"


@dataclass(frozen=True, eq=False, repr=False)
class Shares:
    """Each array has an entry for each session, in the order of the sorted labels."""

    sessions: np.ndarray
    requests: np.ndarray
    allocations: np.ndarray

    @property
    def matched(self) -> int:
        """How many requests are granted in all."""
        return int(self.allocations.sum())

    @property
    def discrepancies(self) -> np.ndarray:
        """How many of each session's requests are blocked."""
        return self.requests - self.allocations

    def __repr__(self) -> str:
        shares = list(zip(self.sessions.tolist(), self.allocations, self.requests, strict=True))
        listed = short_list(shares, lambda share: "{!r}: {} of {}".format(*share))
        return f"<{type(self).__name__}: {self.matched:,} of {self.requests.sum():,} requests granted {listed}>"
