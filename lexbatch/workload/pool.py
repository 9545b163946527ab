"""A pool of converters of full range, which the channels of one output fibre share.

Each wavelength that has arrivals keeps its output for its own channels. The converters are tuned to the lowest idle
wavelengths, and every channel reaches those. With D busy wavelengths out of W, N channels and C converters, a maximum
matching then serves D + min(N - D, C, W - D), which no other use of the pool can beat.
"""

import numpy as np

from lexbatch.backend import Array
from lexbatch.graph import Rows
from lexbatch.workload.model import Model
from lexbatch.workload.streams import Streams, count_below, instance_numbers


def pool_rows(model: Model, streams: Streams, offsets: Array, wavelength: Array) -> Rows:
    """Each channel's row has room for its own wavelength and for every converter."""
    xp, count, width = streams.backend.xp, model.wavelengths, int(model.degree)
    below = count_below(streams, offsets, wavelength, count)
    idle_so_far = xp.cumsum((below[:, 1:] == below[:, :-1]).ravel(), dtype=xp.int64)  # through the whole batch
    idle_after = idle_so_far[count - 1 :: count]
    idle_before = xp.concatenate([xp.zeros(1, dtype=xp.int64), idle_after[:-1]])
    tuned = xp.minimum(idle_after - idle_before, width - 1)
    column = xp.arange(width, dtype=xp.int64)
    # Past an instance's tuned converters these are other instances' wavelengths, but its rows stop short of them.
    idle = (xp.searchsorted(idle_so_far, idle_before[:, None] + column + 1) % count).astype(xp.uint32).ravel()
    instance = instance_numbers(xp, offsets, len(wavelength))
    home = xp.minimum(idle_so_far[instance * count + wavelength] - idle_before[instance], tuned[instance])[:, None]
    reach = xp.where(column == home, wavelength[:, None], idle[instance[:, None] * width + column - (column > home)])
    start = xp.arange(len(wavelength), dtype=xp.uint32) * np.uint32(width)
    return Rows(start, start + (tuned[instance] + 1).astype(xp.uint32), reach.ravel())
