"""The random streams: the published generator, and no correlation between neighbours."""

import numpy as np
import pytest
from scipy import stats

from lexbatch.backend import NUMPY
from lexbatch.draws.streams import Stream, Streams, splitmix


def plain_splitmix(state, count):
    for _ in range(count):
        word = state = (state + 0x9E3779B97F4A7C15) % 2**64
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        yield word ^ word >> 31


def test_the_generator_gives_splitmix64s_known_words():
    words = splitmix(np, np.uint64(1234567), np.arange(1, 4, dtype=np.uint64))
    assert words.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_a_draw_depends_on_seed_stream_instance_and_position_alone():
    *_, of_stream = plain_splitmix(2**63 - 1, Stream.BAND + 1)
    *_, of_instance = plain_splitmix(of_stream, 42)
    halves = [half for word in plain_splitmix(of_instance, 3) for half in (word % 2**32, word >> 32)]
    assert Streams(NUMPY, 2**63 - 1, 41, 42).draws(Stream.BAND, 5).tolist() == [halves[:5]]
    assert Streams(NUMPY, 2**63 - 1, 30, 50).stack(1, 6, 99)[3, 11, :6].tolist() == halves


@pytest.fixture(scope="module")
def draws():
    return np.stack([Streams(NUMPY, seed, 0, 64).stack(0, 12, 128) for seed in range(16)])


@pytest.mark.parametrize("lag", [1, 2])
@pytest.mark.parametrize("shift", [0, 28], ids=["low bits", "high bits"])
@pytest.mark.parametrize("axis", range(4), ids=["seeds", "streams", "instances", "positions"])
def test_neighbours_are_uniform_and_independent(draws, axis, shift, lag):
    values = np.moveaxis(draws >> shift & 15, axis, 0)
    pairs = values[: -lag : 2 * lag] * 16 + values[lag :: 2 * lag]
    assert stats.chisquare(np.bincount(pairs.ravel(), minlength=256)).pvalue > 1e-4


def test_no_sequence_is_a_shifted_copy_of_another(draws):
    words = np.ascontiguousarray(draws).view(np.uint64)
    assert len(np.unique(words)) == words.size
