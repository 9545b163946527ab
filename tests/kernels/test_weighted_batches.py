from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from lexbatch.checker import grading as checker
from lexbatch.solvers.registry import SOLVERS, Problem
from lexbatch.weights import Weights
from lexbatch.workload.draw import draw
from lexbatch.workload.model import model_of

WEIGHTS = {
    "tiers": [1, 2, 4],
    "ties in thirds": [Fraction(1, 3), 1, Fraction(2, 3), Fraction(7, 3)],
    "closer than floats": [2**70, 2**70 + 1, 2**71 + 1, 2**71],
    "far apart": [Fraction(1, 10**40), 1, 10**40, 3],
    "all different": np.random.default_rng(0).random(20).tolist(),
}


def weighted_batch(conversion, weights, instances):
    batch = draw(model_of(48, conversion, "uniform", k=3, sessions=20, load=1.5, skew=0.5), 2, 0, instances)
    return replace(batch, weights=Weights(Fraction(weights[session % len(weights)]) for session in range(20)))


def solved(batch, *names):
    return np.stack([SOLVERS[name].run(Problem(batch)) for name in names])


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("conversion", ["circular", "fanout", "full"])
def test_allocations_are_those_of_the_flow(conversion, weights):
    batch = weighted_batch(conversion, WEIGHTS[weights], 6)
    judged = checker.judge(batch, solved(batch, "wlex", "flow_wlex", "lex", "flow_lex"))
    assert np.array_equal(judged.allocations[::2], judged.allocations[1::2])
    assert (judged.grade.min(axis=1) >= [checker.WLEX, checker.WLEX, checker.LEX, checker.LEX]).all()
    assert (judged.maxmin_exists == checker.UNDECIDED).all()


@pytest.mark.parametrize("conversion", ["circular", "full"])
def test_equal_weights_are_no_weights(conversion):
    equal = weighted_batch(conversion, [Fraction(5, 3)], 200)
    plain = replace(equal, weights=None)
    matchings = solved(plain, "wlex", "lex", "matching")
    assert np.array_equal(solved(equal, "wlex", "lex", "matching"), matchings)
    assert all(map(np.array_equal, checker.judge(equal, matchings), checker.judge(plain, matchings)))


def test_the_checker_fails_a_matching_that_ignores_the_weights():
    batch = weighted_batch("circular", WEIGHTS["tiers"], 50)
    matchings = np.concatenate([solved(replace(batch, weights=None), "wlex"), solved(batch, "wlex")])
    assert (checker.judge(batch, matchings).grade[0] == checker.MAXIMUM).all()
    assert (checker.judge(batch, matchings[::-1].copy()).grade[1] == checker.MAXIMUM).all()
