"""Rare sampling: `bernoulli` slots in which a maximum matching blocks, each with its likelihood.

By Hall's theorem a slot blocks exactly when some window of neighbouring wavelengths has more channels than the
outputs that it reaches. Widening a window by one wavelength adds at most one output, so a window that overflows can
be widened until it overflows by exactly one channel, or is the whole fibre. A slot therefore blocks exactly when one
of these events happens, each of the form "this window has this many channels" with a binomial probability:

- the whole fibre (without conversion: one wavelength) has any given number of channels above its outputs;
- a shorter window has one channel more than its outputs.

Their union is sampled as by Karp and Luby. Pick an event in proportion to its weight times its probability, and let
mu be the sum of those products. Draw the slot given that event, and let S > 0 be the summed weight of all events that
happen in it. A slot is then drawn S / mu times as often as by plain sampling. So its likelihood is mu / S, and the
mean of likelihood * f is the plain mean of any f that is zero on slots that do not block.

Any positive weights make that mean right, and those that keep S in proportion to the loss make it steady. A loss in
a shorter window comes with many events, as its neighbours overflow too, but the whole fibre can lose much with one.
So a shorter window weighs 1, and the whole fibre up to a quarter of the wavelengths, as long as that gets it no more
than half of the picks.

Only the choice among events is drawn, never their happening, so draws of 32 bits serve at any probability.
Stored runs replay from these events, their weights and their order, which must never change.
"""

from dataclasses import dataclass, field
from math import fsum, isqrt
from typing import Any, NamedTuple

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.compiled import Index
from lexbatch.draws import loops
from lexbatch.draws.caching import kept_for_next_batch
from lexbatch.draws.portable_math import binomial_mass
from lexbatch.draws.streams import Stream, Streams, below, count_below, instance_numbers
from lexbatch.parts.switch.conversion import Window
from lexbatch.parts.traffic.bernoulli import Bernoulli
from lexbatch.parts.traffic.interface import Channels

_CHOICE_BITS = 52


@dataclass(frozen=True, eq=False)
class Rare(Bernoulli):
    """The traffic of a point under rare sampling, to which `why_not_rare` must have no objection."""

    window: Window = field(kw_only=True)

    def draw(self, streams: Streams) -> Channels:
        xp, events = streams.backend.xp, _events_on(streams.backend, self)
        draws = streams.draws(Stream.EVENT, 3)
        choice = (draws[:, 0].astype(xp.int64) << (_CHOICE_BITS - 32)) | (draws[:, 1] >> (64 - _CHOICE_BITS))
        windows = events.kinds.take(xp.searchsorted(events.thresholds, choice, side="right"), axis=1)
        windows[0] += below(xp, draws[:, 2], windows[3])
        plain = streams.successes(Stream.ARRIVAL, self.inputs, self.chance)
        channels = self.on_inputs(streams, *_refill(streams, (self.fibers, self.wavelengths), plain, windows))
        wavelength = channels.wavelength()
        happening = _happening(self, streams, channels.offsets, wavelength, events.block_weight)
        return Channels(channels.offsets, channels.session, lambda: wavelength, events.total / happening)

    @property
    def expected_events(self) -> float:
        """The mean number of events in a plain slot, which is at least the chance that it blocks."""
        return _events(self).expected

    def drawing_bytes(self, channels: Any, busiest: Any) -> Any:
        return np.maximum(super().drawing_bytes(channels, busiest), 32 * channels + 100 * busiest)

    @property
    def drawn(self) -> float:
        return max(super().drawn, self.wavelengths)


class _Shape(NamedTuple):
    """Which windows a conversion rule has to watch."""

    block: int  # the length of the windows that may overflow by any number: they tile the fibre
    longest: int  # of the other windows, or 0 if there are none
    wraps: bool

    @classmethod
    def of(cls, traffic: Rare) -> "_Shape":
        count, (k, wraps) = traffic.wavelengths, traffic.window
        if k is None or k == 1:
            return cls(k or count, 0, False)
        return cls(count, count - (k if wraps else 1), wraps)


class _Events(NamedTuple):
    """Events that differ only in where their window starts make up one kind."""

    kinds: Array  # a column for each: the first start, the window's length, its channels, and the number of starts
    thresholds: Array  # between the kinds, on a draw of _CHOICE_BITS
    total: float  # mu
    block_weight: int
    expected: float  # the mean number of events in a plain slot


@kept_for_next_batch
def _events(traffic: Rare) -> _Events:
    count, k, shape = traffic.wavelengths, traffic.window.k or 1, _Shape.of(traffic)
    # Larger overflows add less than 1e-20 of the probability, by Bernstein's inequality.
    usual = max(shape.block, int(shape.block * traffic.fibers * traffic.chance)) + 1
    overflowing = np.arange(shape.block + 1, usual + 12 * isqrt(usual) + 60)
    length = np.arange(1, shape.longest + 1)
    families: list[tuple[Array, ...]] = [(0, shape.block, overflowing, count // shape.block)]
    if shape.wraps:
        families.append((0, length, length + k, count))
    else:  # A window at either end of the band lacks the outputs beyond it.
        families.append((1, length, length + k, count - 1 - length))
        families.append((0, length, length + k - (k - 1) // 2, 1))
        families.append((count - length, length, length + k - k // 2, 1))
    kinds = np.concatenate([np.broadcast_arrays(*family) for family in families], axis=1, dtype=np.int64)
    kinds = kinds[:, (kinds[2] <= kinds[1] * traffic.fibers) & (kinds[3] > 0)]
    chance = kinds[3] * binomial_mass(kinds[2], kinds[1] * traffic.fibers, traffic.chance)
    is_block = kinds[1] == shape.block
    of_blocks, of_others = fsum(chance[is_block]), fsum(chance[~is_block])
    heaviest = max(count // 4, 1)
    block_weight = heaviest if of_others >= of_blocks * heaviest else max(int(of_others / of_blocks), 1)
    cumulative = np.cumsum(chance * np.where(is_block, block_weight, 1))
    total = float(cumulative[-1])
    thresholds = np.rint(cumulative[:-1] / (total or 1) * 2.0**_CHOICE_BITS).astype(np.int64)
    return _Events(kinds, thresholds, total, block_weight, of_blocks + of_others)


@kept_for_next_batch
def _events_on(backend: Backend, traffic: Rare) -> _Events:
    events = _events(traffic)
    return events._replace(kinds=backend.xp.asarray(events.kinds), thresholds=backend.xp.asarray(events.thresholds))


def _happening(traffic: Rare, streams: Streams, offsets: Array, wavelength: Array, block_weight: int) -> Array:
    """S: the weights of the events that happen in each instance, summed."""
    xp, count, k, shape = streams.backend.xp, traffic.wavelengths, traffic.window.k or 1, _Shape.of(traffic)
    # From the start of a window to its end, the height rises by its channels less its length.
    height = count_below(streams, offsets, wavelength, count) - xp.arange(count + 1, dtype=xp.int64)
    happening = (height[:, shape.block :: shape.block] > height[:, : -1 : shape.block]).sum(axis=1) * block_weight
    if not shape.longest:
        return happening
    if shape.wraps:
        height = xp.concatenate([height, height[:, 1 : shape.longest] + height[:, -1:]], axis=1)
    else:
        height[:, 0] -= (k - 1) // 2
        height[:, -1] += k // 2
    height -= height.min()
    return happening + _count_rises(streams, height, count, shape.longest, k)


def _refill(streams: Streams, shape: tuple[int, int], busy: tuple[Array, Array], windows: Array) -> tuple[Array, Array]:
    """Redraw each instance's window, in the grid of fibres by wavelengths, with as many busy inputs as it needs.

    They are the first distinct ones in a sequence of uniform tries. `busy` and the result are offsets and inputs.
    """
    xp, (fibers, count), (offsets, inputs) = streams.backend.xp, shape, busy
    first, length, needed = windows[0], windows[1], windows[2]
    if streams.compiled:
        refilled = np.zeros_like(offsets), np.empty(len(inputs) + needed.sum(), Index)
        marks = np.zeros((fibers * count + 63) // 64, np.uint64)
        loops.refill_windows(streams.origin(Stream.TRY), windows, shape, busy, marks, refilled)
        return refilled[0], refilled[1][: refilled[0][-1]]
    bases = xp.arange(len(streams) + 1, dtype=xp.int64) * (fibers * count)
    owner = instance_numbers(xp, offsets, len(inputs))
    is_kept = (inputs - first[owner]) % count >= length[owner]
    tries = int(needed.max()) + 8
    while True:
        tries *= 2
        draws = streams.draws(Stream.TRY, 2 * tries)
        wavelength = (first[:, None] + below(xp, draws[:, 1::2], length[:, None])) % count
        tried = (bases[:-1, None] + below(xp, draws[:, ::2], fibers) * count + wavelength).ravel()
        order = xp.argsort(tried, kind="stable")
        is_new = xp.ones(len(tried), dtype=bool)
        xp.not_equal(tried[order[1:]], tried[order[:-1]], out=is_new[1:])
        is_first = xp.empty_like(is_new)
        is_first[order] = is_new
        distinct = xp.cumsum(is_first.reshape(-1, tries), axis=1, dtype=xp.int64)
        if int((distinct[:, -1] - needed).min()) >= 0:
            break
    is_chosen = is_first & (distinct <= needed[:, None]).ravel()
    keys = xp.sort(xp.concatenate([bases[owner] + inputs, tried])[xp.concatenate([is_kept, is_chosen])])
    return xp.searchsorted(keys, bases), (keys % (fibers * count)).astype(xp.uint32)


def _count_rises(streams: Streams, heights: Array, starts: int, longest: int, rise: int) -> Array:
    """In each row, the pairs i < j <= i + longest with i < starts and heights[j] = heights[i] + rise.

    Heights are not negative. Sorted by height and then by place, the partners of each i lie side by side.
    """
    xp, levels = streams.backend.xp, heights.max() + (rise + 1)
    if streams.compiled:
        counts = np.empty(len(heights), np.int64)
        loops.count_rises(heights, starts, longest, rise, np.zeros(levels, np.int64), counts)
        return counts
    places = heights.shape[1] + longest
    keys = (xp.arange(len(heights), dtype=xp.int64)[:, None] * levels + heights) * places
    keys += xp.arange(heights.shape[1], dtype=xp.int64)
    ordered, wanted = xp.sort(keys.ravel()), keys[:, :starts] + rise * places
    return (xp.searchsorted(ordered, wanted + longest, side="right") - xp.searchsorted(ordered, wanted + 1)).sum(axis=1)
