"""Turn the PointSums of many points into the flat arrays that the intervals take."""

from collections.abc import Sequence

import numpy as np

from lexbatch.statistics import intervals
from lexbatch.statistics.intervals import Estimate, Ratio
from lexbatch.store.sums import SUMS, PointSums


def ratio_of(name: str, tallies: Sequence[PointSums], order: Sequence[int]) -> Ratio:
    """The sums called `name`, with an entry for each point, each solver index in `order`, and each class if any."""
    absent = np.zeros((len(SUMS), len(order)))
    parts = [tally.sums.get(name, absent) for tally in tallies]
    sizes = [part.size // len(SUMS) for part in parts]
    if all(part.ndim == 2 for part in parts):
        sums = np.array(parts).reshape(-1, *absent.shape)[:, :, order].transpose(1, 0, 2).reshape(len(SUMS), -1)
    else:
        sums = np.concatenate([part[:, order].reshape(len(SUMS), -1) for part in parts], axis=1)
    serial, first = np.zeros(sums.shape[1]), 0
    for tally, size in zip(tallies, sizes, strict=True):
        if tally.stretches:
            stretches = tally.stretches.get(name)
            serial[first : first + size] = np.inf if stretches is None else _serial_variance(stretches, order)
        first += size
    return Ratio(np.repeat([tally.instances for tally in tallies], sizes), *sums, serial)  # type: ignore[call-arg]


def _serial_variance(stretches: np.ndarray, order: Sequence[int]) -> np.ndarray:
    return intervals.batch_means(stretches[:, :, order]).ravel()


@np.errstate(all="ignore")
def rare_losses(tallies: Sequence[PointSums], order: Sequence[int]) -> np.ndarray:
    """For each point and solver, the size-weighted mean of an instance's loss. It is NaN under plain sampling."""
    overall = ratio_of("blocking", tallies, order)
    return np.where(np.repeat([tally.is_rare for tally in tallies], len(order)), overall.xx / overall.x, np.nan)


def blocking_of(tallies: Sequence[PointSums], order: Sequence[int]) -> Estimate:
    return intervals.blocking(ratio_of("blocking", tallies, order), rare_losses(tallies, order))
