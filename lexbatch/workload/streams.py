"""Counter-based random streams: every draw is a hash of (seed, stream, instance, position).

The generator is SplitMix64 (Steele, Lea and Flood, OOPSLA 2014), whose n-th word is a mixing function of
`state + n * GAMMA` and so needs none of the words before it. The seed's sequence gives each stream a state,
a stream's gives each instance one, and an instance's gives its draws, two of 32 bits to a word.

Stored runs replay from these draws. Their values and their layout must never change.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from lexbatch.backend import Array, Backend

GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MIX = ((np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB)))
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


def splitmix(xp: Array, state: Array, steps: Array) -> Array:
    """Word number `steps` (from 1) of the sequence that starts at `state`. The two arrays broadcast."""
    word = state + steps * GAMMA
    shifted = xp.empty_like(word)
    for shift, multiplier in _MIX:
        word ^= xp.right_shift(word, shift, out=shifted)
        word *= multiplier
    word ^= xp.right_shift(word, np.uint64(31), out=shifted)
    return word


@dataclass(frozen=True)
class Streams:
    """The draws of instances `start` to `stop` - 1."""

    backend: Backend
    seed: int
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def stack(self, first: int, streams: int, positions: int) -> Array:
        """uint32 draws from consecutive streams, shaped (streams, instances, positions)."""
        xp = self.backend.xp
        numbers = xp.arange(first + 1, first + streams + 1, dtype=xp.uint64)
        instances = xp.arange(self.start + 1, self.stop + 1, dtype=xp.uint64)
        states = splitmix(xp, splitmix(xp, np.uint64(self.seed), numbers)[:, None], instances)
        steps = xp.arange(1, (positions + 1) // 2 + 1, dtype=xp.uint64)
        return splitmix(xp, states[:, :, None], steps).view(xp.uint32)[:, :, :positions]

    def draws(self, stream: Stream, positions: int) -> Array:
        """uint32 draws, shaped (instances, positions)."""
        return self.stack(stream, 1, positions)[0]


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
