"""The peers. Each returns the seconds of its solve call and its answer, for one instance unless it says otherwise."""

import ctypes
from ctypes.util import find_library

import numba
import numpy as np
import pylmcf
from ortools.graph.python import min_cost_flow
from scipy.sparse.csgraph import maximum_bipartite_matching
from workloads import timed

from lexbatch.solvers.builtin.flow import flow_network


def _allocations(network, flows, graph, sessions):
    return np.bincount(sessions[network.tails[np.flatnonzero(flows[: graph.nnz])]], minlength=sessions.max() + 1)


def scipy_matching(graph, sessions):
    """The size of a maximum matching."""
    seconds, match = timed(maximum_bipartite_matching, graph, "column")
    return seconds, int((match >= 0).sum())


def _load_btf():
    if not (library := find_library("btf")):
        raise SystemExit("The benchmark needs SuiteSparse's BTF: Debian's libbtf1, or conda-forge's suitesparse.")
    function, pointer = ctypes.CDLL(library).btf_maxtrans, ctypes.c_void_p
    function.argtypes = ctypes.c_int, ctypes.c_int, pointer, pointer, ctypes.c_double, pointer, pointer, pointer
    function.restype = ctypes.c_int
    return function


@numba.njit
def _btf_on_each(maxtrans, shapes, columns, rows, sizes):
    """The loop is compiled, since a call from Python would cost as much as a small instance."""
    spent, match, work = np.zeros(1), np.empty(shapes.max(), np.int32), np.empty(5 * shapes.max(), np.int32)
    for number in range(len(shapes)):
        (height, width), pointers, indices = shapes[number], columns[number], rows[number]
        sizes[number] = maxtrans(
            height, width, pointers.ctypes, indices.ctypes, 0.0, spent.ctypes, match.ctypes, work.ctypes
        )


def btf_matchings(graphs):
    """Seconds per graph, and the sizes of maximum matchings. BTF gets each side for free, and its faster one counts."""
    sides = []
    for matrices in ([graph.tocsc() for graph in graphs], [graph.T for graph in graphs]):
        shapes, sizes = np.array([each.shape for each in matrices], np.int32), np.empty(len(graphs), np.int64)
        columns = numba.typed.List([each.indptr.astype(np.int32) for each in matrices])
        rows = numba.typed.List([each.indices.astype(np.int32) for each in matrices])
        seconds, _ = timed(_btf_on_each, _load_btf(), shapes, columns, rows, sizes)
        sides.append((seconds / len(graphs), sizes.tolist()))
    return min(sides)


def lemon(graph, sessions, size, by_requests=True):
    """W-LEX (or LEX) allocations by network simplex. It is told the matching's size, which it needs, for free."""
    network = flow_network(graph, sessions, by_requests)
    order = np.lexsort((network.heads, network.tails))  # pylmcf wants its arcs sorted.
    solver = pylmcf.Graph(network.sink + 1, network.tails[order], network.heads[order])
    supply = np.zeros(network.sink + 1, np.int64)
    supply[[network.source, network.sink]] = size, -size
    solver.set_node_supply(supply)
    solver.set_edge_capacities(np.ones(len(order), np.int64))
    solver.set_edge_costs(network.costs[order])
    seconds, _ = timed(solver.solve)
    flows = np.empty(len(order), np.int64)
    flows[order] = solver.result()
    return seconds, _allocations(network, flows, graph, sessions)


def or_tools(graph, sessions, size):
    """W-LEX allocations by cost scaling, likewise told the size."""
    network = flow_network(graph, sessions, by_requests=True)
    solver = min_cost_flow.SimpleMinCostFlow()
    arcs = solver.add_arcs_with_capacity_and_unit_cost(
        network.tails, network.heads, np.ones_like(network.costs), network.costs
    )
    solver.set_nodes_supplies(np.array([network.source, network.sink]), np.array([size, -size]))
    seconds, status = timed(solver.solve)
    if status != solver.OPTIMAL:
        raise SystemExit(f"OR-Tools ended with {status}.")
    return seconds, _allocations(network, solver.flows(arcs), graph, sessions)
