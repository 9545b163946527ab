"""Head starts. The oracle gives a session that many more channels, each with an output to itself."""

import itertools
from fractions import Fraction

import numba
import numpy as np
import pytest
from scipy import linalg

import lexbatch

WEIGHTS = [1, 2, Fraction(3, 2), Fraction(10**30 + 1, 10**30)]


def instances(count, seed):
    rng = np.random.default_rng(seed)
    for trial in range(count):
        graph = rng.random((rng.integers(1, 7), rng.integers(1, 5))) < rng.choice([0.4, 0.7, 1])
        sessions = rng.integers(3, size=len(graph))
        weights = {label: WEIGHTS[rng.integers(4)] for label in range(3)} if trial % 2 else None
        yield graph, sessions, weights, dict(enumerate(rng.integers(4, size=3).tolist()))


def matchings(graph):
    for match in itertools.product(*([-1, *np.flatnonzero(row)] for row in graph)):
        if len(used := [output for output in match if output >= 0]) == len(set(used)):
            yield np.array(match)


def padded(graph, sessions, match, head_start):
    extra = np.repeat(list(head_start), list(head_start.values()))
    private = graph.shape[1] + np.arange(len(extra))
    return linalg.block_diag(graph, np.eye(len(extra))), np.append(sessions, extra), np.append(match, private)


def test_the_checker_agrees_with_the_oracle():
    grades = set()
    for graph, sessions, weights, head_start in instances(60, 0):
        for match in list(matchings(graph))[::3]:
            found = lexbatch.verify(graph, sessions, match, weights, head_start)
            expected = lexbatch.verify(*padded(graph, sessions, match, head_start), weights)
            assert found.maximum == expected.maximum
            assert found.lex == expected.lex
            assert found.wlex == expected.wlex
            grades.add(found.maximum + found.lex + found.wlex)
    assert grades == {0, 1, 2, 3}


@pytest.mark.parametrize("solver", ["lex", "wlex", "flow_lex", "flow_wlex"])
def test_solvers_agree_with_the_oracle(solver):
    for graph, sessions, weights, head_start in instances(400, 1):
        match = lexbatch.solve(graph, sessions, solver, weights, head_start=head_start).match
        assert getattr(
            lexbatch.verify(*padded(graph, sessions, match, head_start), weights), solver.removeprefix("flow_")
        )


@pytest.mark.parametrize("solver", ["wlex", "flow_wlex"])
def test_the_largest_head_starts_are_compared_exactly(solver):
    graph, sessions = np.ones((20, 10)), ["a"] * 10 + ["b"] * 10
    for weights, head_start, expected in [
        (None, {"a": 10**9, "b": 10**9 - 4}, [3, 7]),
        ({"a": 3, "b": 1}, {"a": 999_999_993, "b": 333_333_333}, [9, 1]),
        ({"a": 10**20 + 1, "b": 10**20}, {"a": 10**9 - 1, "b": 10**9}, [6, 4]),
    ]:
        result = lexbatch.solve(graph, sessions, solver, weights, head_start=head_start)
        assert result.allocations.tolist() == expected
        assert lexbatch.verify(graph, sessions, result.match, weights, head_start).wlex


def test_the_example_of_karma():
    """Vuppalapati and others, OSDI 2023: remembering earlier slots evens out the totals."""
    for remembers, expected in ((False, [6, 6, 3]), (True, [5, 5, 5])):
        totals = np.zeros(3, int)
        for demands in ((4, 1, 1), (0, 3, 0), (2, 2, 5)):
            head_start = dict(enumerate(totals)) if remembers else None
            result = lexbatch.solve(np.ones((sum(demands), 6)), np.repeat(range(3), demands), head_start=head_start)
            totals[result.sessions] += result.allocations
        assert totals.tolist() == expected


def test_a_scheduler_may_ask_for_them():
    def in_python(graph, sessions, head_start):
        return np.where(sessions == head_start.argmin(), 0, -1)

    @numba.njit
    def compiled(sessions, head_start):
        return np.where(sessions == head_start.argmin(), 0, -1)

    for scheduler in (in_python, compiled):
        assert lexbatch.solve(np.ones((2, 1)), ["a", "b"], scheduler, head_start={"a": 1}).match.tolist() == [-1, 0]
        assert lexbatch.solve(np.ones((2, 1)), ["a", "b"], scheduler).match.tolist() == [0, -1]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"head_start": [1, 2]}, TypeError, "must map session labels"),
        ({"head_start": {"a": 1.5}}, TypeError, "must be an integer"),
        ({"head_start": {"a": -(10**9), "b": 1}}, ValueError, "too far apart"),
        ({"head_start": {"a": 10**9 + 1}}, ValueError, "over the limit"),
        ({"head_start": {0: 1}}, ValueError, "labels such as 'a'"),
        ({"head_start": {"a": 1}, "solver": "round_robin"}, ValueError, "takes no head_start"),
    ],
)
def test_bad_head_starts(arguments, error, message):
    with pytest.raises(error, match=message):
        lexbatch.solve(np.ones((2, 1)), ["a", "b"], **arguments)
