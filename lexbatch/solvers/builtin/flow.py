"""LEX and W-LEX as a minimum-cost maximum flow with small costs, on OR-Tools.

Flow runs from a source through sessions, channels and outputs to a sink, on arcs of capacity 1. The source has
an arc to session s for each j in 0..R[s] - 1, at cost j * sessions + (the place of s in the round). Those are
the only costs. They rank the claims as water-filling does, so the cheapest maximum flow is as fair.
"""

from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lexbatch.errors import InputError
from lexbatch.graph import Batch
from lexbatch.solvers.builtin.claims import claim_order, claims, session_order, under_contracts

OR_TOOLS = "ortools.graph.python.min_cost_flow"


def flow_library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"The flow solvers need {name.partition('.')[0]}. Install it with the extra `flow`: "
            "pip install 'lexbatch[flow]', or in a checkout pip install '.[flow]'"
        ) from error


class FlowNetwork(NamedTuple):
    """Nodes are channels, outputs, sessions, the source and the sink. The graph's edges are the first arcs."""

    tails: np.ndarray
    heads: np.ndarray
    costs: np.ndarray
    source: int
    sink: int


def flow_network(
    graph: sparse.csr_array,
    session: np.ndarray,
    by_requests: bool,
    claimant: np.ndarray | None = None,
) -> FlowNetwork:
    """`claimant` has a session for each claim, first claim first, where they are not simply in rounds."""
    channels, outputs = graph.shape
    first_session = channels + outputs
    source = first_session + int(session.max(initial=0)) + 1
    if claimant is None:
        order = session_order(session, by_requests)
        place, level = claims(session, order)
        claimant, claim_costs = order[place], level * len(order) + place
    else:
        claim_costs = np.arange(channels)
    arcs = [
        (np.repeat(np.arange(channels), np.diff(graph.indptr)), channels + graph.indices),
        (channels + np.arange(outputs), np.full(outputs, source + 1)),
        (first_session + session, np.arange(channels)),
        (np.full(channels, source), first_session + claimant),
    ]
    tails, heads = (np.concatenate(ends).astype(np.int32) for ends in zip(*arcs, strict=True))
    costs = np.concatenate([np.zeros(len(tails) - channels, np.int64), claim_costs])
    return FlowNetwork(tails, heads, costs, source, source + 1)


def min_cost_flow(
    graph: sparse.csr_array, session: np.ndarray, by_requests: bool, batch: Batch, number: int
) -> np.ndarray:
    """For instance `number` of the batch, under its terms."""
    claimant, head_start = None, None if batch.head_start is None else batch.head_start[number]
    if batch.weights is not None or head_start is not None or batch.seniority is not None:
        claimant = claim_order(session, by_requests, batch.weights, head_start)
        if batch.seniority is not None and batch.guaranteed is not None:
            claimant = under_contracts(claimant, batch.seniority, batch.guaranteed[number])
    network = flow_network(graph, session, by_requests, claimant)
    solver = flow_library(OR_TOOLS).SimpleMinCostFlow()
    arcs = solver.add_arcs_with_capacity_and_unit_cost(
        network.tails, network.heads, np.ones_like(network.costs), network.costs
    )
    solver.set_node_supply(network.source, len(session))
    solver.set_node_supply(network.sink, -len(session))
    status = solver.solve_max_flow_with_min_cost()
    if status != solver.OPTIMAL:
        raise InputError(f"OR-Tools could not solve this instance ({status}). Use lex or wlex.")
    used = np.flatnonzero(solver.flows(arcs[: graph.nnz]))
    match = np.full(len(session), -1)
    match[network.tails[used]] = graph.indices[used]
    return match
