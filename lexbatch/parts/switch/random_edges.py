"""The rules that draw each instance's edges, whatever the wavelengths of its channels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lexbatch.backend import Array
from lexbatch.compiled import NONE, Index
from lexbatch.draws import loops
from lexbatch.draws.streams import DRAW_RANGE, Stream, Streams, below
from lexbatch.errors import InputError
from lexbatch.graph import Rows
from lexbatch.parts.switch.conversion import Connected, Conversion
from lexbatch.parts.switch.windows import check_k
from lexbatch.parts.traffic.interface import Channels, Traffic


@dataclass(frozen=True, eq=False)
class _RandomEdges(Conversion):
    k: int = 1

    keys = ("k",)
    has_wavelengths = keeps_own = False

    @property
    def degree(self) -> float:
        return self.k


class Fanout(_RandomEdges):
    """Each channel picks outputs."""

    def connect(self, streams: Streams, channels: Channels) -> Connected:
        xp = streams.backend.xp
        draws = streams.per_channel(Stream.DEGREE, 1 + self.k, channels.offsets)
        picks = _pick(streams, draws[:, None], xp.full(1, self.wavelengths, dtype=xp.int64))
        return Connected(channels.offsets, channels.session, _sort_into_rows(streams, picks[:, 0]), None)

    def graph_bytes(self, channels: Any, busiest: Any) -> tuple[Any, Any]:
        return (16 + 4 * self.k) * channels, 8 * (self.k + 1) * busiest + (12 * self.k + 24) * channels

    def check(self) -> None:
        check_k(self.k, self.wavelengths)


class Fanin(_RandomEdges):
    """Each output picks channels."""

    drops_channels = True

    def connect(self, streams: Streams, channels: Channels) -> Connected:
        draws = streams.stack(Stream.DEGREE, 1 + self.k, self.wavelengths)
        picks = _pick(streams, draws, channels.offsets[1:] - channels.offsets[:-1])
        del draws  # The batch needs most memory in the next step.
        requests, bounds, reach = _transpose(streams, picks, channels.offsets, len(channels.session))
        offsets = streams.backend.xp.searchsorted(requests, channels.offsets)
        return Connected(offsets, channels.session.take(requests), Rows(bounds[:-1], bounds[1:], reach), None)

    def edges(self, channels: Any) -> Any:
        return self.k * self.wavelengths

    def graph_bytes(self, channels: Any, busiest: Any) -> tuple[Any, Any]:
        return 16 * channels + 4 * self.edges(channels), 30 * self.edges(channels) + 44 * channels

    def check_traffic(self, traffic: Traffic) -> None:
        if traffic.has_fixed_count and self.k > traffic.busiest:
            raise InputError(
                f"sweep.k={self.k} is more than the {traffic.busiest} channels that a fanin output could "
                "draw. Lower sweep.k or raise the load."
            )


def _pick(streams: Streams, draws: Array, population: Array) -> Array:
    """Let owners pick from 1 to k distinct members of their group's population, or all of it if it has fewer.

    `draws`, which may be overwritten, is shaped (1 + k, groups, owners). The picks are (k, groups, owners), with
    NONE in the places left over. The first draw decides how many are used: `below(draw, k) + 1`. Each later draw is
    a rank among the members still left, so it steps past each earlier pick at or below it.
    """
    if streams.compiled:
        loops.pick_in_place(draws, population)
        return draws[1:]
    xp, k = streams.backend.xp, len(draws) - 1
    earlier = xp.arange(k, dtype=xp.int64)[:, None, None]
    left = population[:, None] - earlier
    picks = below(xp, draws[1:], xp.maximum(left, 1))
    for j in reversed(range(k - 1)):
        picks[j + 1 :] += picks[j + 1 :] >= picks[j]
    least_draw = ((earlier * DRAW_RANGE + (k - 1)) // k).astype(xp.uint32)
    blank = ((draws[0] < least_draw) | (left < 1)).astype(xp.uint32)
    picks |= xp.negative(blank, out=blank)
    return picks


def _sort_into_rows(streams: Streams, picks: Array) -> Rows:
    """A row for each column of `picks`, which is overwritten. It has room for k outputs and stops short of NONE."""
    xp, (k, owners) = streams.backend.xp, picks.shape
    start = xp.arange(owners, dtype=xp.uint32) * np.uint32(k)
    if streams.compiled:
        rows = Rows(start, np.empty(owners, Index), np.empty(k * owners, Index))
        loops.sort_into_rows(picks, rows.stop, rows.reach)
        return rows
    for turn in range(k):  # An odd-even transposition sort, row by row, is faster than sorting many short columns.
        upper, lower = picks[turn % 2 : -1 : 2], picks[turn % 2 + 1 :: 2]
        least = xp.minimum(upper, lower)
        xp.maximum(upper, lower, out=lower)
        upper[...] = least
    return Rows(start, start + (picks != NONE).sum(axis=0, dtype=xp.uint32), xp.stack(list(picks), axis=1).ravel())


def _transpose(streams: Streams, picks: Array, offsets: Array, channels: int) -> tuple[Array, Array, Array]:
    """The channels that were picked, and CSR of the owners that picked each. Each instance is a group."""
    xp, (k, _, owners) = streams.backend.xp, picks.shape
    if streams.compiled:
        scratch = np.empty(k * owners, np.uint64), np.zeros(np.diff(offsets).max(), Index)
        picked, bounds, reach = np.empty(channels, np.int64), np.empty(channels + 1, Index), np.empty(picks.size, Index)
        rows = loops.transpose_picks(picks, offsets, *scratch, picked, bounds, reach)
        return picked[:rows], bounds[: rows + 1], reach[: bounds[rows]]
    # Sorting keys of `channel << bits | owner` gathers each channel's owners.
    bits = (owners - 1).bit_length()
    key_type = xp.uint32 if (channels + 1) << bits < 1 << 32 else xp.uint64
    keys = picks + offsets[:-1, None].astype(key_type)
    keys <<= key_type(bits)
    keys |= xp.arange(owners, dtype=key_type)
    keys = keys[picks != NONE]
    keys.sort()
    channel = keys >> key_type(bits)
    is_bound = xp.ones(len(keys) + 1, dtype=bool)
    xp.not_equal(channel[1:], channel[:-1], out=is_bound[1:-1])
    bounds = xp.flatnonzero(is_bound)
    keys &= key_type((1 << bits) - 1)
    return channel.take(bounds[:-1]).astype(xp.int64), bounds.astype(xp.uint32), keys.astype(xp.uint32, copy=False)
