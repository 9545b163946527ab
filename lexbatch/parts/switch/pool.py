"""A pool of converters of full range, which the channels of one port share. Each port has its own.

Each wavelength that has arrivals keeps its output for its own channels. The converters are tuned to the lowest idle
wavelengths, and every channel reaches those. With D busy wavelengths out of W, N channels and C converters, a maximum
matching then serves D + min(N - D, C, W - D), which no other use of the pool can beat.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lexbatch.draws.streams import Streams, count_below, instance_numbers
from lexbatch.graph import Rows
from lexbatch.parts.switch.conversion import Connected, Conversion
from lexbatch.parts.traffic.interface import Channels


@dataclass(frozen=True, eq=False)
class Pool(Conversion):
    pool: int = 0

    keys = ("pool",)

    def connect(self, streams: Streams, channels: Channels) -> Connected:
        """Each channel's row has room for its own wavelength and for every converter."""
        xp, count, width = streams.backend.xp, self.wavelengths, int(self.degree)
        offsets, wavelength = channels.offsets, channels.wavelength()
        below = count_below(streams, offsets, wavelength, self.outputs)
        idle_so_far = xp.cumsum((below[:, 1:] == below[:, :-1]).ravel(), dtype=xp.int64)  # through the whole batch
        idle_after = idle_so_far[count - 1 :: count]
        idle_before = xp.concatenate([xp.zeros(1, dtype=xp.int64), idle_after[:-1]])
        tuned = xp.minimum(idle_after - idle_before, width - 1)
        column = xp.arange(width, dtype=xp.int64)
        # Past a port's tuned converters these belong to other ports, but its rows stop short of them.
        idle = (
            (xp.searchsorted(idle_so_far, idle_before[:, None] + column + 1) % self.outputs).astype(xp.uint32).ravel()
        )
        place = instance_numbers(xp, offsets, len(wavelength)) * self.outputs + wavelength
        port = place // count  # through the whole batch
        home = xp.minimum(idle_so_far[place] - idle_before[port], tuned[port])[:, None]
        others = idle[port[:, None] * width + column - (column > home)]
        reach = xp.where(column == home, wavelength[:, None], others)
        start = xp.arange(len(wavelength), dtype=xp.uint32) * np.uint32(width)
        rows = Rows(start, start + (tuned[port] + 1).astype(xp.uint32), reach.ravel())
        return Connected(offsets, channels.session, rows, wavelength)

    @property
    def pool_size(self) -> int:
        return min(self.pool, self.wavelengths - 1)

    @property
    def degree(self) -> float:
        return self.pool_size + 1

    def graph_bytes(self, channels: Any, busiest: Any) -> tuple[Any, Any]:
        return (16 + 4 * self.degree) * channels, (22 * self.degree + 40) * channels + 28 * self.wavelengths

    def caveats(self) -> list[str]:
        if not self.pool_size:
            return []
        return [
            "A pool tunes its converters to idle wavelengths only. Its total blocking is the least that they allow, "
            "but a small session can never take a wavelength that a large one occupies, so the same converters could "
            "be far fairer than LEX is here. To see that, use sweep.conversion=full with sweep.budget in place of the "
            "pool."
        ]
