"""When a point has enough instances.

The rule is tested only at fixed instance counts, the checkpoints, and only once every instance below a checkpoint is
stored. Where a point stops therefore depends on its rows alone.
"""

import numpy as np

from lexbatch.statistics import intervals
from lexbatch.statistics.ratios import blocking_of, rare_losses, ratio_of
from lexbatch.store.manifest import Manifest
from lexbatch.store.stored_results import StoredResults
from lexbatch.store.sums import PointSums
from lexbatch.workload.point import Point

_FIRST_CHECKPOINT = 200
# Earlier runs stopped on the total alone. They stay finished until they are continued, which raises their format.
_FIRST_FORMAT_BY_CLASS = 3


def is_precise(point_sums: PointSums, precision: float, by_class: bool = False) -> bool:
    """Whether half the width of every solver's interval on blocking is at most `precision` times its blocking."""
    solvers = range(point_sums.sums["blocking"].shape[1])
    estimates = [blocking_of([point_sums], solvers)]
    if by_class:
        rare_loss = np.repeat(rare_losses([point_sums], solvers), point_sums.sums["class_blocking"].shape[2])
        estimates.append(intervals.blocking(ratio_of("class_blocking", [point_sums], solvers), rare_loss))
    return all(np.all((high - low) / 2 <= precision * value) for value, low, high in estimates)


def _falls_short(point: Point, point_sums: PointSums, manifest: Manifest) -> bool:
    precision = manifest.settings.precision
    by_class = bool(point.classes) and manifest.format_version >= _FIRST_FORMAT_BY_CLASS
    return precision is not None and not is_precise(point_sums, precision, by_class)


def hit_cap(point: Point, point_sums: PointSums, manifest: Manifest) -> bool:
    return point_sums.instances == point.instances and _falls_short(point, point_sums, manifest)


def _checkpoint_from(count: int) -> int:
    checkpoint = _FIRST_CHECKPOINT
    while checkpoint < count:
        checkpoint += checkpoint // 4
    return checkpoint


def goal(point: Point, stored_results: StoredResults, manifest: Manifest) -> int:
    """How many instances the point must hold next. It is finished when it holds that many."""
    if manifest.settings.precision is None:
        return point.instances
    checkpoint = min(_checkpoint_from(stored_results.frontier(point.id)), point.instances)
    stored = stored_results.points.get(point.id)
    if stored and stored.instances >= checkpoint and _falls_short(point, stored.point_sums, manifest):
        return min(_checkpoint_from(checkpoint + 1), point.instances)
    return checkpoint
