"""Conversion rules: which outputs each channel reaches.

Rules that depend on the wavelength alone are a table with a row per wavelength, which a whole batch shares.
`fanout` and `fanin` draw each instance's edges.
"""

from typing import NamedTuple

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.compiled import NONE, Index
from lexbatch.graph import Rows
from lexbatch.workload import loops
from lexbatch.workload.caching import kept_for_next_batch
from lexbatch.workload.model import Model
from lexbatch.workload.pool import pool_rows
from lexbatch.workload.streams import DRAW_RANGE, Stream, Streams, below
from lexbatch.workload.traffic import Channels


def wavelength_table(model: Model) -> Rows:
    """The outputs of each wavelength. A run of neighbouring outputs is a slice of one ascending list."""
    if model.converter is not None:
        unlisted = model.wavelengths - model.converter.shape[0]
        indptr = np.pad(model.converter.indptr, (0, unlisted), mode="edge").astype(Index)
        return Rows(indptr[:-1], indptr[1:], model.converter.indices.astype(Index))
    count = model.wavelengths
    k = {"none": 1, "full": 2 * count}.get(model.conversion, model.k)
    reach = np.arange(count)
    start, stop = reach - (k - 1) // 2, reach + k // 2 + 1
    if model.conversion == "circular":
        wrapped = np.flatnonzero((start < 0) | (stop > count))
        own_rows = np.sort((start[wrapped, None] + np.arange(k)) % count, axis=1)
        start[wrapped] = count + k * np.arange(len(wrapped))
        stop[wrapped] = start[wrapped] + k
        reach = np.concatenate([reach, own_rows.ravel()])
    else:
        start, stop = np.maximum(start, 0), np.minimum(stop, count)
    return Rows(start.astype(Index), stop.astype(Index), reach.astype(Index))


@kept_for_next_batch
def _table_on(backend: Backend, model: Model) -> Rows:
    return Rows(*map(backend.xp.asarray, wavelength_table(model)))


def rows_by_wavelength(model: Model, streams: Streams, offsets: Array, wavelength: Array) -> Rows:
    """Each channel shares its wavelength's row of the table. Only a pool's rows depend on the other channels."""
    if model.conversion == "pool":
        return pool_rows(model, streams, offsets, wavelength)
    table = _table_on(streams.backend, model)
    if not streams.compiled:
        return Rows(table.start.take(wavelength), table.stop.take(wavelength), table.reach)
    rows = Rows(np.empty_like(wavelength), np.empty_like(wavelength), table.reach)
    loops.look_up(table.start, wavelength, rows.start)
    loops.look_up(table.stop, wavelength, rows.stop)
    return rows


class Drawn(NamedTuple):
    """A batch of instances with edges of their own."""

    offsets: Array
    session: Array
    rows: Rows


def _fanout(model: Model, streams: Streams, channels: Channels) -> Drawn:
    """Each channel picks outputs."""
    xp = streams.backend.xp
    draws = streams.per_channel(Stream.DEGREE, 1 + model.k, channels.offsets)
    picks = _pick(streams, draws[:, None], xp.full(1, model.wavelengths, dtype=xp.int64))
    return Drawn(channels.offsets, channels.session, _sort_into_rows(streams, picks[:, 0]))


def _fanin(model: Model, streams: Streams, channels: Channels) -> Drawn:
    """Each output picks channels. One that no output picks is no request."""
    draws = streams.stack(Stream.DEGREE, 1 + model.k, model.wavelengths)
    picks = _pick(streams, draws, channels.offsets[1:] - channels.offsets[:-1])
    del draws  # The batch needs most memory in the next step.
    requests, bounds, reach = _transpose(streams, picks, channels.offsets, len(channels.session))
    offsets = streams.backend.xp.searchsorted(requests, channels.offsets)
    return Drawn(offsets, channels.session.take(requests), Rows(bounds[:-1], bounds[1:], reach))


RANDOM = {"fanout": _fanout, "fanin": _fanin}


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
