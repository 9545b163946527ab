"""A budget of converters as callers of `solve` and `verify` meet it, and as schedulers do."""

import numba
import numpy as np
import pytest
from budgets import Slot, small_slot
from oracles import all_matchings, graph_of, is_matching

import lexbatch
from lexbatch import InputError, RunError
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS, find_solver

# With three outputs, C can be served only if it converts, and A then loses one.
CROWDED = {"graph": np.ones((4, 3)), "sessions": list("AABC"), "channel_wavelengths": [1, 2, 0, 0]}
STACKED = {"graph": np.ones((3, 3)), "sessions": list("AAB"), "channel_wavelengths": [0, 0, 0]}


@pytest.mark.parametrize(("budget", "allocations"), [(0, [2, 1, 0]), (1, [1, 1, 1]), (10**30, [1, 1, 1])])
def test_spare_converters_buy_fairness(budget, allocations):
    result = lexbatch.solve(**CROWDED, budget=budget)
    assert result.allocations.tolist() == allocations
    assert result.conversions == min(budget, 1)


def test_weights_and_head_starts_decide_who_gets_a_converter():
    assert lexbatch.solve(**STACKED, budget=1).allocations.tolist() == [1, 1]
    assert lexbatch.solve(**STACKED, budget=1, head_start={"B": 2}).allocations.tolist() == [2, 0]
    weighted = lexbatch.solve(np.ones((8, 8)), list("AAAABBBB"), "wlex", {"A": 1, "B": 3}, [0] * 8, budget=3)
    assert weighted.allocations.tolist() == [1, 3]


def test_explain_says_when_converters_are_the_bottleneck():
    short = lexbatch.solve(**STACKED, budget=1)
    assert short.explain() == (
        "Converters are the bottleneck: the budget is 1. Serving 3 channels takes 2 converters, and a W-LEX matching "
        "takes 2."
    )
    with pytest.raises(InputError, match="Converters are the bottleneck"):
        short.bottlenecks()
    first, second = lexbatch.solve(**CROWDED, budget=0).explain().splitlines()
    assert first.startswith("Converters are the bottleneck for fairness")
    assert second.startswith("Session C has 0 of 1")
    assert "Converters" not in lexbatch.solve(**CROWDED, budget=1).explain()


def test_verify_against_enumeration():
    rng = np.random.default_rng(0)
    for _ in range(60):
        slot, budget = small_slot(rng), int(rng.integers(3))
        most = max(sum(each) for each, cost in slot.costs().items() if cost <= budget)
        graph, matches = graph_of(slot.rows, slot.outputs), all_matchings(slot.rows)
        for place in rng.integers(len(matches), size=8):
            match = list(matches[place])
            verdict = lexbatch.verify(graph, slot.sessions, match, channel_wavelengths=slot.wavelengths, budget=budget)
            assert verdict.valid == (slot.conversions(match) <= budget)
            assert verdict.maximum == (verdict.valid and sum(slot.allocations(match)) == most)
            assert verdict.wlex == (verdict.valid and lexbatch.verify(graph, slot.sessions, match).wlex)
            for channel, output in verdict.witness or ():
                match[channel] = output
            assert is_matching(match, slot.rows)
            assert not verdict.valid or slot.conversions(match) <= budget


@pytest.mark.parametrize(
    ("match", "reason"),
    [
        ([1, -1, 0, 2], "The matching is invalid: it converts 1 channel, which is over the budget of 0."),
        ([1, 2, 0, -1], "Session C could take an output from session A, which is better off, if converters were not"),
    ],
)
def test_a_verdict_names_the_budget(match, reason):
    assert lexbatch.verify(**CROWDED, match=match, budget=0).reason.startswith(reason)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"budget": -1}, InputError, "0 or more"),
        ({"budget": 1.5}, TypeError, "whole number"),
        ({"budget": True}, TypeError, "whole number"),
        ({"budget": 1, "channel_wavelengths": None}, InputError, "Give channel_wavelengths"),
        ({"budget": 1, "solver": "round_robin"}, InputError, "round_robin takes no budget"),
    ],
)
def test_bad_budgets(change, error, message):
    with pytest.raises(error, match=message):
        lexbatch.solve(**CROWDED | change)


@pytest.mark.parametrize("name", [name for name, solver in SOLVERS.items() if solver.takes_budget])
@pytest.mark.parametrize("shape", [(0, 0), (0, 2), (2, 2)])
def test_a_graph_without_edges(name, shape):
    zeros = [0] * shape[0]
    assert lexbatch.solve(np.zeros(shape), zeros, name, channel_wavelengths=zeros, budget=1).matched == 0


def in_python(graph, sessions, budget):
    return [channel if channel <= budget else -1 for channel in range(len(sessions))]


@numba.njit
def compiled(start, budget, head_start):
    match = np.full(len(start), -1)
    for channel in range(min(len(start), budget + 1 + head_start[0])):
        match[channel] = channel
    return match


@pytest.mark.parametrize("scheduler", [in_python, compiled])
def test_a_scheduler_is_given_the_budget_of_each_instance(scheduler):
    batch = Slot([[0, 1, 2]] * 3, [0] * 3, [0] * 3, 3, 1, [1], [0]).batch([1, 0, 2])
    assert find_solver(scheduler).run(Problem(batch)).view(np.int32).tolist() == [0, 1, -1, 0, -1, -1, 0, 1, 2]
    assert lexbatch.solve(**STACKED, solver=scheduler).matched == 3


def test_a_scheduler_that_ignores_the_budget_is_stopped():
    with pytest.raises(RunError, match="it converts 2 channels, which is over the budget of 1"):
        lexbatch.solve(**STACKED, solver=lambda graph, sessions: [0, 1, 2], budget=1)
