"""What a policy is. Before each slot it gives every session a head start, and those of a point's policies add up."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from lexbatch.backend import Array
from lexbatch.parts.part import Keys, Part


class Situation(NamedTuple):
    """What is known as a slot begins. The arrays are uint32, instances by sessions, and must not be changed."""

    slot: int  # The warm-up has the negative numbers.
    allocations: Array  # in the slot before, and zeros in the first
    held: Array  # the outputs that each session's lightpaths hold


# It is called once for each slot of a batch, in order, and returns uint32 head starts, instances by sessions.
Ranking = Callable[[Situation], Array]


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
    def slots_kept(self) -> int:
        """For how many slots the policy keeps a number for each session. This sizes its state and its head starts."""
        return 0
