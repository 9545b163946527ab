import tracemalloc
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from oracles import Optimum, all_matchings, allocations_of, graph_of, is_matching, small_instance

import lexbatch
from lexbatch.checker import grading as checker
from lexbatch.compiled import Index
from lexbatch.solvers.validation.labels import labelled_instance


def some_matchings(rng, channels):
    """A few of any kind, and more of the largest, where the grades differ."""
    every = all_matchings(channels)
    rng.shuffle(every)
    return every[:2] + sorted(every, key=lambda match: match.count(-1))[:6]


@pytest.mark.parametrize("weighted", [False, True])
def test_verify_agrees_with_enumeration_and_its_witness_improves(weighted):
    rng = np.random.default_rng(6)
    seen = set()
    for _ in range(300):
        channels, outputs, sessions = small_instance(rng)
        weights = dict(enumerate(rng.integers(1, 4, 4).tolist())) if weighted else None
        graph, optimum = graph_of(channels, outputs), Optimum.of(channels, sessions, weights)
        for match in some_matchings(rng, channels):
            verdict, allocations = (lexbatch.verify(graph, sessions, match, weights), allocations_of(match, sessions))
            assert verdict.valid
            assert (verdict.maximum, verdict.lex, verdict.wlex) == optimum.verdict(allocations)
            seen.add(optimum.verdict(allocations))
            decided = verdict.lex and len(set(optimum.weights)) == 1
            assert verdict.maxmin_exists == (optimum.maxmin_exists() if decided else None)
            assert (verdict.witness is None) == (verdict.reason is None) == verdict.wlex
            if verdict.witness:
                better = [dict(verdict.witness).get(channel, output) for channel, output in enumerate(match)]
                assert is_matching(better, channels)
                assert optimum.rank(allocations_of(better, sessions)) > optimum.rank(allocations)
    assert len(seen) == 4


@pytest.mark.parametrize("choices", [[1], [1, 1, 2, Fraction(2, 3), 10**30, 10**30 + 1]], ids=["equal", "weighted"])
def test_the_batch_checker_agrees_with_enumeration_in_any_order(choices):
    rng = np.random.default_rng(7)
    for _ in range(300):
        channels, outputs, sessions = small_instance(rng)
        weights = {label: choices[rng.integers(len(choices))] for label in range(4)}
        optimum, own = Optimum.of(channels, sessions, weights), rng.integers(0, outputs, len(channels))
        matchings = some_matchings(rng, channels) + rng.integers(-1, outputs + 1, (3, len(channels))).tolist()
        rng.shuffle(matchings)
        instance, _, requests = labelled_instance(graph_of(channels, outputs), sessions, weights, own)
        judged = checker.judge(instance, np.array(matchings).astype(Index))
        assert judged.requests[0].tolist() == requests.tolist()
        for which, match in enumerate(matchings):
            if not is_matching(match, channels):
                assert judged.grade[which, 0] == checker.INVALID
                continue
            allocations = allocations_of(match, sessions)
            assert tuple(judged.allocations[which, 0]) == allocations
            assert judged.grade[which, 0] == checker.VALID + sum(optimum.verdict(allocations))
            decided = judged.grade[which, 0] >= checker.LEX and len(set(optimum.weights)) == 1
            assert judged.maxmin_exists[which, 0] == (optimum.maxmin_exists() if decided else checker.UNDECIDED)
            converted = [output not in (-1, wavelength) for output, wavelength in zip(match, own, strict=True)]
            assert judged.conversions[which, 0] == sum(converted)


def test_the_shortcut_for_complete_graphs_changes_no_grade():
    rng = np.random.default_rng(8)
    for _ in range(300):
        channels, outputs = rng.integers(1, 9, 2)
        instance, _, _ = labelled_instance(np.ones((channels, outputs)), rng.integers(0, 3, channels))
        match = rng.permutation([*range(outputs), *[-1] * max(channels - outputs, rng.integers(2))])[:channels]
        walked = checker.judge(instance, match.astype(Index)[None])
        short = checker.judge(replace(instance, complete=True), match.astype(Index)[None])
        assert all(np.array_equal(*pair) for pair in zip(walked, short, strict=True))


@pytest.mark.parametrize(
    ("match", "cause"),
    [
        ([0, 0, 2], "channels 0 and 1 both have output 0"),
        ([1, 0, 2], "channel 0 does not reach output 1"),
        ([0, 1, 3], "outside -1 to 2"),
        ([0, 1, -2], "outside -1 to 2"),
        ([0, 1, 2**32 + 2], "outside -1 to 2"),
    ],
)
def test_spoiled_matchings_are_invalid(match, cause):
    verdict = lexbatch.verify(graph_of([[0], [0, 1], [2]], 3), [0, 0, 1], match)
    assert (verdict.valid, verdict.maximum, verdict.lex, verdict.wlex) == (False,) * 4
    assert cause in verdict.reason


def test_the_witness_hands_a_gain_on_through_a_third_session():
    verdict = lexbatch.verify(graph_of([[0], [0], [1], [1], [2]], 3), list("ABBCC"), [-1, 0, -1, 1, 2])
    assert verdict.witness == [(0, 0), (1, -1), (2, 1), (3, -1)]
    assert verdict.reason == "Session A could take an output from session C, which is better off."


def test_a_bottleneck_is_closed_full_and_holds_its_sessions_blocked_channels():
    rng = np.random.default_rng(9)
    for _ in range(200):
        channels, outputs, sessions = small_instance(rng, most_channels=14, most_outputs=10, most_sessions=5)
        result = lexbatch.solve(graph_of(channels, outputs), sessions)
        allocation = dict(zip(result.sessions.tolist(), result.allocations.tolist(), strict=True))
        bottlenecks = result.bottlenecks()
        assert list(bottlenecks) == result.sessions[result.discrepancies > 0].tolist()
        for label, bottleneck in bottlenecks.items():
            inside, sharing = bottleneck.channels.tolist(), bottleneck.sessions.tolist()
            assert label in sharing
            assert sharing == sorted({sessions[channel] for channel in inside})
            assert {output for channel in inside for output in channels[channel]} == set(bottleneck.outputs)
            assert sorted(output for output in result.match[inside] if output >= 0) == bottleneck.outputs.tolist()
            assert all(c in inside for c in np.flatnonzero(result.match < 0) if sessions[c] in sharing)
            assert all(allocation[other] <= allocation[label] + 1 for other in sharing)


def test_a_verdict_cannot_pass_for_true():
    with pytest.raises(TypeError, match="neither true nor false"):
        bool(lexbatch.verify(np.ones((2, 1)), [0, 1], [0, 0]))


def test_explaining_many_sessions_holds_one_bottleneck_at_a_time():
    result = lexbatch.solve(lexbatch.request_graph(np.arange(1500) % 1000, 1000), np.arange(1500))
    result.bottlenecks()
    tracemalloc.start()
    lines = result.explain().splitlines()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(lines) == 500
    assert peak < 2_000_000  # All of them together take over 8 MB.


def test_explain():
    result = lexbatch.solve(graph_of([[0], [0], [0], [1], []], 2), list("aabcd"))
    assert result.explain().splitlines() == [
        "Session a has 1 of 2: 2 channels of session a can reach only output 0.",
        "Session b has 0 of 1: 3 channels of sessions a, b can reach only output 0.",
        "Session d has 0 of 1: its blocked channels reach no output.",
    ]
    with pytest.raises(ValueError, match="not maximum"):
        lexbatch.solve(graph_of([[0, 1], [0]], 2), [0, 1], "first_fit").explain()
