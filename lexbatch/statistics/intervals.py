"""95% intervals from sums. Instances are independent; the channels of one instance are not.

Every function takes arrays, or numbers, and gives NaN where there is nothing to estimate.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from lexbatch.store.tally import BLOCKING_SUMS

_TAIL = 0.025
_Z = special.ndtri(1 - _TAIL)


class Estimate(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _student(count: np.ndarray) -> np.ndarray:
    distinct, place = np.unique(count, return_inverse=True)
    return special.stdtrit(distinct - 1.0, 1 - _TAIL)[place].reshape(np.shape(count))


@np.errstate(all="ignore")
def mean(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> Estimate:
    """Student's t interval."""
    value = total / count
    half = _student(count) * np.sqrt(np.maximum(squares - total * value, 0) / (count - 1) / count)
    return Estimate(value, value - half, value + half)


@np.errstate(all="ignore")
def share(count: np.ndarray, hits: np.ndarray) -> Estimate:
    """Wilson's interval, which keeps its width at shares of 0 and 1."""
    value = hits / count
    centre = (hits + _Z**2 / 2) / (count + _Z**2)
    half = _Z * np.sqrt(hits * (1 - value) + _Z**2 / 4) / (count + _Z**2)
    return Estimate(value, np.where(hits == 0, value, centre - half), np.where(hits == count, value, centre + half))


def _variance(instances: np.ndarray, sums: dict[str, np.ndarray], x: str) -> np.ndarray:
    """The variance of the sum of x - ratio * r, widened so that normal quantiles act as Student's."""
    r = sums["r"]
    # The subtraction is exact in Python's integers.
    scaled = sums[x + x] * r * r - 2 * sums[x + "r"] * sums[x] * r + sums["rr"] * sums[x] * sums[x]
    residual = scaled.astype(float) / r.astype(float) ** 2
    return residual * instances / (instances - 1) * (_student(instances) / _Z) ** 2


@np.errstate(all="ignore")
def blocking(instances: np.ndarray, blocking_sums: np.ndarray) -> Estimate:
    """Blocked over requested, summed.

    The variance is that of a ratio estimator over whole instances. The interval is the gamma interval of Fay and
    Feuer (Statistics in Medicine 16, 1997), which is the usual normal one when blocking is common and stays
    honest when it is rare: its upper end allows for one more blocking instance than was seen. What that
    instance loses is the mean, weighted by size, of the losses seen and of one whole instance's requests. It
    counts as far as it exceeds an average instance's loss.
    """
    sums = dict(zip(BLOCKING_SUMS, blocking_sums, strict=True))
    requests, blocked, squares = (sums[name].astype(float) for name in ("r", "b", "bb"))
    variance, whole = _variance(instances, sums, "b"), sums["rr"].astype(float) / requests
    unseen = np.maximum((squares + whole**2) / (blocked + whole) - blocked / instances, 1)

    def quantile(centre: np.ndarray, spread: np.ndarray, level: float) -> np.ndarray:
        return np.where(spread > 0, special.gammaincinv(centre**2 / spread, level) * spread / centre, centre)

    low = np.where(instances > 1, quantile(blocked, variance, _TAIL), 0)
    high = np.where(instances > 1, quantile(blocked + unseen, variance + unseen**2, 1 - _TAIL), requests)
    return Estimate(blocked / requests, low / requests, np.minimum(high / requests, 1))


@np.errstate(all="ignore")
def blocking_difference(instances: np.ndarray, blocking_sums: np.ndarray) -> Estimate:
    """A solver's blocking less the baseline's, paired by instance."""
    sums = dict(zip(BLOCKING_SUMS, blocking_sums, strict=True))
    requests = sums["r"].astype(float)
    value, half = sums["d"].astype(float) / requests, _Z * np.sqrt(_variance(instances, sums, "d")) / requests
    return Estimate(value, value - half, value + half)
