"""What a policy is. Before each slot it rules on whose claim comes first, and on who is admitted.

The head starts of a point's policies add up, and a channel competes only if each of them admits it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from lexbatch.backend import Array
from lexbatch.contracts import Contracts
from lexbatch.draws.streams import Streams, count_below
from lexbatch.graph import Batch
from lexbatch.parts.part import Keys, Part


@dataclass(frozen=True)
class Situation:
    """What is known as a slot begins. The arrays are integers, instances by sessions, and must not be changed."""

    streams: Streams  # of this slot. The warm-up has the negative slots.
    arrivals: Batch
    allocations: Array  # in the slot before, and zeros in the first
    held: Array  # the outputs that each session's lightpaths hold

    @cached_property
    def requests(self) -> Array:
        offsets = self.arrivals.offsets.astype(self.streams.backend.xp.int64)
        below = count_below(self.streams, offsets, self.arrivals.session, self.arrivals.sessions)
        return below[:, 1:] - below[:, :-1]


class Ruling(NamedTuple):
    head_start: Array | None = None  # instances by sessions: uint32, or int64 if it may be negative
    # The most channels that may compete, as int64. It is instances by sessions, or with `contracts` by their ISPs.
    admitted: Array | None = None
    contracts: Contracts | None = None
    ignores_weights: bool = False  # The head starts allow for the weights already.


Ranking = Callable[[Situation], Ruling]  # It is called once for each slot of a batch, in order.


class Policy(Part, ABC):
    key: ClassVar[str]  # the key that turns it on

    @staticmethod
    @abstractmethod
    def applies(keys: Keys) -> bool:
        """Whether a point with these keys has the policy."""

    @abstractmethod
    def start(self, xp: Any, instances: int, sessions: int) -> Ranking:
        """Begin one solver's way through a batch. `xp` is NumPy or CuPy."""

    @property
    def has_state(self) -> bool:
        """Whether its rulings depend on what a solver decided in earlier slots."""
        return self.slots_kept > 0

    @property
    def slots_kept(self) -> int:
        """How many numbers it keeps for each session. This sizes its state, and bounds its head starts."""
        return 0

    @property
    def needs(self) -> tuple[str, ...]:
        """The fields of `Solver` that must be true if a fair solver is to heed the policy."""
        return ("takes_head_start",)

    @property
    def may_turn_away(self) -> bool:
        return False
