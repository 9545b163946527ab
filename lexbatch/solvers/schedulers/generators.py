"""A random generator for each instance, which depends on the seed and the instance's number alone.

It is NumPy's SFC64. Two of its three words of seed are a hash of the run's seed, and the third is the instance.
"""

import ctypes
import threading
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from lexbatch.errors import RunError

_DISCARDED = 12  # SFC64 mixes its seed by dropping this many numbers.


@lru_cache(maxsize=8)
def seed_words(seed: int) -> tuple[np.uint64, ...]:
    return tuple(np.random.SeedSequence(seed).generate_state(2, np.uint64))


class _Seed(ISeedSequence):
    def __init__(self, *words: Any) -> None:
        self.words = words

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        return np.array(self.words, np.uint64)


def instance_generator(seed: int, instance: int) -> np.random.Generator:
    """The generator that a scheduler is given for one instance of a run.

    Parameters
    ----------
    seed : int
        The run's seed.
    instance : int
        The instance's number, as in the column `instance`.

    Returns
    -------
    numpy.random.Generator
        In the state in which the scheduler received it.

    Examples
    --------
    >>> instance_generator(0, 7).random() == instance_generator(0, 7).random()
    True
    """
    words: Any = _Seed(*seed_words(seed), instance)
    return np.random.Generator(np.random.SFC64(words))


class _OpenGenerator(threading.local):
    """A generator for each thread, with its memory: four words of state, then a spare half of a number and its flag.

    Writing to that memory lets one compiled loop serve a whole batch. Making each instance's generator in Python would
    take a simple scheduler from 2 µs an instance to 43.
    """

    def __init__(self) -> None:
        self.generator = instance_generator(0, 0)
        bits: Any = self.generator.bit_generator
        self.memory = np.ctypeslib.as_array((ctypes.c_uint64 * 5).from_address(bits.ctypes.state_address))
        if self.memory.tolist() != [*bits.state["state"]["state"].tolist(), 0]:
            raise RunError(f"Compiled code cannot be given rng under NumPy {np.__version__}. Use the Python form.")


# Opening one takes as long as solving a hundred instances, so each thread keeps its own.
open_generator = cache(_OpenGenerator)


def restart(generator: np.random.Generator, memory: np.ndarray, words: tuple[np.uint64, ...], instance: int) -> None:
    """Make an open generator equal to `instance_generator`'s. Numba can compile this, but cannot make a generator."""
    memory[0], memory[1], memory[2], memory[3], memory[4] = words[0], words[1], instance, 1, 0
    for _ in range(_DISCARDED):
        generator.random()
