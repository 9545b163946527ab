"""Fairness metrics for a whole batch, in one source for NumPy and CuPy.

Only sessions that asked for something count. Every sum is over integers and each ratio is one division, so no
value depends on the backend or on the order of additions.
"""

import numpy as np

from lexbatch.backend import Backend

COUNTS = ("requests", "matched", "served_sessions", "min_allocation", "max_discrepancy")
RATIOS = ("min_satisfaction", "jain", "gini")
METRICS = COUNTS + RATIOS


def measure(backend: Backend, requests: np.ndarray, allocations: np.ndarray) -> np.ndarray:
    """Values shaped (METRICS, solvers, instances), NaN where undefined.

    `requests` is instances by sessions, and `allocations` has one such array for each solver.
    """
    xp = backend.xp
    # With sessions first, each sum adds whole rows, which is many times faster than summing short ones.
    asked = xp.ascontiguousarray(xp.asarray(requests).T[:, None, :], dtype=xp.int64)
    by_session = xp.asarray(allocations)
    given = xp.ascontiguousarray(by_session.transpose(2, 0, 1), dtype=xp.int64)
    sessions, asking = len(asked), asked > 0
    active, total = asking.sum(axis=0), given.sum(axis=0)
    someone_asked, someone_served = active > 0, total > 0
    # Sorted upward, the idle sessions' zeros come first. They add nothing to the sum of pairwise differences.
    rank = xp.arange(sessions, dtype=xp.int64)
    ranked_sum = (xp.sort(by_session, axis=-1).astype(xp.int64) * rank).sum(axis=-1)
    differences = 2 * ranked_sum - total * (2 * sessions - active - 1)
    values = {
        "requests": asked.sum(axis=0),
        "matched": total,
        "served_sessions": (given > 0).sum(axis=0),
        "min_allocation": xp.where(someone_asked, xp.where(asking, given, total).min(axis=0), np.nan),
        "max_discrepancy": xp.where(someone_asked, (asked - given).max(axis=0), np.nan),
        "min_satisfaction": xp.where(
            someone_asked, xp.where(asking, given / xp.maximum(asked, 1), 1.0).min(axis=0), np.nan
        ),
        "jain": xp.where(
            someone_served, total * total / xp.maximum((given * given).sum(axis=0) * (1.0 * active), 1.0), np.nan
        ),
        "gini": xp.where(someone_served, differences / xp.maximum(active * total, 1), np.nan),
    }
    stacked = xp.empty((len(METRICS), *total.shape), dtype=xp.float64)
    for row, name in enumerate(METRICS):
        stacked[row] = values[name]
    return backend.to_host(stacked)
