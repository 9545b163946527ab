"""What every kind of state does. A new kind is a subclass, listed in `lane.KINDS`."""

from abc import ABC, abstractmethod

from lexbatch.backend import Array, Backend
from lexbatch.compiled import NONE, Index
from lexbatch.graph import Batch
from lexbatch.workload.draw import Slot
from lexbatch.workload.model import Model


class State(ABC):
    """What one solver's switch carries from slot to slot, in each instance of a batch. It begins empty."""

    def __init__(self, model: Model, instances: int, backend: Backend) -> None:
        self.model, self.instances, self.backend, self.xp = model, instances, backend, backend.xp

    @staticmethod
    @abstractmethod
    def is_needed(model: Model, is_maximum: bool) -> bool:
        """`is_maximum` says whether the solver promises to serve as many channels as can be."""

    @abstractmethod
    def offer(self, batch: Batch, slot: Slot) -> Batch:
        """The slot as the solver is to see it: the same channels, with other outputs or with head starts."""

    @abstractmethod
    def advance(self, batch: Batch, match: Array, allocations: Array) -> Array:
        """Take in the decision on the offered batch. Returns it in cells, as `checker.bookings` numbers them."""

    def room_for_edges(self, count: int) -> Array:
        if count >= NONE:  # The worker answers this with a smaller batch.
            raise MemoryError("A batch has too many edges to number.")
        return self.xp.zeros(count, dtype=Index)
