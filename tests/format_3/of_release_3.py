import numpy as np


def least_served_first(graph, sessions, head_start, rng):
    match = np.full(len(sessions), -1)
    for channel in np.argsort(head_start[sessions] + rng.random(len(sessions))):
        free = np.setdiff1d(graph.indices[graph.indptr[channel] : graph.indptr[channel + 1]], match)
        match[channel] = free[0] if len(free) else -1
    return match
