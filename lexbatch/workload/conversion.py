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
from lexbatch.workload.streams import Stream, Streams, below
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
    """A block of instances with edges of their own."""

    offsets: Array
    session: Array
    start: Array  # each channel's first edge; it ends where the next one's begin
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


def _key_type(xp: Array, channels: int, output_bits: int) -> Array:
    """The narrowest integer for `channel << output_bits | output`. Its largest value marks no edge."""
    return xp.uint32 if (channels + 1) << output_bits < 1 << 32 else xp.uint64


def _blank_unused(xp: Array, keys: Array, degree: Array) -> None:
    """Set all bits of the keys, shaped (k, ...), that lie beyond their owner's degree."""
    rank = xp.arange(len(keys), dtype=xp.uint32).reshape(-1, *[1] * (keys.ndim - 1))
    blank = (rank >= degree).astype(keys.dtype)
    keys |= xp.negative(blank, out=blank)


def _sorted_edges(xp: Array, keys: Array, output_bits: int) -> tuple[Array, Array, Array]:
    """CSR from a row of keys per group of channels: the channels that have edges, their starts, the outputs."""
    keys.sort(axis=-1)
    keys = keys[keys != keys.dtype.type(np.iinfo(keys.dtype).max)]
    channel = keys >> keys.dtype.type(output_bits)
    is_first = xp.ones(len(keys), dtype=bool)
    xp.not_equal(channel[1:], channel[:-1], out=is_first[1:])
    start = xp.flatnonzero(is_first)
    keys &= keys.dtype.type((1 << output_bits) - 1)
    return channel.take(start).astype(xp.int64), start, keys.astype(xp.uint32, copy=False)


def _fanout(model: Model, streams: Streams, channels: Channels) -> Drawn:
    xp = streams.backend.xp
    draws = per_channel(xp, channels.offsets, lambda positions: streams.stack(Stream.DEGREE, 1 + model.k, positions))
    count, bits = len(channels.session), (model.wavelengths - 1).bit_length()
    key_type = _key_type(xp, count, bits)
    keys = _distinct(xp, draws[1:], model.wavelengths).astype(key_type, copy=False)
    keys |= xp.arange(count, dtype=key_type) << key_type(bits)
    _blank_unused(xp, keys, below(xp, draws[0], model.k) + np.uint32(1))
    # Short sorts are faster per element than one long one, and no channel's edges leave its group.
    group = max(size for size in (1, 2, 4, 8, 16, 32) if count % size == 0)
    keys = xp.ascontiguousarray(keys.reshape(model.k, count // group, group).transpose(1, 0, 2))
    _, start, reach = _sorted_edges(xp, keys.reshape(count // group, model.k * group), bits)
    return Drawn(channels.offsets, channels.session, start, reach)


def _fanin(model: Model, streams: Streams, channels: Channels) -> Drawn:
    """An instance with fewer channels than an output's degree gives that output all of them."""
    xp = streams.backend.xp
    draws = streams.stack(Stream.DEGREE, 1 + model.k, model.wavelengths)
    counts = (channels.offsets[1:] - channels.offsets[:-1])[:, None]
    bits = (model.wavelengths - 1).bit_length()
    key_type = _key_type(xp, len(channels.session), bits)
    keys = _distinct(xp, draws[1:], counts).astype(key_type, copy=False)
    keys <<= key_type(bits)
    first_key = channels.offsets[:-1, None].astype(key_type) << key_type(bits)
    keys += first_key | xp.arange(model.wavelengths, dtype=key_type)
    _blank_unused(xp, keys, xp.minimum(below(xp, draws[0], model.k) + np.uint32(1), counts.astype(xp.uint32)))
    keys = xp.ascontiguousarray(keys.transpose(1, 0, 2)).reshape(len(streams), -1)
    requests, start, reach = _sorted_edges(xp, keys, bits)
    return Drawn(xp.searchsorted(requests, channels.offsets), channels.session.take(requests), start, reach)


RANDOM = {"fanout": _fanout, "fanin": _fanin}
