import csv
import itertools
import json
import os
import pickle
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from oracles import Optimum, graph_of, is_matching, printed_algorithm, small_instance
from ortools.graph.python import min_cost_flow
from scipy import io, sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

import lexbatch
from lexbatch.checker.grading import judge
from lexbatch.compiled import Index
from lexbatch.solvers.builtin.one_call import in_one_call
from lexbatch.solvers.builtin.published import published
from lexbatch.solvers.builtin.published_flow import MOST_CHANNELS
from lexbatch.solvers.registry import SOLVERS, Problem
from lexbatch.solvers.validation.labels import labelled_instance
from lexbatch.workload.draw import draw
from lexbatch.workload.model import model_of

CASES = json.loads((Path(__file__).parents[1] / "cases.json").read_text())
EXACT = ["lex", "wlex", "flow_lex", "flow_wlex", "published_flow_lex", "published_flow_wlex"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_stored_case(case):
    graph, sessions = graph_of(case["channels"], case["outputs"]), case["sessions"]
    for solver in EXACT:
        result = lexbatch.solve(graph, sessions, solver)
        assert is_matching(result.match, case["channels"])
        assert sorted(result.allocations) == case["sorted_allocations"]
        if solver.endswith("wlex"):
            assert sorted(result.discrepancies, reverse=True) == case["sorted_discrepancies"]
        assert lexbatch.verify(graph, sessions, result.match).maxmin_exists == case["maxmin_exists"]
    assert lexbatch.solve(graph, sessions, "matching").matched == sum(case["sorted_allocations"])
    if "maximum_but_not_lex" in case:
        verdict = lexbatch.verify(graph, sessions, case["maximum_but_not_lex"])
        assert verdict.maximum
        assert verdict.lex is False


@pytest.mark.parametrize("solver", ["matching", *EXACT])
def test_against_enumeration(solver):
    rng = np.random.default_rng(1)
    for _ in range(100 if "flow" in solver else 400):
        channels, outputs, sessions = small_instance(rng)
        result = lexbatch.solve(graph_of(channels, outputs), sessions, solver)
        maximum, lex, wlex = Optimum.of(channels, sessions).verdict(result.allocations)
        assert is_matching(result.match, channels)
        assert wlex if solver.endswith("wlex") else lex if solver.endswith("lex") else maximum


def test_runs_of_any_length_among_other_rows():
    rng = np.random.default_rng(6)
    for _ in range(400):
        outputs = int(rng.integers(1, 40))
        starts = rng.integers(0, outputs, rng.integers(1, 50))
        channels = [list(range(start, min(start + rng.integers(0, 6), outputs))) for start in starts]
        for row in rng.choice(len(channels), len(channels) // 5):
            channels[row] = sorted(set(rng.integers(0, outputs, 3).tolist()))
        graph = graph_of(channels, outputs)
        result = lexbatch.solve(graph, [0] * len(channels), "matching")
        assert is_matching(result.match, channels)
        assert result.matched == (maximum_bipartite_matching(graph) >= 0).sum()


@pytest.mark.parametrize("conversion", ["circular", "interval", "fanout", "fanin"])
@pytest.mark.parametrize("solver", ["lex", "wlex"])
def test_many_tied_sessions_pass_the_checker(conversion, solver):
    for wavelengths, sessions, load in itertools.product([12, 200], [3, 8, 60], [1.0, 1.4]):
        batch = draw(
            model_of(wavelengths, conversion, "waveband", k=3, sessions=sessions, load=load, band=0.3), 1, 0, 300
        )
        assert judge(batch, SOLVERS[solver].run(Problem(batch))[None]).grade.min() >= SOLVERS[solver].promise


@pytest.mark.parametrize("solver", ["lex", "wlex", "flow_lex", "flow_wlex"])
def test_weighted_against_enumeration(solver):
    rng = np.random.default_rng(2)
    choices = [1, 1, 2, 3, Fraction(1, 3), Fraction(3, 2), 10**30, 10**30 + 1]
    for _ in range(100 if "flow" in solver else 300):
        channels, outputs, sessions = small_instance(rng, most_channels=9, most_sessions=3)
        weights = {label: choices[rng.integers(len(choices))] for label in range(3)}
        result = lexbatch.solve(graph_of(channels, outputs), sessions, solver, weights)
        _, lex, wlex = Optimum.of(channels, sessions, weights).verdict(result.allocations)
        assert wlex if solver.endswith("wlex") else lex


def test_weights_that_floats_cannot_tell_apart():
    graph, sessions = np.ones((4, 3)), ["a", "a", "b", "b"]
    for heavy, expected in (("a", [2, 1]), ("b", [1, 2])):
        weights = {"a": 2**60, "b": 2**60} | {heavy: 2**60 + 1}
        assert lexbatch.solve(graph, sessions, weights=weights).allocations.tolist() == expected


def test_decimal_weights_tie_as_typed():
    graph, sessions = np.ones((12, 9)), [0] * 6 + [1] * 6
    for weights in ({0: 3, 1: 5}, {0: 0.3, 1: 0.5}):
        assert lexbatch.solve(graph, sessions, weights=weights).allocations.tolist() == [4, 5]


def or_tools_allocations(graph, sessions):
    """Convex costs on the allocation, and far smaller ones on the discrepancy: not the package's reduction."""
    channels, outputs = graph.shape
    requests = np.bincount(sessions)
    flow, source, sink = min_cost_flow.SimpleMinCostFlow(), channels + outputs, channels + outputs + 1
    claims = []
    for session, count in enumerate(requests.tolist()):
        for j in range(count):
            arc = flow.add_arc_with_capacity_and_unit_cost(
                source, sink + 1 + session, 1, j * channels * 2 - (count - j)
            )
            claims.append((session, arc))
    tails = np.concatenate([sink + 1 + sessions, graph.nonzero()[0], channels + np.arange(outputs)])
    heads = np.concatenate([np.arange(channels), channels + graph.nonzero()[1], np.full(outputs, sink)])
    flow.add_arcs_with_capacity_and_unit_cost(tails, heads, np.ones_like(tails), np.zeros_like(tails))
    flow.set_nodes_supplies(np.array([source, sink]), np.array([channels, -channels]))
    assert flow.solve_max_flow_with_min_cost() == flow.OPTIMAL
    return np.bincount([session for session, arc in claims if flow.flow(arc)], minlength=len(requests)), requests


@pytest.mark.parametrize(
    "model",
    [
        model_of(1024, "fanin", "uniform", k=4, sessions=12),
        model_of(2048, "fanin", "uniform", k=6, sessions=12),
        model_of(1024, "fanout", "uniform", k=4, sessions=12),
        model_of(2048, "fanout", "uniform", k=6, sessions=12),
        model_of(1024, "fanout", "uniform", k=4, sessions=256, load=2),
        model_of(1024, "circular", "uniform", k=9, sessions=256),
        model_of(1024, "circular", "waveband", k=3, sessions=12, band=0.25),
        model_of(1024, "interval", "waveband", k=3, sessions=256, band=0.1, skew=0.5),
        model_of(256, "full", "bursty", sessions=12, fibers=16, duty=0.5, load=1.2, skew=1),
    ],
    ids=lambda model: (
        f"{model.switch.outputs}-{model.switch.rule_name}-{type(model.traffic).__name__}-{model.sessions}"
    ),
)
def test_large_instances_against_or_tools(model):
    batch = draw(model, 3, 0, 4)
    lex, wlex = (SOLVERS[name].run(Problem(batch)).view(np.int32) for name in ("lex", "wlex"))
    for channels in batch.spans():
        graph, sessions = batch.instance(channels)
        best, requests = or_tools_allocations(graph, sessions)
        by_lex, by_wlex = (np.bincount(sessions[match[channels] >= 0], minlength=len(best)) for match in (lex, wlex))
        assert sorted(by_lex) == sorted(by_wlex) == sorted(best)
        assert sorted(requests - by_wlex) == sorted(requests - best)
        assert lexbatch.verify(graph, sessions, wlex[channels]).wlex


@pytest.mark.parametrize("conversion", ["fanin", "circular", "full"])
@pytest.mark.parametrize("solver", ["matching", "lex", "wlex", "first_fit", "published_lex", "published_wlex"])
def test_a_batch_gives_what_single_calls_give(conversion, solver):
    batch = draw(model_of(9, conversion, "bursty", k=3, sessions=4, fibers=8, duty=0.4, load=1.1), 0, 0, 150)
    matches = SOLVERS[solver].run(Problem(batch)).view(np.int32)
    for channels in batch.spans():
        graph, sessions = batch.instance(channels)
        alone = lexbatch.solve(graph, sessions, solver).match
        assert sorted(sessions[alone >= 0]) == sorted(sessions[matches[channels] >= 0])


@pytest.mark.parametrize(
    "solver", [name for name, solver in SOLVERS.items() if name != "round_robin" and not solver.needs_wavelengths]
)
def test_labels_never_decide_a_tie(solver):
    rng = np.random.default_rng(4)
    for _ in range(40):
        channels, outputs, sessions = small_instance(rng, most_channels=12)
        graph = graph_of(channels, outputs)
        upward = lexbatch.solve(graph, sessions, solver)
        downward = lexbatch.solve(graph, [-label for label in sessions], solver)
        assert upward.allocations.tolist() == downward.allocations.tolist()[::-1]


@pytest.mark.parametrize(("outputs", "expected"), [(6, [1, 2, 1, 2]), (7, [1, 2, 1, 3])])
@pytest.mark.parametrize("solver", ["round_robin", "wlex"])
def test_example_of_section_two(solver, outputs, expected):
    graph = lexbatch.request_graph([0, 1, 2, 3, 0, 1, 2, 3, 4], outputs, "full")
    sessions = [1, 2, 2, 2, 3, 4, 4, 4, 4]
    result = lexbatch.solve(graph, sessions, solver)
    assert result.allocations.tolist() == expected
    assert lexbatch.verify(graph, sessions, result.match).maxmin_exists == (outputs == 6)


def test_round_robin_refuses_limited_conversion():
    with pytest.raises(ValueError, match="needs full conversion"):
        lexbatch.solve(np.eye(2), [0, 1], "round_robin")


def test_first_fit_takes_the_lowest_free_output():
    graph = graph_of([[2, 0], [0], [0, 1, 2], [0, 1, 2], [1]], 3)
    assert lexbatch.solve(graph, [0] * 5, "first_fit").match.tolist() == [0, -1, 1, 2, -1]


@pytest.mark.parametrize("w_rule", [False, True])
def test_published_algorithms_follow_the_paper(w_rule):
    rng = np.random.default_rng(5)
    moved = 0
    for _ in range(400):
        channels, outputs, sessions = small_instance(rng, most_channels=30, most_outputs=14, most_sessions=5)
        graph = graph_of(channels, outputs)
        start = lexbatch.solve(graph, sessions, "matching").match.tolist()
        match = lexbatch.solve(graph, sessions, "published_wlex" if w_rule else "published_lex").match.tolist()
        assert match == printed_algorithm(channels, sessions, start, w_rule)
        moved += match != start
    assert moved > 50


@pytest.mark.parametrize(
    ("channels", "sessions", "start", "w_rule", "optimum"),
    [
        ([[0], [0], [1], [1], [2]], list("ABBCC"), [-1, 0, -1, 1, 2], False, [1, 1, 1]),
        ([[0], [1], [0], [1]], list("AABB"), [0, 1, -1, -1], True, [1, 1]),
    ],
)
def test_counter_examples_stop_the_published_algorithms(channels, sessions, start, w_rule, optimum):
    graph = graph_of(channels, 3)
    instance, _, _ = labelled_instance(graph, sessions)
    assert published(instance, np.array(start).astype(Index), w_rule).view(np.int32).tolist() == start
    assert lexbatch.solve(graph, sessions).allocations.tolist() == optimum


def test_published_flow_is_refused_above_its_size():
    assert lexbatch.solve(np.ones((MOST_CHANNELS, 2)), np.arange(MOST_CHANNELS) % 2, "published_flow_wlex").matched == 2
    with pytest.raises(ValueError, match=f"at most {MOST_CHANNELS} channels"):
        lexbatch.solve(np.ones((MOST_CHANNELS + 1, 1)), [0] * (MOST_CHANNELS + 1), "published_flow_lex")


def test_a_missing_flow_library_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "ortools.graph.python.min_cost_flow", None)
    with pytest.raises(ValueError, match=r"pip install 'lexbatch\[flow\]'"):
        lexbatch.solve(np.eye(2), [0, 1], "flow_wlex")


@pytest.mark.parametrize("solver", ["lex", "wlex", "published_lex"])
def test_path_of_a_million_channels(solver):
    # Channel i reaches outputs i - 1 and i. Session 0 holds the two ends, so a gain must cross the whole path.
    count = 1_000_000
    graph = sparse.diags_array([1.0, 1.0], offsets=[0, -1], shape=(count, count - 1), format="csr")
    for poor in (0, count - 1):
        sessions = 1 + np.arange(count)
        sessions[poor], sessions[[poor - 1, poor - 2] if poor == 0 else [0, 1]] = 0, count + 1
        result = lexbatch.solve(graph, sessions, solver)
        assert result.allocations.min() == result.allocations.max() == 1
        assert lexbatch.verify(graph, sessions, result.match).wlex


@pytest.mark.parametrize("solver", ["matching", "wlex", "published_lex", "published_wlex"])
def test_ladder_a_thousand_levels_deep(solver):
    # Two channels to a level reach its two outputs and the next level's: 2 ** 1000 paths, and all are dead ends.
    levels = 1000
    rungs = [list(range(2 * level, min(2 * level + 4, 2 * levels))) for level in range(levels) for _ in range(2)]
    channels = [*rungs, [0, 1], [0, 1]]
    sessions = [*range(2 * levels - 2), -1, -1, -2, -3]
    graph = graph_of(channels, 2 * levels)
    result = lexbatch.solve(graph, sessions, solver)
    assert result.matched == 2 * levels
    assert lexbatch.verify(graph, sessions, result.match).maximum


@pytest.mark.skipif("LEXBATCH_MATRICES" not in os.environ, reason="LEXBATCH_MATRICES names no folder of matrices")
def test_matrices_give_their_listed_matching_size():
    folder = Path(os.environ["LEXBATCH_MATRICES"])
    listed = list(csv.DictReader((folder / "expected.csv").read_text().splitlines()))
    assert listed
    for row in listed:
        graph = io.mmread(folder / row["file"])
        sessions = np.arange(graph.shape[0]) % 7
        for solver in ("matching", "lex", "wlex", "flow_wlex"):
            assert lexbatch.solve(graph, sessions, solver).matched == int(row["maximum_matching"]), row["file"]


@pytest.mark.parametrize("solver", ["lex", "wlex"])
@pytest.mark.parametrize(
    "weights", [None, {label: 1 + label % 3 / 7 for label in range(-5, 30)}], ids=["equal", "weighted"]
)
def test_one_call_gives_what_the_long_way_gives(solver, weights):
    rng = np.random.default_rng(10)
    for _ in range(60):
        channels, outputs, sessions = small_instance(rng, most_channels=25, most_outputs=12, most_sessions=6)
        graph, sessions = graph_of(channels, outputs), 3 * np.array(sessions)
        assert in_one_call(graph, sessions, solver, weights) is not None
        short, long = (lexbatch.solve(form, sessions, solver, weights) for form in (graph, graph.tocoo()))
        for name in ("sessions", "requests", "allocations", "match"):
            np.testing.assert_array_equal(getattr(short, name), getattr(long, name), strict=True)
        graph.indices[:], sessions[:] = 0, 0  # A result keeps its own copy of the instance.
        assert pickle.loads(pickle.dumps(short)).explain() == long.explain()


@pytest.mark.parametrize("weights", [{0: 1, 2: 1}, {0: 1, 2: 3}, {0: 2}, {}])
def test_one_call_misses_no_weight(weights):
    graph, sessions = graph_of([[0], [0]], 1), np.array([0, 1])
    assert in_one_call(graph, sessions, "wlex", weights) is None
    with pytest.raises(ValueError, match="no entry for session"):
        lexbatch.solve(graph, sessions, weights=weights)
