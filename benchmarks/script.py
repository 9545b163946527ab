"""The paper's sweep as a capable researcher would script it: NumPy, SciPy and LEMON, in a pool of processes.

Every step is vectorised within an instance. Unlike lexbatch, it checks nothing and writes nothing.
"""

import numpy as np
from peers import lemon
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching


def draw(rng, model):
    size, k = model.switch.outputs, model.switch.conversion.k
    picks = rng.integers(0, size, (size, k))
    while (repeated := (np.diff(np.sort(picks), axis=1) == 0).any(axis=1)).any():
        picks[repeated] = rng.integers(0, size, (repeated.sum(), k))
    degree = rng.integers(1, k + 1, size)
    neighbours = picks[np.arange(k) < degree[:, None]]
    graph = sparse.csr_array((np.ones(len(neighbours)), neighbours, np.r_[0, np.cumsum(degree)]), shape=(size, size))
    if model.switch.rule_name == "fanin":
        graph = graph.T.tocsr()
        graph = graph[np.diff(graph.indptr) > 0]
    return graph, rng.integers(0, model.sessions, graph.shape[0])


def run(model, seed, instances, flows):
    """Rows for `matching` and for each of `flows`, which says whether to rank by requests."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(instances):
        graph, sessions = draw(rng, model)
        requests, matched = np.bincount(sessions), maximum_bipartite_matching(graph, "column") >= 0
        exact = [lemon(graph, sessions, matched.sum(), by_requests)[1] for by_requests in flows]
        for x in (np.bincount(sessions[matched], minlength=len(requests)), *exact):
            jain, gini = x.sum() ** 2 / (len(x) * x @ x), np.abs(x - x[:, None]).mean() / (2 * x.mean())
            rows.append((x.sum(), x.min(), (x / requests).min(), (requests - x).max(), jain, gini))
    return rows
