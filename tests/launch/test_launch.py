"""Routines run as a device would run them, but as Python: a scratch to each thread, strided and full of noise."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from lexbatch.checker.grading import judge
from lexbatch.launch.routine import weight_arrays
from lexbatch.solvers.registry import SOLVERS, Problem
from lexbatch.weights import Weights
from lexbatch.workload.draw import draw
from lexbatch.workload.model import model_of


class Threads:
    xp = np

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def launch(self, routine, batch, *arguments):
        degrees = batch.rows.stop - batch.rows.start
        channels, edges = np.max([(len(degrees[span]), degrees[span].sum()) for span in batch.spans()], axis=0)
        blocks = [
            self.rng.integers(0, 6, (*shape, len(batch)), dtype)
            for shape, dtype in routine.blocks(batch.outputs, channels, batch.sessions, edges)
        ]
        for number in self.rng.permutation(len(batch)).tolist():
            arrays = batch.offsets, *batch.rows, batch.session, batch.outputs, batch.sessions
            routine.in_thread(number, *arrays, *arguments, *blocks)


def solved_and_judged(batch):
    problem = Problem(batch)
    matchings = np.stack([SOLVERS[name].run(problem) for name in ("first_fit", "lex", "wlex", "matching")])
    return matchings, *judge(batch, matchings)


@pytest.mark.filterwarnings("error")  # NumPy warns where a scalar wraps round.
@pytest.mark.parametrize("weights", [None, (1, 2, Fraction(10**30 + 1, 10**30), 2)])
@pytest.mark.parametrize("conversion", ["fanin", "fanout", "circular", "full"])
def test_a_thread_to_each_instance_gives_what_the_host_gives(conversion, weights):
    batch = draw(model_of(9, conversion, "bursty", k=3, sessions=4, fibers=3, duty=0.4, load=1.1), 0, 0, 40)
    batch = replace(batch, weights=weights and Weights(map(Fraction, weights)))
    assert 0 in np.diff(batch.offsets)
    on_host, in_threads = solved_and_judged(batch), solved_and_judged(replace(batch, device=Threads()))
    for expected, found in zip(on_host, in_threads, strict=True):
        assert np.array_equal(expected, found)


def test_tables_are_made_once_for_each_weights():
    made = []

    def make(weights):
        made.append(weights)
        return (np.array(weights, float),)

    batch = draw(model_of(2, "full", "uniform", sessions=2), 0, 0, 1)
    first, second = Weights([1, 2]), Weights([3, 4])
    found = [weight_arrays(replace(batch, weights=each), make)[0].tolist() for each in (first, second, None, first)]
    assert found == [[1, 2], [3, 4], [], [1, 2]]
    assert made == [first, second, ()]
