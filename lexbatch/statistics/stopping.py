"""When a point has enough instances.

The rule is tested only at fixed instance counts, the checkpoints, and only once every instance below a checkpoint is
stored. Where a point stops therefore depends on its rows alone.
"""

import numpy as np

from lexbatch.statistics.ratios import blocking_of
from lexbatch.store.stored_results import StoredResults
from lexbatch.store.sums import PointSums
from lexbatch.workload.point import Point

_FIRST_CHECKPOINT = 200


def is_precise(point_sums: PointSums, precision: float) -> bool:
    """Whether half the width of every solver's interval on blocking is at most `precision` times its blocking."""
    value, low, high = blocking_of([point_sums], range(point_sums.sums["blocking"].shape[1]))
    return bool(np.all((high - low) / 2 <= precision * value))


def _checkpoint_from(count: int) -> int:
    checkpoint = _FIRST_CHECKPOINT
    while checkpoint < count:
        checkpoint += checkpoint // 4
    return checkpoint


def goal(point: Point, stored_results: StoredResults, precision: float | None) -> int:
    """How many instances the point must hold next. It is finished when it holds that many."""
    if precision is None:
        return point.instances
    checkpoint = min(_checkpoint_from(stored_results.frontier(point.id)), point.instances)
    stored = stored_results.points.get(point.id)
    if stored is None or stored.point_sums.instances < checkpoint or is_precise(stored.point_sums, precision):
        return checkpoint
    return min(_checkpoint_from(checkpoint + 1), point.instances)
