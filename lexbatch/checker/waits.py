"""Count the served channels of each class by how long they wait, from the cells that the second check has passed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.compiled import NONE, Index, Signed
from lexbatch.graph import Batch
from lexbatch.launch.routine import Arrays, Routine, Single

_MOST_CLASSES = 1000  # More than these, as the sessions of a trace can be, are counted as one.


class WaitCounts:
    """`counts` is instances by classes by waits. It grows with the waits that occur, whatever the delay lines allow."""

    def __init__(
        self, backend: Backend, instances: int, sessions: int, class_sizes: Sequence[int], delays: int
    ) -> None:
        sizes = class_sizes if 0 < len(class_sizes) <= _MOST_CLASSES else [sessions]
        self._backend, self._delays = backend, delays
        self._class_of = backend.xp.asarray(np.repeat(np.arange(len(sizes), dtype=Index), sizes))
        self.counts = backend.xp.zeros((instances, len(sizes), 1), dtype=Index)

    def add(self, arrivals: Batch, cells: Array) -> None:
        backend, width = self._backend, self.counts.shape[2]
        if width <= self._delays and len(cells):
            # NONE is the largest Index, so one more than that is 0.
            longest = (int(backend.to_host((cells + Index(1)).max())) - 1) // arrivals.outputs
            if longest >= width:
                self.counts = widened(backend.xp, self.counts, min(2 * longest, self._delays + 1))
        _count_waits(arrivals, cells, self._class_of, self.counts)


def widened(xp: Array, counts: Array, width: int) -> Array:
    """With zeros added along the last axis, up to this width."""
    if not (lacking := width - counts.shape[-1]):
        return counts
    return xp.concatenate([counts, xp.zeros((*counts.shape[:-1], lacking), dtype=counts.dtype)], axis=-1)


class NoScratch(NamedTuple):
    unused: Single


@Routine
def _count_waits(
    number: int, batch: Arrays, work: NoScratch, cells: np.ndarray, class_of: np.ndarray, counts: np.ndarray
) -> None:
    for channel in range(Signed(batch.offsets[number]), Signed(batch.offsets[number + 1])):
        cell = cells[Index(channel)]
        if cell != NONE:
            counts[number, class_of[batch.session[Index(channel)]], cell // Index(batch.outputs)] += 1
