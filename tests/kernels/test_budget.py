"""The solvers and the checker under a budget of converters, against enumeration and integer programs."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from budgets import Slot, best_by_integer_program, random_slot, small_slot, switch
from oracles import all_matchings, is_matching

from lexbatch.checker.conversions import IMPROVABLE, WASTEFUL, audit
from lexbatch.checker.grading import INVALID, LEX, MAXIMUM, VALID, WLEX, judge
from lexbatch.compiled import Kernel
from lexbatch.graph import Rows
from lexbatch.solvers.contract import InvalidMatchingError
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.promises import check
from lexbatch.solvers.registry import SOLVERS

NAMES = [name for name, solver in SOLVERS.items() if solver.takes_budget]
KINDS = [{}, {"weighted": True}, {"head_starts": True}, {"weighted": True, "head_starts": True}]
BUDGETS = [0, 1, 2, 3, 2**32 - 1]


def solved(batch, name):
    """The matching of each instance, which has passed the checker."""
    match = SOLVERS[name].run(Problem(batch))
    check(batch, [SOLVERS[name]], match[None])
    return [match.view(np.int32)[span].tolist() for span in batch.spans()]


def as_row(matches):
    return np.array(matches, np.int32).ravel().view(np.uint32)


def improvements(slot, allocations, by_requests):
    """The allocations after each exchange that would be fairer."""
    for taker, giver in permutations(range(len(allocations)), 2):
        if slot.claim(taker, allocations[taker], by_requests) < slot.claim(giver, allocations[giver] - 1, by_requests):
            yield tuple(x + (session == taker) - (session == giver) for session, x in enumerate(allocations))


def fairest(slot, costs, by_requests):
    """The LEX or the W-LEX allocations, whatever they cost."""
    ranks = {each: slot.unfairness(each, by_requests) for each in costs}
    best = min(ranks.values())
    return [each for each in costs if ranks[each] == best]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_solvers_keep_their_promises(kind):
    rng, cost_throughput, cost_fairness = np.random.default_rng(1), 0, 0
    for _ in range(100):
        slot = small_slot(rng, **kind)
        costs, batch = slot.costs(), slot.batch(BUDGETS)
        for name in NAMES:
            promise = SOLVERS[name].promise
            fair = fairest(slot, costs, promise == WLEX) if promise >= LEX else []
            for budget, match in zip(BUDGETS, solved(batch, name), strict=True):
                allocations, fitting = slot.allocations(match), {each for each in costs if costs[each] <= budget}
                assert is_matching(match, slot.rows)
                assert slot.conversions(match) <= budget
                if promise >= MAXIMUM:
                    assert sum(allocations) == max(map(sum, fitting))
                    assert slot.conversions(match) == costs[allocations]
                if promise == MAXIMUM:
                    assert costs[allocations] == min(costs[each] for each in costs if sum(each) == sum(allocations))
                if promise >= LEX:
                    assert not fitting.intersection(improvements(slot, allocations, promise == WLEX))
                    # Only a first part of this is promised, but slots as small as these hardly ever fall short.
                    best = min(slot.unfairness(each, False) for each in fitting)
                    assert slot.unfairness(allocations, False) == best
                if fitting.intersection(fair):
                    assert allocations in fair
                    assert costs[allocations] == min(map(costs.get, fair))
                elif fair:
                    cost_throughput += sum(allocations) < sum(fair[0])
                    cost_fairness += sum(allocations) == sum(fair[0])
    assert cost_throughput > 100
    assert cost_fairness > 10


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_checker_against_enumeration(kind):
    rng, seen = np.random.default_rng(2), set()
    for _ in range(40):
        slot, budget = small_slot(rng, **kind), int(rng.integers(4))
        costs, matches = slot.costs(), all_matchings(slot.rows)
        fitting = {each for each in costs if costs[each] <= budget}
        most, lex, wlex = max(map(sum, fitting)), fairest(slot, costs, False), fairest(slot, costs, True)
        expected = [
            VALID + (sum(each) == most) + (each in lex) + (each in wlex)
            if slot.conversions(match) <= budget
            else INVALID
            for match, each in zip(matches, map(slot.allocations, matches), strict=True)
        ]
        assert judge(slot.batch([budget] * len(matches)), as_row(matches)[None]).grade[0].tolist() == expected
        together = judge(slot.batch([budget]), as_row(matches).reshape(len(matches), -1))
        assert together.grade[:, 0].tolist() == expected
        largest = [match for match, grade in zip(matches, expected, strict=True) if grade >= MAXIMUM]
        for by_requests, fair in ((False, lex), (True, wlex)):
            findings = audit(slot.batch([budget] * len(largest)), as_row(largest), by_requests)
            for match, finding in zip(largest, findings.tolist(), strict=True):
                each = slot.allocations(match)
                fewest = min(map(costs.get, fair)) if each in fair else costs[each]
                assert (finding == WASTEFUL) == (slot.conversions(match) > fewest)
                if finding != WASTEFUL:
                    assert (finding == IMPROVABLE) == bool(fitting.intersection(improvements(slot, each, by_requests)))
                seen.add(finding)
    assert seen >= {WASTEFUL, IMPROVABLE}


@pytest.mark.parametrize(("rule", "kind"), list(zip([3, "full", "held", 5], KINDS, strict=True)), ids=str)
@pytest.mark.slow
def test_larger_slots_against_an_integer_program(rule, kind):
    rng = np.random.default_rng(3)
    slot = random_slot(rng, 3, 10, 34, 6, rule, **kind)
    needed = slot.conversions(solved(slot.batch([34]), "wlex")[0])
    budgets = [needed // 2, needed - 1, needed]
    for budget, match in zip(budgets, solved(slot.batch(budgets), "wlex"), strict=True):
        best = best_by_integer_program(slot, budget)
        assert slot.unfairness(slot.allocations(match)) == slot.unfairness(best)


@pytest.mark.parametrize("k", [3, 5, None])
@pytest.mark.parametrize("sessions", [3, 12, 100])
def test_whole_switches_pass_the_checker_at_any_budget(k, sessions):
    rng = np.random.default_rng(4)
    free = switch(rng, 100, ports=4, width=24, k=k, load=1.0, sessions=sessions)
    needed = judge(free, SOLVERS["wlex_min_conversions"].run(Problem(free))[None]).conversions[0]
    batch = replace(free, budget=np.maximum(needed + rng.integers(-12, 4, len(free)), 0).astype(np.uint32))
    problem, solvers = Problem(batch), [SOLVERS[name] for name in NAMES]
    judged = check(batch, solvers, np.stack([solver.run(problem) for solver in solvers]))
    fits = needed <= batch.budget
    assert (judged.grade[NAMES.index("wlex")] == WLEX).tolist() == fits.tolist()
    assert judged.conversions[NAMES.index("wlex")][fits].tolist() == needed[fits].tolist()


def test_throughput_goes_before_fairness():
    """One converter could serve both A and B, or a fourth channel."""
    slot = Slot([[0, 1]] * 3 + [[2, 3]] * 2, [0, 0, 1, 2, 2], [0, 1, 2, 2, 2], 4, 2, [1] * 3, [0] * 3)
    one, two = map(slot.allocations, solved(slot.batch([1, 2]), "wlex"))
    assert sorted(one) == [0, 1, 3]
    assert two == (1, 1, 2)


def test_first_fit_converts_until_the_budget_is_used_up():
    slot = Slot([[0, 1, 2, 3]] * 4, [3, 3, 0, 3], [0] * 4, 4, 1, [1], [0])
    assert solved(slot.batch([0, 1, 9]), "first_fit") == [[3, -1, 0, -1], [0, 3, -1, -1], [0, 1, 2, 3]]


def spread_of_losses(batch, name, place):
    """The most by which a place's blocked share differs from the mean, in standard errors."""
    blocked = SOLVERS[name].run(Problem(batch)).view(np.int32) < 0
    channels, mean = np.bincount(place), blocked.mean()
    return np.abs((np.bincount(place, blocked) / channels - mean) / np.sqrt(mean * (1 - mean) / channels)).max()


@pytest.mark.parametrize("k", [3, None])
def test_random_matching_favours_no_wavelength_or_port(k):
    """The channels are listed in the order of their outputs, which `matching` follows."""
    batch = switch(np.random.default_rng(5), 4000, ports=4, width=8, k=k, load=0.9)
    order = np.lexsort((batch.wavelength, np.repeat(np.arange(len(batch)), np.diff(batch.offsets))))
    rows = Rows(batch.rows.start[order], batch.rows.stop[order], batch.rows.reach)
    batch = replace(batch, rows=rows, wavelength=batch.wavelength[order], budget=np.full(len(batch), 4, np.uint32))
    for place in np.divmod(batch.wavelength, 8):
        assert spread_of_losses(batch, "random_matching", place) < 4
    assert spread_of_losses(batch, "matching", batch.wavelength // 8) > 20


def test_who_is_served_does_not_depend_on_how_outputs_are_numbered():
    rng = np.random.default_rng(6)
    for _ in range(50):
        slot, name = random_slot(rng, 1, 16, 20, 1, [3, "held"][rng.integers(2)]), rng.permutation(16).tolist()
        renamed = slot._replace(
            rows=[sorted(name[output] for output in row) for row in slot.rows],
            wavelengths=[name[own] for own in slot.wavelengths],
        )
        before, after = (np.array(solved(each.batch(range(8)), "matching")) >= 0 for each in (slot, renamed))
        assert before.tolist() == after.tolist()


CROWDED = Slot([[0, 1, 2]] * 4, [1, 2, 0, 0], [0, 0, 1, 2], 3, 1, [1] * 3, [0] * 3)
# Session 1 converts to the output that session 2 could have for nothing, which leaves no converter for session 4.
MISSPENT = Slot(
    [[0, 1], [0, 1], [0, 1], [2], [2], [3], [3]], [0, 0, 1, 3, 2, 3, 3], [0, 4, 3, 1, 2, 3, 3], 4, 1, [1] * 5, [0] * 5
)


@pytest.mark.parametrize(
    ("name", "slot", "budget", "match", "message"),
    [
        ("first_fit", CROWDED, 1, [0, 1, -1, -1], "it converts 2 channels, which is over the budget of 1"),
        ("matching", CROWDED, 1, [1, -1, 0, -1], "it is not maximum"),
        ("lex", CROWDED, 1, [1, 2, 0, -1], "an exchange that makes it fairer fits"),
        ("wlex", CROWDED, 2, [1, 0, 2, -1], "an equally fair matching converts fewer"),
        ("matching_min_conversions", CROWDED, 1, [1, -1, 0, 2], "an equally fair matching converts fewer"),
        ("lex", MISSPENT, 1, [0, -1, 1, 2, -1, 3, -1], "it is not LEX, although such a matching fits"),
    ],
)
def test_each_broken_promise_has_its_message(name, slot, budget, match, message):
    with pytest.raises(InvalidMatchingError, match=message):
        check(slot.batch([budget]), [SOLVERS[name]], as_row(match)[None])


def test_plain_python_gives_the_same(monkeypatch):
    """`solve` does not wait for the compiler, and NumPy's scalars wrap where Numba's widen."""
    rng = np.random.default_rng(7)
    batches = [small_slot(rng, **kind).batch(BUDGETS) for kind in KINDS * 4]
    batches.append(Slot([], [], [], 0, 1, [], []).batch([0, 1]))
    compiled = [solved(batch, name) for batch in batches for name in NAMES]
    monkeypatch.setattr(Kernel, "__call__", Kernel.interpret)
    monkeypatch.setattr("lexbatch.compiled._interpreting_seconds_left", 0)
    assert [solved(batch, name) for batch in batches for name in NAMES] == compiled
