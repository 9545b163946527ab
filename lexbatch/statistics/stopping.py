"""When a point has enough instances.

The rule is tested only at fixed instance counts, the checkpoints, and only once every instance below a checkpoint is
stored. Where a point stops therefore depends on its rows alone.
"""

import numpy as np

from lexbatch.statistics.ratios import blocking_of
from lexbatch.store.stored_results import StoredResults
from lexbatch.store.sums import PointSums
from lexbatch.workload.point import Point

_FIRST_RUNG = 200


def is_precise(tally: PointSums, precision: float) -> bool:
    """Whether half the width of every solver's interval on blocking is at most `precision` times its blocking."""
    value, low, high = blocking_of([tally], range(tally.sums["blocking"].shape[1]))
    return bool(np.all((high - low) / 2 <= precision * value))


def _rung_from(count: int) -> int:
    rung = _FIRST_RUNG
    while rung < count:
        rung += rung // 4
    return rung


def goal(point: Point, stored_results: StoredResults, precision: float | None) -> int:
    """How many instances the point must hold next. It is finished when it holds that many."""
    if precision is None:
        return point.instances
    rung = min(_rung_from(stored_results.frontier(point.id)), point.instances)
    if stored_results.instances(point.id) < rung or is_precise(stored_results.points[point.id].tally, precision):
        return rung
    return min(_rung_from(rung + 1), point.instances)
