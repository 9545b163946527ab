"""Conversion rules: which outputs each channel reaches.

Rules that depend on the wavelength alone are a table with a row per wavelength, which a whole batch shares.
`fanout` and `fanin` draw each instance's edges.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lexbatch.backend import Array
from lexbatch.compiled import Index
from lexbatch.graph import Rows
from lexbatch.workload.model import Model
from lexbatch.workload.streams import DRAW_RANGE, Stream, Streams, below
from lexbatch.workload.traffic import Channels, per_channel


@lru_cache(maxsize=1)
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


class Drawn(NamedTuple):
    """A batch of instances with edges of their own. The last three are its Rows."""

    offsets: Array
    session: Array
    start: Array
    stop: Array
    reach: Array


def _distinct(xp: Array, draws: Array, population: Array) -> Array:
    """Turn draws, shaped (k, ...), into k distinct members of a population, in uniformly random order.

    The j-th draw is a rank among the members still left, so it steps past each earlier pick at or below it.
    """
    earlier = xp.arange(len(draws), dtype=xp.int64).reshape(-1, *[1] * (draws.ndim - 1))
    picks = below(xp, draws, xp.maximum(population - earlier, 1))
    for j in reversed(range(len(picks) - 1)):
        picks[j + 1 :] += picks[j + 1 :] >= picks[j]
    return picks


def _blank_unused(xp: Array, picks: Array, degree_draws: Array) -> Array:
    """Set all bits of the picks, shaped (k, ...), that lie beyond their owner's degree. Returns which those are.

    The degree is `below(degree_draws, k) + 1`, and thresholds on the draws give the same in fewer passes.
    """
    k = len(picks)
    thresholds = (xp.arange(k, dtype=xp.int64) * DRAW_RANGE + (k - 1)) // k
    unused = degree_draws < thresholds.astype(xp.uint32).reshape(-1, *[1] * degree_draws.ndim)
    blank = unused.astype(picks.dtype)
    picks |= xp.negative(blank, out=blank)
    return unused


def _sort_columns(xp: Array, table: Array) -> None:
    """Odd-even transposition on whole rows, which beats a sort call for each of many short columns."""
    for turn in range(len(table)):
        upper, lower = table[turn % 2 : -1 : 2], table[turn % 2 + 1 :: 2]
        least = xp.minimum(upper, lower)
        xp.maximum(upper, lower, out=lower)
        upper[...] = least


def _fanout(model: Model, streams: Streams, channels: Channels) -> Drawn:
    """Every row has room for k outputs, and stops short of the blanks."""
    xp = streams.backend.xp
    draws = per_channel(xp, channels.offsets, lambda positions: streams.stack(Stream.DEGREE, 1 + model.k, positions))
    picks = _distinct(xp, draws[1:], model.wavelengths)
    unused = _blank_unused(xp, picks, draws[0])
    _sort_columns(xp, picks)
    start = xp.arange(len(channels.session), dtype=xp.uint32) * np.uint32(model.k)
    stop = start + np.uint32(model.k) - unused.sum(axis=0, dtype=xp.uint32)
    return Drawn(channels.offsets, channels.session, start, stop, xp.stack(list(picks), axis=1).ravel())


def _fanin(model: Model, streams: Streams, channels: Channels) -> Drawn:
    """Sorting keys of `channel << bits | output` turns the outputs' picks into the channels' rows."""
    xp = streams.backend.xp
    draws = streams.stack(Stream.DEGREE, 1 + model.k, model.wavelengths)
    counts = (channels.offsets[1:] - channels.offsets[:-1])[:, None]
    bits = (model.wavelengths - 1).bit_length()
    key_type = xp.uint32 if (len(channels.session) + 1) << bits < 1 << 32 else xp.uint64
    blank = key_type(np.iinfo(key_type).max)
    keys = _distinct(xp, draws[1:], counts).astype(key_type, copy=False)
    keys <<= key_type(bits)
    keys += (channels.offsets[:-1, None].astype(key_type) << key_type(bits)) | xp.arange(
        model.wavelengths, dtype=key_type
    )
    _blank_unused(xp, keys, draws[0])
    if int(counts.min()) < model.k:  # An instance with fewer channels than an output's degree gives it all of them.
        keys = xp.where(xp.arange(model.k)[:, None, None] < counts, keys, blank)
    keys = xp.ascontiguousarray(keys.transpose(1, 0, 2)).reshape(len(streams), -1)
    keys.sort(axis=-1)
    keys = keys[keys != blank]
    channel = keys >> key_type(bits)
    is_bound = xp.ones(len(keys) + 1, dtype=bool)
    xp.not_equal(channel[1:], channel[:-1], out=is_bound[1:-1])
    bounds = xp.flatnonzero(is_bound)
    requests = channel.take(bounds[:-1]).astype(xp.int64)
    keys &= key_type((1 << bits) - 1)
    bounds, reach = bounds.astype(xp.uint32), keys.astype(xp.uint32, copy=False)
    offsets = xp.searchsorted(requests, channels.offsets)
    return Drawn(offsets, channels.session.take(requests), bounds[:-1], bounds[1:], reach)


RANDOM = {"fanout": _fanout, "fanin": _fanin}
