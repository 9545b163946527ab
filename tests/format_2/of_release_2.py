import numpy as np


def shuffled_fit(graph, sessions, rng):
    match = np.full(len(sessions), -1)
    for channel in rng.permutation(len(sessions)):
        free = np.setdiff1d(graph.indices[graph.indptr[channel] : graph.indptr[channel + 1]], match)
        match[channel] = free[0] if len(free) else -1
    return match
