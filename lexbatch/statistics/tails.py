"""The tail of waiting: the share of served channels that waited at least 1 slot, at least 2, and so on.

Each share is a ratio over instances, with the same kind of interval as blocking. Arrays have the waits as their last
axis, and the last wait that was summed is one that nobody reached.
"""

from collections.abc import Sequence

import numpy as np

from lexbatch.metrics.interface import Tail
from lexbatch.statistics import intervals
from lexbatch.statistics.intervals import Estimate
from lexbatch.statistics.ratios import ratio_of
from lexbatch.store.sums import PointSums
from lexbatch.workload.model import Model

_LEAST_EXACT = 1e-12  # Beyond the waits that were seen, exact shares are listed down to this.


def shares(metric: Tail, point_sums: PointSums, model: Model, order: Sequence[int], prefix: str = "") -> Estimate:
    """A row for each solver in `order`, or with the prefix `class_` for each class of each. The point has delay lines.

    Files before format 4 have the mean wait but not the tail, so a point that has any such file gets NaN.
    """
    served, sums = point_sums.sums[prefix + metric.mean][0], point_sums.sums.get(prefix + metric.name)
    if sums is None or not np.array_equal(sums[0, ..., 0], served):
        return Estimate(*np.full((3, served.size, 1), np.nan))
    ratio = ratio_of(prefix + metric.name, [point_sums], order)._replace(spell=_spell(metric, point_sums, model))
    _, r, x, rr, xx, xr, *_ = ratio
    # Where most wait so long, it is those that do not that may have been missed.
    others = intervals.blocking(ratio._replace(x=r - x, xx=rr - 2 * xr + xx, xr=rr - xr))
    value, low, high = intervals.blocking(ratio)
    ends = value, np.where(value > 0.5, 1 - others.high, low), np.where(value > 0.5, 1 - others.low, high)
    by_row = np.where(np.isnan(value), np.nan, Estimate(*ends).within(0, 1)).reshape(3, served.size, -1)
    return Estimate(*by_row[..., : model.switch.delays])


def _spell(metric: Tail, point_sums: PointSums, model: Model) -> float:
    """The share of an instance's slots that one spell of congestion lasts, judged by the waits and not the delay lines.

    A buffer has to fill to the longest wait and drain again, and it drains the more slowly, the more channels wait.
    """
    served, waited, *_ = point_sums.sums[metric.name]
    waiting = (waited[:, 0] / np.maximum(served[:, 0], 1)).max()
    return min(max(model.traffic.spell, 2 * waited.shape[-1] / max(1 - waiting, 1e-9)) / model.slots, 1.0)


def percentile(tail: np.ndarray, level: float) -> np.ndarray:
    """The least wait that the share `level` does not exceed, or the last in `tail` if none of those will do."""
    exceeded = np.logical_and.accumulate(tail > 1 - level, axis=-1)
    return np.where(np.isnan(tail[..., 0]), np.nan, exceeded.sum(axis=-1))


def percentile_between(tail: Estimate, level: float, delays: int) -> np.ndarray:
    """The percentile and the ends of its interval, which are the percentiles of the ends of the shares' intervals."""
    value, low, high = percentile(np.array(tail), level)
    return np.array([value, low, np.where(high == tail.high.shape[-1], delays, high)])


def listed(tail: Estimate, exact: np.ndarray) -> np.ndarray:
    """The shares, the ends of their intervals and the exact shares, as far as either is worth a row."""
    seen = tail.value.shape[-1]
    waits = max(seen, int((exact >= _LEAST_EXACT).sum(axis=-1).max()))
    return np.array([each[:, np.minimum(np.arange(waits), each.shape[-1] - 1)] for each in (*tail, exact)])
