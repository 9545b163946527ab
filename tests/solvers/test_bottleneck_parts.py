"""Bottlenecks and their parts, against a plain search from each session."""

import numpy as np
from oracles import graph_of

import lexbatch


def searched(channels, sessions, match, session):
    holder = {output: channel for channel, output in enumerate(match) if output >= 0}
    rivals, size = {session}, 0
    members = set()
    while True:
        members |= {channel for channel, output in enumerate(match) if output < 0 and sessions[channel] in rivals}
        outputs = {output for channel in members for output in channels[channel]}
        members |= {holder[output] for output in outputs}
        rivals |= {sessions[channel] for channel in members}
        if size == (size := len(members) + len(rivals)):
            return [sorted(rivals), sorted(members), sorted(outputs)]


def lists(bottleneck):
    return [bottleneck.sessions.tolist(), bottleneck.channels.tolist(), bottleneck.outputs.tolist()]


def test_the_parts_state_each_member_once_and_add_up_to_each_bottleneck():
    rng = np.random.default_rng(5)
    shared = 0
    for _ in range(80):
        count = int(rng.integers(5, 25))
        channels = [sorted(set(rng.integers(0, 14, rng.integers(0, 3)).tolist())) for _ in range(count)]
        sessions = rng.integers(0, 16, count).tolist()
        result = lexbatch.solve(graph_of(channels, 14), sessions)
        bottlenecks = result.bottlenecks()
        parts = list(bottlenecks.parts())
        assert list(bottlenecks) == result.sessions[result.discrepancies > 0].tolist()
        assert sorted(session for part in parts for session in part.short) == list(bottlenecks)
        for kind in range(3):
            stated = [member for part in parts for member in lists(part.own)[kind]]
            assert len(stated) == len(set(stated))
        for number, part in enumerate(parts):
            included = [number]
            for other in included:
                included += [further for further in parts[other].includes if further not in included]
            joined = [sorted(m for other in included for m in lists(parts[other].own)[kind]) for kind in range(3)]
            for session in part.short:
                assert joined == lists(bottlenecks[session]) == searched(channels, sessions, result.match, session)
            shared += not part.short
    assert shared > 5


def test_what_a_notebook_shows():
    bottlenecks = lexbatch.solve(np.ones((3, 1)), ["a", "b", "b"]).bottlenecks()
    assert repr(bottlenecks["a"]) == "<Bottleneck: 3 channels of sessions a, b can reach only output 0>"
    assert "session a: 3 channels of sessions a, b can reach only output 0" in repr(bottlenecks)
    assert "every request is granted" in repr(lexbatch.solve(np.eye(2), [0, 1]).bottlenecks())
    assert len(repr(lexbatch.solve(np.zeros((500, 1)), range(500)).bottlenecks())) < 600
