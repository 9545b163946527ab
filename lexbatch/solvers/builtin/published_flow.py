"""The flow networks of the paper's Theorems 4.1 (LEX) and 4.2 (W-LEX), with the costs as printed.

With N channels, each session receives N units. What it cannot send through the request graph goes straight to
the sink, over N arcs that cost 1, N, ..., N^(N-1). Theorem 4.2 adds a fraction to the last R of them, so here
all of its costs are multiplied by N^(N+2). NetworkX solves the network in Python's unbounded integers.
"""

import numpy as np
from scipy import sparse

from lexbatch.errors import InputError
from lexbatch.solvers.builtin.claims import session_order
from lexbatch.solvers.builtin.flow import flow_library

NETWORKX = "networkx"
MOST_CHANNELS = 128


def check_size(channels: int) -> None:
    if channels > MOST_CHANNELS:
        raise InputError(
            f"The published flow networks take at most {MOST_CHANNELS} channels, because their costs reach "
            f"N^(N-1), and an instance here can have {channels}. Use flow_lex or flow_wlex."
        )


def rejection_cost(k: int, channels: int, requests: int, by_requests: bool) -> int:
    """The cost of a session's k-th arc to the sink, k from 1."""
    if not by_requests:
        return channels ** (k - 1)
    discrepancy = k - (channels - requests)
    return channels ** (k - 1 + channels + 2) + (channels**discrepancy if discrepancy > 0 else 0)


def published_flow(graph: sparse.csr_array, session: np.ndarray, by_requests: bool) -> np.ndarray:
    networkx = flow_library(NETWORKX)
    channels = len(session)
    check_size(channels)
    order = session_order(session, by_requests=False).tolist()
    network = networkx.MultiDiGraph()
    network.add_node("source", demand=-len(order) * channels)
    network.add_node("sink", demand=len(order) * channels)
    for owner in order:
        members = np.flatnonzero(session == owner).tolist()
        network.add_edge("source", ("session", owner), capacity=channels, weight=0)
        network.add_edges_from(((("session", owner), ("channel", c)) for c in members), capacity=1, weight=0)
        for k in range(1, channels + 1):
            cost = rejection_cost(k, channels, len(members), by_requests)
            network.add_edge(("session", owner), "sink", capacity=1, weight=cost)
    edges = list(zip(*(ends.tolist() for ends in graph.nonzero()), strict=True))
    network.add_edges_from(((("channel", c), ("output", o)) for c, o in edges), capacity=1, weight=0)
    network.add_edges_from(((("output", o), "sink") for o in np.unique(graph.indices).tolist()), capacity=1, weight=0)
    _, flow = networkx.network_simplex(network)
    match = np.full(channels, -1)
    for channel, output in edges:
        if flow["channel", channel]["output", output][0]:
            match[channel] = output
    return match
