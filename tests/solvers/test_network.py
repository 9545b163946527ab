import itertools
from collections import Counter

import networkx
import numpy as np
import pytest
from oracles import Optimum, allocations_of, graph_of, small_instance
from scipy import sparse

import lexbatch


def feasible_allocations(edges, sources, sessions, sinks):
    """Try every set of sources with every set of edges, and keep those in which flow is conserved."""
    inner = sorted({node for edge in edges for node in edge} - set(sinks))
    surpluses = set()
    for used in itertools.product((0, 1), repeat=len(edges)):
        chosen = [edge for edge, on in zip(edges, used, strict=True) if on and edge[0] not in sinks]
        surpluses.add(tuple(sum((tail == node) - (head == node) for tail, head in chosen) for node in inner))
    for routed in itertools.product((-1, 0), repeat=len(sources)):
        supply = Counter(source for source, on in zip(sources, routed, strict=True) if on == 0)
        if tuple(supply[node] for node in inner) in surpluses:
            yield allocations_of(routed, sessions)


@pytest.mark.parametrize("solver", ["lex", "wlex"])
@pytest.mark.parametrize("weighted", [False, True])
def test_against_enumeration(solver, weighted):
    rng = np.random.default_rng(10)
    for _ in range(120):
        edges = [tuple(pair) for pair in rng.integers(0, 5, (9, 2)).tolist()]
        nodes = sorted({node for edge in edges for node in edge})
        sinks, sources = nodes[-1:], rng.choice(nodes, 6).tolist()
        sessions = rng.integers(0, 3, 6).tolist()
        weights = dict(enumerate(rng.integers(1, 4, 3).tolist())) if weighted else None
        result = lexbatch.solve_network(edges, sources, sessions, sinks, solver, weights)
        optimum = Optimum(feasible_allocations(edges, sources, sessions, sinks), sessions, weights)
        assert optimum.verdict(result.allocations)[2 if solver == "wlex" else 1]
        paths = [(source, path) for source, path in zip(sources, result.paths, strict=True) if path]
        assert all(path[0] == source and path[-1] in sinks and len(set(path)) == len(path) for source, path in paths)
        assert Counter(edge for _, path in paths for edge in itertools.pairwise(path)) <= Counter(edges)
        assert allocations_of([0 if path else -1 for path in result.paths], sessions) == tuple(result.allocations)


def test_a_bipartite_network_gives_what_solve_gives():
    rng = np.random.default_rng(11)
    for _ in range(100):
        channels, outputs, sessions = small_instance(rng, most_channels=25, most_outputs=15, most_sessions=6)
        network = networkx.DiGraph([(f"out{output}", "sink") for output in range(outputs)])
        network.add_nodes_from(range(len(channels)))
        network.add_edges_from((channel, f"out{output}") for channel, row in enumerate(channels) for output in row)
        routed = lexbatch.solve_network(network, range(len(channels)), sessions, ["sink"])
        assert routed.allocations.tolist() == lexbatch.solve(graph_of(channels, outputs), sessions).allocations.tolist()


def test_a_sparse_matrix_is_a_network():
    matrix = sparse.csr_array(np.array([[0, 1, 1], [0, 0, 1], [0, 0, 0]]))
    assert lexbatch.solve_network(matrix, [0, 0, 1], list("aab"), [2]).paths == [[0, 2], None, [1, 2]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [(0, 1, 2)]}, "pairs"),
        ({"edges": networkx.Graph([(0, 1)])}, "directed"),
        ({"sources": [7]}, "no node"),
        ({"sinks": 1}, "list of nodes"),
        ({"sessions": [0, 1]}, "one label for each of the 1 sources"),
        ({"solver": "matching"}, "lex and wlex"),
    ],
)
def test_bad_networks_are_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lexbatch.solve_network(**{"edges": [(0, 1)], "sources": [0], "sessions": [0], "sinks": [1]} | change)


def test_a_hub_between_many_sources_and_sinks():
    count = 100_000
    edges = [(source, "hub") for source in range(count)] + [("hub", -sink) for sink in range(1, count - 9)]
    result = lexbatch.solve_network(edges, range(count), np.arange(count) % 2, range(10 - count, 0))
    assert result.matched == count - 10
    assert result.discrepancies.tolist() == [5, 5]


def test_capacities_are_not_ignored_in_silence(caplog):
    graph = networkx.DiGraph([(0, 1, {"capacity": 1.0, "weight": 5})])
    lexbatch.solve_network(graph, [0, 0], [0, 1], [1])
    lexbatch.solve_network(networkx.to_scipy_sparse_array(graph, weight="capacity"), [0, 0], [0, 1], [1])
    assert not caplog.text
    graph.edges[0, 1]["capacity"] = 2
    for network in (graph, networkx.MultiDiGraph(graph), networkx.to_scipy_sparse_array(graph, weight="capacity")):
        caplog.clear()
        assert lexbatch.solve_network(network, [0, 0], [0, 1], [1]).matched == 1
        assert "edge (0, 1) has the" in caplog.text
    assert lexbatch.solve_network(networkx.MultiDiGraph([(0, 1)] * 2), [0, 0], [0, 1], [1]).matched == 2


def test_what_a_notebook_shows():
    result = lexbatch.solve_network([("a", "t")], ["a", "a"], ["x", "y"], ["t"])
    assert (
        repr(result) == "<NetworkResult: 1 of 2 requests granted ['x': 1 of 1, 'y': 0 of 1], paths [['a', 't'], None]>"
    )
    chain = [(node, node + 1) for node in range(500)]
    assert len(repr(lexbatch.solve_network(chain, [0] * 500, range(500), [500]))) < 300
