"""Priorities, guarantees and ISPs, in the solvers and in the checker."""

from dataclasses import replace

import numpy as np
import pytest
from contracted import random_slot
from oracles import all_matchings, graph_of

import lexbatch
from lexbatch.checker.grading import INVALID, UNDECIDED, VALID, WLEX, judge
from lexbatch.solvers.contract import InvalidMatchingError
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.promises import check
from lexbatch.solvers.registry import SOLVERS

FAIR = [name for name, solver in SOLVERS.items() if solver.takes_contracts]


def solved(batch, name):
    return SOLVERS[name].run(Problem(batch)).view(np.int32)


def as_rows(matchings):
    return np.array(list(matchings), np.int32).view(np.uint32)


@pytest.fixture(scope="module")
def enumerated():
    rng = np.random.default_rng(0)
    slots = [random_slot(rng, channels=int(rng.integers(4, 8))) for _ in range(250)]
    return [(slot, slot.grades()) for slot in slots]


def test_the_checker_grades_every_matching_as_the_definitions_do(enumerated):
    for slot, grades in enumerated:
        judged = judge(slot.batch(), as_rows(grades))
        assert (judged.grade[:, 0] - VALID).tolist() == list(grades.values())
        assert list(map(tuple, judged.allocations[:, 0])) == list(map(slot.allocations, grades))
        assert tuple(judged.requests[0]) == slot.requests()
    assert {grade for _, grades in enumerated for grade in grades.values()} == {0, 1, 2, 3}


@pytest.mark.parametrize("name", FAIR)
def test_solvers_are_as_fair_as_any_matching(enumerated, name):
    for slot, grades in enumerated:
        assert VALID + grades[tuple(solved(slot.batch(), name))] >= SOLVERS[name].promise


@pytest.mark.parametrize("name", ["lex", "wlex"])
def test_larger_slots_agree_with_a_flow_on_the_ranks_and_pass_the_checker(name):
    rng = np.random.default_rng(1)
    for _ in range(150):
        slot = random_slot(rng, channels=60, outputs=36, sessions=int(rng.choice([6, 20])))
        match = solved(batch := slot.batch(), name)
        assert slot.between(slot.allocations(match), name == "wlex") == slot.by_flow(name == "wlex")
        check(batch, [SOLVERS[name]], as_rows([match]))


@pytest.mark.parametrize("name", ["lex", "wlex"])
def test_under_a_budget_the_result_is_fair_whenever_a_fair_matching_fits(name):
    rng, unfair, promise = np.random.default_rng(2), 0, SOLVERS[name].promise - VALID
    for _ in range(120):
        slot, home = random_slot(rng, channels=6, with_isps=False), rng.integers(3, size=6, dtype=np.uint32)
        slot.channels = [sorted({*reach, int(own)}) for reach, own in zip(slot.channels, home, strict=True)]
        grades = slot.grades()
        conversions = {match: int(((np.array(match) >= 0) & (match != home)).sum()) for match in grades}
        needed = min(conversions[match] for match, grade in grades.items() if grade >= promise)
        for budget in range(needed + 1):
            batch = slot.batch(wavelength=home, budget=np.array([budget], np.uint32))
            match = solved(batch, name)
            check(batch, [SOLVERS[name]], as_rows([match]))
            assert (grades[tuple(match)] >= promise) == (budget == needed)
            unfair += budget < needed
    assert unfair > 50


def test_under_a_budget_the_checker_refuses_a_converter_that_is_spent_against_a_contract():
    slot = random_slot(np.random.default_rng(0), channels=3, outputs=2, sessions=3, with_isps=False)
    zeros, limits = np.zeros(3, int), {"wavelength": np.zeros(3, np.uint32), "budget": np.ones(1, np.uint32)}
    plain = {"head_start": zeros, "held": zeros, "priority": zeros, "guarantee": zeros, "weight": [1] * 3}
    slot = replace(slot, channels=[[0], [0, 1], [0, 1]], session=[0, 1, 2], isp=np.arange(3), **plain)
    check(slot.batch(**limits), [SOLVERS["wlex"]], as_rows([[0, 1, -1]]))
    for term in ("priority", "guarantee"):
        batch = replace(slot, **{term: np.array([0, 0, 1])}).batch(**limits)
        with pytest.raises(InvalidMatchingError, match="an exchange that makes it fairer fits"):
            check(batch, [SOLVERS["wlex"]], as_rows([[0, 1, -1]]))


def test_an_invalid_matching_is_caught_under_isps_and_maxmin_is_undecided():
    batch = random_slot(np.random.default_rng(3), with_isps=True).batch()
    judged = judge(batch, as_rows([[9] * 7, [0] * 7, solved(batch, "wlex")]))
    assert judged.grade[:, 0].tolist() == [INVALID, INVALID, WLEX]
    assert set(judged.maxmin_exists[:, 0]) == {UNDECIDED}


def arguments(slot):
    def by_session(by_isp):
        return {session: by_isp[isp] for session, isp in enumerate(slot.isp)}

    owed = np.maximum(slot.guarantee - slot.by_isp(slot.held), 0)
    terms = {"weights": slot.weight, "priority": slot.priority, "guarantee": owed, "isp": range(len(owed))}
    return {name: by_session(term) for name, term in terms.items()} | {"head_start": dict(enumerate(slot.head_start))}


def test_solve_and_verify_count_idle_sessions_and_give_moves_that_improve(enumerated):
    for slot, grades in enumerated:
        graph, terms = graph_of(slot.channels, slot.outputs), arguments(slot)
        assert grades[tuple(lexbatch.solve(graph, slot.session, **terms).match)] == WLEX - VALID
        for grade, match in {grade: match for match, grade in grades.items() if grade < WLEX - VALID}.items():
            verdict, moved = lexbatch.verify(graph, slot.session, match, **terms), list(match)
            assert verdict.maximum + verdict.lex + verdict.wlex == grade
            for channel, output in verdict.witness:
                moved[channel] = output
            before, after = (
                (slot.between(x, True), [slot.within(x, isp, True) for isp in range(len(slot.weight))])
                for x in map(slot.allocations, (match, moved))
            )
            assert tuple(moved) in grades
            assert after < before


def test_an_isp_gains_nothing_by_splitting():
    sessions, isp = ["h1", "h2", "h3", "h4", "small", "small"], dict.fromkeys(["h1", "h2", "h3", "h4"], "hog")
    assert lexbatch.solve(np.ones((6, 4)), sessions).allocations[-1] == 1
    assert lexbatch.solve(np.ones((6, 4)), sessions, isp=isp).allocations[-1] == 2


def test_a_term_of_any_session_is_that_of_its_whole_isp():
    graph, sessions, isp = np.ones((9, 4)), list("aaabbbccc"), {"a": "x", "b": "x", "idle": "x"}
    for guarantee in ({"a": 3}, {"a": 3, "b": 3}, {"idle": 3}):
        assert lexbatch.solve(graph, sessions, isp=isp, guarantee=guarantee, priority={"c": 1}).allocations[2] == 1


def test_maxmin_has_no_meaning_under_priorities():
    assert lexbatch.verify(np.ones((2, 1)), ["a", "b"], [0, -1], priority={"a": 1}).maxmin_exists is None
    assert lexbatch.verify(np.ones((2, 1)), ["a", "b"], [0, -1], priority={"a": 0}).maxmin_exists is False


def test_no_channels():
    assert lexbatch.solve(np.ones((0, 2)), [], priority={"a": 1}, isp={"a": "x"}, head_start={"a": -1}).matched == 0


def test_a_guarantee_is_said_to_be_missed_only_if_no_matching_meets_all(enumerated):
    missed = 0
    for slot, _ in enumerated:
        owed = np.minimum(slot.guarantee - slot.by_isp(slot.held), slot.by_isp(slot.requests()))
        possible = any((slot.by_isp(slot.allocations(match)) >= owed).all() for match in all_matchings(slot.channels))
        text = lexbatch.solve(graph_of(slot.channels, slot.outputs), slot.session, **arguments(slot)).explain()
        assert ("is not met" not in text) == possible
        missed += not possible
    assert missed > 10


@pytest.mark.parametrize(
    ("graph", "terms", "sentence"),
    [
        (
            [[1, 1, 0]] * 4,
            {"guarantee": {"a": 1, "b": 2}, "priority": {"b": 1}},
            "The guarantee of a is not met, with 0 of 1 output: its blocked channels compete only for outputs 0, 1, "
            "where the guarantees of b leave no room.",
        ),
        (
            np.eye(4, 3),
            {"guarantee": {"a": 9}, "isp": {"a": "x", "b": "x"}},
            "The guarantee of the ISP of a, b is not met, with 3 of 4 outputs: its blocked channels reach no output.",
        ),
        (
            np.ones((4, 3)),
            {"guarantee": {"a": 2}, "channel_wavelengths": [0, 0, 1, 2], "budget": 0},
            "The guarantee of a is not met, with 1 of 2 outputs: a W-LEX matching meets it, but does not fit in the "
            "budget of converters.",
        ),
    ],
)
def test_why_a_guarantee_is_not_met(graph, terms, sentence):
    assert lexbatch.solve(np.array(graph), list("aabb"), **terms).explain().splitlines()[-1] == sentence


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ({"priority": [1]}, TypeError, "must map session labels to integers"),
        ({"guarantee": {"a": 1.5}}, TypeError, "must be an integer"),
        ({"guarantee": {"a": -1}}, ValueError, "from 0 to"),
        ({"isp": {"a": None}}, TypeError, "a string or an integer"),
        ({"isp": {0: "x"}}, ValueError, "labels such as 'a'"),
        ({"isp": {"a": 1, "b": 1}, "priority": {"a": 1, "b": 2}}, ValueError, "their priority is 1 and 2"),
        ({"isp": {"a": 1, "b": 1}, "weights": {"a": 1, "b": 2}}, ValueError, "differ in weight"),
        ({"isp": {"a": 1, "b": 1}, "budget": 1, "channel_wavelengths": [0, 0]}, ValueError, "cannot go with ISPs"),
        ({"priority": {"a": 1}, "solver": "round_robin"}, ValueError, "takes no priority"),
    ],
)
def test_bad_terms(terms, error, message):
    with pytest.raises(error, match=message):
        lexbatch.solve(np.ones((2, 1)), ["a", "b"], **terms)
