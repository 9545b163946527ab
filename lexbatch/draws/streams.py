"""Counter-based random streams: every draw is a hash of (seed, stream, instance, position).

The generator is SplitMix64 (Steele, Lea and Flood, OOPSLA 2014), whose n-th word is a mixing function of
`state + n * GAMMA` and so needs none of the words before it. The seed's sequence gives each stream a state,
a stream's gives each instance one, and an instance's gives its draws, two of 32 bits to a word.

Each slot of a sequence has a seed of its own. Slot 0 has the run's, and so draws what a single slot does.

Stored runs replay from these draws. Their values and their layout must never change.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache
from math import isqrt

import numpy as np
import xxhash

from lexbatch.backend import Array, Backend
from lexbatch.compiled import Index
from lexbatch.draws import loops
from lexbatch.kernels.splitmix import GAMMA, LAST_SHIFT, MIX

DRAW_RANGE = 1 << 32


class Stream(IntEnum):
    SESSION = 0
    WAVELENGTH = 1
    ARRIVAL = 2
    ACTIVITY = 3
    BAND = 4
    ORDER = 5
    DEGREE = 6
    NEIGHBOUR = 7  # The j-th neighbour comes from stream NEIGHBOUR + j, so new streams start at 2**32.
    EVENT = 1 << 32
    TRY = EVENT + 1
    END = EVENT + 2
    TURN = EVENT + 3
    PORT = EVENT + 4
    ADMISSION = 2 << 32  # The j-th policy of a point draws from stream ADMISSION + j.


def splitmix(xp: Array, state: Array, steps: Array) -> Array:
    """Word number `steps` (from 1) of the sequence that starts at `state`. The two arrays broadcast."""
    return _word(state, steps) if xp is np else _fused_word(xp)(state, steps)


def _word(state: Array, steps: Array) -> Array:
    word = state + steps * GAMMA
    for shift, multiplier in MIX:
        word ^= word >> shift
        word *= multiplier
    word ^= word >> LAST_SHIFT
    return word


@cache
def _fused_word(xp: Array) -> Callable[[Array, Array], Array]:
    """One kernel for all ten operations, which also spares the device their temporary arrays."""
    return xp.fuse(_word)


@dataclass(frozen=True)
class Streams:
    """The draws of instances `start` to `stop` - 1."""

    backend: Backend
    run_seed: int
    start: int
    stop: int
    compiled: bool = False  # Use `loops`, which give the same bits faster. For NumPy only.
    slot: int = 0

    @property
    def seed(self) -> int:
        if self.slot == 0:
            return self.run_seed
        return xxhash.xxh3_64_intdigest(struct.pack("<qq", self.run_seed, self.slot)) >> 1

    def in_slot(self, slot: int) -> "Streams":
        return replace(self, slot=slot)

    def __len__(self) -> int:
        return self.stop - self.start

    def origin(self, stream: int) -> loops.Origin:
        return np.uint64(self.seed), int(stream), int(self.start)

    def stack(self, first: int, streams: int, positions: int, skipped: int = 0) -> Array:
        """uint32 draws from consecutive streams, shaped (streams, instances, positions). `skipped` is even."""
        xp = self.backend.xp
        if self.compiled and not skipped:
            offsets = np.arange(len(self) + 1, dtype=np.int64) * positions
            return self.per_channel(first, streams, offsets).reshape(streams, len(self), positions)
        steps = xp.arange(skipped // 2 + 1, (skipped + positions + 1) // 2 + 1, dtype=xp.uint64)
        return splitmix(xp, self._states(first, streams)[:, :, None], steps).view(xp.uint32)[:, :, :positions]

    def _states(self, first: int, streams: int) -> Array:
        """Streams by instances. The host works out the states of the few streams faster than it could ask a device."""
        xp = self.backend.xp
        of_streams = splitmix(np, np.uint64(self.seed), np.arange(first + 1, first + streams + 1, dtype=np.uint64))
        return splitmix(xp, xp.asarray(of_streams)[:, None], xp.arange(self.start + 1, self.stop + 1, dtype=xp.uint64))

    def draws(self, stream: Stream, positions: int) -> Array:
        """uint32 draws, shaped (instances, positions)."""
        return self.stack(stream, 1, positions)[0]

    def per_channel(self, first: int, streams: int, offsets: Array, bound: int = 0, channels: int = 0) -> Array:
        """A draw for each channel from consecutive streams, shaped (streams, channels), and `below` any bound.

        Given the number of `channels`, a device need not be waited for. It then makes each word twice.
        """
        xp = self.backend.xp
        if self.compiled:
            draws = np.empty(streams * offsets[-1] + 16, Index)
            loops.fill_draws(self.origin(first), streams, offsets, bound, draws)
            return draws[:-16].reshape(streams, offsets[-1])
        if channels and xp is not np:
            instance = instance_numbers(xp, offsets, channels)
            place = (xp.arange(channels, dtype=xp.int64) - offsets.take(instance)).astype(xp.uint64)
            words = splitmix(xp, self._states(first, streams).take(instance, axis=1), place // 2 + 1)
            draws = (words >> (place & 1) * 32).astype(xp.uint32)
            return below(xp, draws, bound) if bound else draws
        sizes = xp.stack([offsets[-1], (offsets[1:] - offsets[:-1]).max()])
        channels, longest = self.backend.to_host(sizes).tolist()
        draws = self.stack(first, streams, longest).reshape(streams, len(self) * longest)
        if channels < len(self) * longest:  # A mask could leave out the unused draws too, but a device waits for that.
            unused_before = xp.arange(len(self), dtype=xp.int64) * longest - offsets[:-1]
            skips = unused_before[instance_numbers(xp, offsets, channels)]
            draws = draws.take(xp.arange(channels, dtype=xp.int64) + skips, axis=1)
        return below(xp, draws, bound) if bound else draws

    def successes(self, stream: Stream, trials: int, probability: float) -> tuple[Array, Array]:
        """The positions at which `chance` comes true, as int64 offsets and uint32 positions.

        Memory follows the successes, not the trials, of which there may be hundreds of millions.
        """
        xp = self.backend.xp
        if self.compiled:
            return self._list_successes(stream, trials, probability)
        width = 2 * max(4 * self.backend.batch_size // len(self), 512)
        found = []
        for skipped in range(0, trials, width):
            part = min(width, trials - skipped)
            places = xp.flatnonzero(chance(self.stack(stream, 1, part, skipped), probability))
            found.append(places if part == trials else places // part * (trials - part) + places + skipped)
        keys = found[0] if len(found) == 1 else xp.sort(xp.concatenate(found))
        offsets = xp.searchsorted(keys, xp.arange(len(self) + 1, dtype=xp.int64) * trials)
        return offsets, remainder(keys, trials).astype(xp.uint32)

    def _list_successes(self, stream: Stream, trials: int, probability: float) -> tuple[Array, Array]:
        offsets, words = np.zeros(len(self) + 1, np.int64), np.empty(512, np.uint64)
        mean, most = int(len(self) * trials * probability), Index(winning_draws(probability) - 1)
        room = mean + 4 * isqrt(mean)
        while True:
            positions = np.empty(room + 2 * len(words), Index)
            loops.list_successes(self.origin(stream), trials, most, (words, words.view(Index)), offsets, positions)
            if offsets[-1] <= room:
                return offsets, positions[: offsets[-1]]
            room = int(offsets[-1])


def count_below(streams: Streams, offsets: Array, values: Array, bound: int) -> Array:
    """For each instance and each v from 0 to `bound`, how many of its values are under v."""
    xp = streams.backend.xp
    if streams.compiled:
        counts = np.zeros((len(streams), bound + 1), np.int64)
        loops.count_below(offsets, values, counts)
        return counts
    keys = xp.sort(instance_numbers(xp, offsets, len(values)) * (bound + 1) + values)
    places = xp.searchsorted(keys, xp.arange(len(streams) * (bound + 1), dtype=xp.int64))
    return places.reshape(len(streams), -1) - offsets[:-1, None]


def remainder(values: Array, divisor: int) -> Array:
    """Floor division by a constant is vectorised in NumPy, and `%` is not."""
    return values - values // divisor * divisor


def instance_numbers(xp: Array, offsets: Array, channels: int) -> Array:
    """The instance, within its batch, of each channel."""
    if xp is np:
        return np.repeat(np.arange(len(offsets) - 1, dtype=np.int64), offsets[1:] - offsets[:-1])
    # CuPy's `repeat` would wait for the device, to learn how many channels there are.
    return xp.searchsorted(offsets[1:], xp.arange(channels, dtype=xp.int64), side="right")


def below(xp: Array, draws: Array, bound: Array) -> Array:
    """Scale draws to the integers 0 to bound - 1. Each has probability 1 / bound, to within 2**-32."""
    scaled = draws.astype(xp.uint64)
    scaled *= np.uint64(bound) if isinstance(bound, int) else bound.astype(xp.uint64)
    scaled >>= np.uint64(32)
    return scaled.astype(xp.uint32)


def winning_draws(probability: float) -> int:
    """How many of the 2**32 draws stand for a probability: the nearest number, but at least one."""
    return min(max(round(probability * DRAW_RANGE), 1), DRAW_RANGE)


def chance(draws: Array, probability: float) -> Array:
    """True with the given probability, as `winning_draws` rounds it."""
    return draws <= np.uint32(winning_draws(probability) - 1)
