"""Turn channels away at random, before any solver sees them."""

from lexbatch.backend import Array
from lexbatch.draws.streams import DRAW_RANGE, Stream, Streams, instance_numbers


def admitted_channels(streams: Streams, offsets: Array, owner: Array, most: Array, turn: int = 0) -> Array:
    """The numbers of the channels that may compete, ascending.

    `owner` has a number for each channel, and `most` is instances by those numbers. Each policy of a point has its own
    `turn`, and so its own draws.
    """
    xp, offsets = streams.backend.xp, offsets.astype(streams.backend.xp.int64)
    group = instance_numbers(xp, offsets, len(owner)) * most.shape[1] + owner
    order = xp.argsort(group * DRAW_RANGE + streams.per_channel(Stream.ADMISSION + turn, 1, offsets)[0], kind="stable")
    group = group[order]
    place = xp.arange(len(group), dtype=xp.int64) - xp.searchsorted(group, group)
    return xp.sort(order[place < most.ravel()[group]])
