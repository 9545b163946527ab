"""Turn the PointSums of many points into the flat arrays that the intervals take."""

from collections.abc import Sequence

import numpy as np

from lexbatch.statistics import intervals
from lexbatch.statistics.intervals import Estimate, Ratio
from lexbatch.store.sums import SUMS, PointSums


def ratio_of(name: str, sums_by_point: Sequence[PointSums], order: Sequence[int], shaped_like: str = "") -> Ratio:
    """The sums called `name`, with an entry for each point, each solver index in `order`, and each class if any.

    A point that lacks them gets zeros. For sums by class, `shaped_like` names others by class that every point has.
    """
    absent = np.zeros((len(SUMS), len(order)))  # `order` has every solver.
    parts = [point_sums.sums.get(name, absent) for point_sums in sums_by_point]
    if shaped_like:
        parts = [each.sums[name] if name in each.sums else 0 * each.sums[shaped_like] for each in sums_by_point]
    sizes = [part.size // len(SUMS) for part in parts]
    if all(part.ndim == 2 for part in parts):
        sums = np.array(parts).reshape(-1, *absent.shape)[:, :, order].transpose(1, 0, 2).reshape(len(SUMS), -1)
    else:
        sums = np.concatenate([part[:, order].reshape(len(SUMS), -1) for part in parts], axis=1)
    serial, first = np.zeros(sums.shape[1]), 0
    for point_sums, size in zip(sums_by_point, sizes, strict=True):
        if point_sums.batch_means_sums:
            blocks = point_sums.batch_means_sums.get(name)
            variance = np.inf if blocks is None else intervals.batch_means(blocks[:, :, order]).ravel()
            serial[first : first + size] = variance
        first += size
    instances = np.repeat([point_sums.instances for point_sums in sums_by_point], sizes)
    spell = np.repeat([point_sums.spell for point_sums in sums_by_point], sizes)
    return Ratio(instances, *sums, serial, spell)  # type: ignore[call-arg]


@np.errstate(all="ignore")
def rare_losses(sums_by_point: Sequence[PointSums], order: Sequence[int]) -> np.ndarray:
    """For each point and solver, the size-weighted mean of an instance's loss. It is NaN under plain sampling."""
    overall = ratio_of("blocking", sums_by_point, order)
    is_rare = np.repeat([point_sums.is_rare for point_sums in sums_by_point], len(order))
    return np.where(is_rare, overall.xx / overall.x, np.nan)


def blocking_of(sums_by_point: Sequence[PointSums], order: Sequence[int]) -> Estimate:
    return intervals.blocking(ratio_of("blocking", sums_by_point, order), rare_losses(sums_by_point, order))
