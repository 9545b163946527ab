"""`lexbatch.solve_network`: LEX and W-LEX on any directed network of unit capacities.

The sets of sources that can be routed together on edge-disjoint paths form a matroid (a gammoid), so
water-filling is exact here too. Each session is a node with an arc to each of its sources. At its turn it
searches the residual network for a sink, which may take back another session's source and use a different one.
A failed search is final for all that it reached. The time is O(sources * edges).
"""

import logging
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lexbatch.compiled import NONE, Index, kernel, step, without_waiting
from lexbatch.errors import InputError
from lexbatch.solvers.builtin.claims import claim_order
from lexbatch.solvers.shares import Shares, short_list
from lexbatch.solvers.validation.graphs import canonical_rows
from lexbatch.solvers.validation.labels import number_labels
from lexbatch.weights import exact_weights

logger = logging.getLogger(__name__)

_CAPACITY = ("capacity", "capacities", "cap")


@dataclass(frozen=True, eq=False, repr=False)
class NetworkResult(Shares):
    """The paths that `solve_network` found.

    Attributes
    ----------
    paths : list
        For each source, the nodes from it to a sink, or None if it is blocked.
    sessions : ndarray
        The distinct session labels, sorted.
    requests, allocations : ndarray of int
        How many sources each of those sessions has, and how many of them are routed.

    Examples
    --------
    >>> solve_network([("a", "t")], ["a", "a"], ["x", "x"], ["t"])
    <NetworkResult: 1 of 2 requests granted ['x': 1 of 2], paths [['a', 't'], None]>
    """

    paths: list[list[Any] | None]

    def __repr__(self) -> str:
        paths = short_list(self.paths, lambda path: "None" if path is None else short_list(path))
        return f"{super().__repr__().removesuffix('>')}, paths {paths}>"


@without_waiting
def solve_network(
    edges: Any,
    sources: Iterable[Hashable],
    sessions: Any,
    sinks: Iterable[Hashable],
    solver: str = "wlex",
    weights: Mapping[Any, Any] | None = None,
) -> NetworkResult:
    """Route as many sources as possible, as fairly as possible, on paths that share no edge.

    Parameters
    ----------
    edges : iterable of (tail, head), directed NetworkX graph, or square sparse matrix
        Nodes are any hashable values, and a repeated pair is a parallel edge. Each edge carries one path: a
        `capacity` in a graph, or an entry of a matrix, that says otherwise gets a note in the log.
    sources : iterable of nodes
        Each entry asks for one path from that node.
    sessions : sequence of int or of str
        The label of each source's session.
    sinks : iterable of nodes
        Each may end any number of paths.
    solver : {"wlex", "lex"}
        The kind of fairness.
    weights : mapping, optional
        A positive number for each label. Fairness is then judged on allocation / weight.

    Returns
    -------
    NetworkResult
        The paths, and what each session asked for and got.

    Raises
    ------
    InputError
        If the network is undirected, a source or sink is not in it, or the arguments do not fit together.
    TypeError
        If an argument has the wrong type.

    Examples
    --------
    >>> solve_network([("a", "x"), ("b", "x"), ("x", "t")], ["a", "a", "b"], [1, 1, 2], ["t"]).paths
    [['a', 'x', 't'], None, None]
    """
    if solver not in ("lex", "wlex"):
        raise InputError(f"solve_network has the solvers lex and wlex, not {solver!r}.")
    number, tails, heads = _number_nodes(edges)
    source_nodes, sink_nodes = _look_up(sources, number, "sources"), _look_up(sinks, number, "sinks")
    labels, session, requests = number_labels(sessions, len(source_nodes), "sources")
    turns = claim_order(session, solver == "wlex", exact_weights(weights, labels.tolist()))
    first_session = len(number)
    is_sink = np.zeros(first_session + len(labels), bool)
    is_sink[sink_nodes] = True
    # Arc 2i is edge i forward and 2i + 1 is its reverse. The edges from sessions to sources come first.
    tails, heads = np.concatenate([first_session + session, tails]), np.concatenate([source_nodes, heads])
    arc_tail = np.column_stack([tails, heads]).ravel().astype(Index)
    arcs = np.argsort(arc_tail, kind="stable").astype(Index)
    first_arc = np.searchsorted(arc_tail[arcs], np.arange(len(is_sink) + 1)).astype(Index)
    used = _route(first_arc, arcs, arc_tail, is_sink, (first_session + turns).astype(Index))
    routed, carrying = used[: len(session)], len(session) + np.flatnonzero(used[len(session) :])
    successors: dict[int, list[int]] = {}
    for tail, head in zip(tails[carrying].tolist(), heads[carrying].tolist(), strict=True):
        successors.setdefault(tail, []).append(head)
    nodes = list(number)
    paths = [
        [nodes[node] for node in _take_path(source, successors, is_sink)] if is_routed else None
        for source, is_routed in zip(source_nodes.tolist(), routed, strict=True)
    ]
    return NetworkResult(labels, requests, np.bincount(session[routed], minlength=len(labels)), paths)


def _number_nodes(edges: Any) -> tuple[dict[Any, int], np.ndarray, np.ndarray]:
    if sparse.issparse(edges):
        rows, nodes = canonical_rows(edges)
        if len(rows.start) != nodes:
            raise InputError(f"A network's matrix must be square, tails by heads, not {edges.shape}.")
        entries = sparse.coo_array(edges, copy=True)
        entries.sum_duplicates()
        if len(others := np.flatnonzero((entries.data != 0) & (entries.data != 1))):
            edge = int(entries.row[others[0]]), int(entries.col[others[0]])
            _note_capacity(f"edge {edge} has the entry {entries.data[others[0]]}", len(others))
        return ({node: node for node in range(nodes)}, np.repeat(np.arange(nodes), rows.stop - rows.start), rows.reach)
    number: dict[Any, int] = {}
    if hasattr(edges, "is_directed"):
        if not edges.is_directed():
            raise InputError("The network must be directed. Give its to_directed().")
        _check_capacities(edges)
        number, edges = {node: place for place, node in enumerate(edges)}, edges.edges()
    try:
        pairs = edges.tolist() if isinstance(edges, np.ndarray) else edges
        ends = [number.setdefault(node, len(number)) for tail, head in pairs for node in (tail, head)]
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"edges must list (tail, head) pairs of hashable nodes ({error}). An adjacency matrix must be sparse."
        ) from None
    return number, np.array(ends[0::2], np.int64), np.array(ends[1::2], np.int64)


def _check_capacities(graph: Any) -> None:
    stated = [
        f"edge {(tail, head)!r} has the {key} {value}"
        for tail, head, attributes in graph.edges(data=True)
        for key, value in attributes.items()
        if str(key).lower() in _CAPACITY and value != 1
    ]
    stated += [
        f"node {node!r} has the {key} {value}"
        for node, attributes in graph.nodes(data=True)
        for key, value in attributes.items()
        if str(key).lower() in _CAPACITY
    ]
    if stated:
        _note_capacity(stated[0], len(stated))


def _note_capacity(first: str, count: int) -> None:
    logger.warning(
        "%s. Capacities are not read, which may change the answer: every edge carries one path, and a node "
        "any number. For a capacity of n, give the edge n times, in a list or a MultiDiGraph; for 0, leave it out.",
        f"{first}, and there are {count - 1:,} more like it" if count > 1 else first,
    )


def _look_up(nodes: Iterable[Hashable], number: dict[Any, int], name: str) -> np.ndarray:
    if isinstance(nodes, str | Mapping) or not isinstance(nodes, Iterable):
        raise TypeError(f"{name} must be a list of nodes, not {type(nodes).__name__}.")
    try:
        return np.array([number[node] for node in nodes], np.int64)
    except KeyError as error:
        raise InputError(f"{name} names {error.args[0]!r}, which is no node of the network.") from None


def _take_path(source: int, successors: dict[int, list[int]], is_sink: np.ndarray) -> list[int]:
    """Follow the flow from a source to a sink, using it up, and cut out any loop on the way."""
    path, node = {source: None}, source
    while not is_sink[node]:
        node = successors[node].pop()
        while node in path:
            path.popitem()
        path[node] = None
    return list(path)


class _Residual(NamedTuple):
    first_arc: np.ndarray
    arcs: np.ndarray
    arc_tail: np.ndarray
    used: np.ndarray  # per edge
    # per node
    cursor: np.ndarray  # Arcs are tried in a ring, so that a search does not start with those already used up.
    seen_in: np.ndarray  # a turn, from 1, or NONE for a node that is final
    came_by: np.ndarray
    queue: np.ndarray


@step
def _try_next_arc(network: _Residual, node: int, turn: int, tail: int) -> int:
    """Queue the far end of the node's next arc, if it is open and new. Returns the queue's length."""
    place = network.cursor[node]
    network.cursor[node] = place + 1 if place + 1 < network.first_arc[node + 1] else network.first_arc[node]
    arc = np.int64(network.arcs[place])
    onto = network.arc_tail[arc ^ 1]
    if network.used[arc >> 1] != arc & 1 or network.seen_in[onto] >= turn:
        return tail
    network.queue[tail], network.seen_in[onto], network.came_by[onto] = onto, turn, arc
    return tail + 1


@step
def _search(network: _Residual, is_sink: np.ndarray, origin: int, turn: int) -> int:
    """Breadth first from one source of the session after another. The queue ends with a sink if there is a way."""
    first_arc, queue = network.first_arc, network.queue
    queue[0], network.seen_in[origin], head, tail = origin, turn, 1, 1
    for _ in range(first_arc[origin], first_arc[origin + 1]):
        tail = _try_next_arc(network, origin, turn, tail)
        while head < tail and not is_sink[queue[tail - 1]]:
            node = queue[head]
            head += 1
            for _ in range(first_arc[node], first_arc[node + 1]):
                tail = _try_next_arc(network, node, turn, tail)
                if is_sink[queue[tail - 1]]:
                    break
        if is_sink[queue[tail - 1]]:
            break
    return tail


@kernel
def _route(
    first_arc: np.ndarray, arcs: np.ndarray, arc_tail: np.ndarray, is_sink: np.ndarray, turns: np.ndarray
) -> np.ndarray:
    """Whether each edge carries a path."""
    used, by_node = np.zeros(len(arc_tail) // 2, np.bool_), np.zeros((3, len(is_sink)), Index)
    network = _Residual(first_arc, arcs, arc_tail, used, first_arc.copy(), by_node[0], by_node[1], by_node[2])
    for turn, origin in enumerate(turns, 1):
        if network.seen_in[origin] == NONE:
            continue
        reached = network.queue[: _search(network, is_sink, origin, turn)]
        if not is_sink[reached[-1]]:
            for node in reached:
                network.seen_in[node] = NONE
            continue
        node = reached[-1]
        while node != origin:
            used[network.came_by[node] >> 1] ^= True
            node = arc_tail[network.came_by[node]]
    return used
