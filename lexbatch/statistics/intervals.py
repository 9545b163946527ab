"""95% intervals from sums. Each instance is one sample, since its channels are not independent.

Every function works on arrays of estimates at once, and gives NaN where there is nothing to estimate.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

_TAIL = 0.025
_Z = special.ndtri(1 - _TAIL)
_UNSEEN = -np.log(_TAIL)  # The upper confidence limit on the mean of a Poisson count that was seen to be 0.
_ENOUGH_STEPS = 30


class Estimate(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def within(self, least: Any, most: Any) -> "Estimate":
        """The interval, cut to the range of its quantity. It still holds the value, which rounding may put outside."""
        low, high = np.maximum(self.low, least), np.minimum(self.high, most)
        return Estimate(self.value, np.minimum(low, self.value), np.maximum(high, self.value))


class Ratio(NamedTuple):
    """The sums over instances from which sum(x) / sum(r) and its variance are estimated. `xr` is the sum of x * r."""

    instances: np.ndarray
    r: np.ndarray
    x: np.ndarray
    rr: np.ndarray
    xx: np.ndarray
    xr: np.ndarray
    absolute_x: np.ndarray
    serial_variance: np.ndarray  # by `batch_means` for a trace, and 0 for independent instances
    spell: Any = 1.0  # as in PointSums


def _student(count: np.ndarray) -> np.ndarray:
    distinct, place = np.unique(count, return_inverse=True)
    return special.stdtrit(distinct - 1.0, 1 - _TAIL)[place].reshape(np.shape(count))


def _widened(residual: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """From squared residuals to the variance of their sum, widened so that normal quantiles act as Student's."""
    return np.maximum(residual, 0) * samples / (samples - 1) * (_student(samples) / _Z) ** 2


def _variance(sums: Ratio, samples: np.ndarray) -> np.ndarray:
    """The variance of the sum of x - ratio * r."""
    ratio = sums.x / sums.r
    residual = sums.xx - 2 * ratio * sums.xr + ratio**2 * sums.rr
    # A residual this small is the rounding error of the subtraction, so it counts as zero.
    return np.maximum(_widened(np.where(residual > 1e-14 * sums.xx, residual, 0), samples), sums.serial_variance)


@np.errstate(all="ignore")
def batch_means(blocks: np.ndarray) -> np.ndarray:
    """`_variance` by the method of batch means: each block of consecutive instances, of any size, is one sample."""
    r, x = blocks[:, 0], blocks[:, 1]
    samples = r.sum(axis=0) ** 2 / (r * r).sum(axis=0)
    residual = ((x - r * x.sum(axis=0) / r.sum(axis=0)) ** 2).sum(axis=0)
    return np.where(samples > 1.5, _widened(residual, np.maximum(samples, 2)), np.inf)


@np.errstate(all="ignore")
def symmetric(sums: Ratio, samples: np.ndarray, step: Any) -> Estimate:
    """Student's interval, unless the sample holds so few steps of variation that more may just not have been seen.

    It is then the score interval for a count of steps, taken to both sides. A step is the given least change, or for
    an x that is mostly zero the size of the changes seen. A step of 0 says that theory rules out any change.
    """
    variance = _variance(sums, samples)
    is_mostly_zero = 2 * sums.absolute_x**2 < samples * sums.xx
    size = np.where(is_mostly_zero, np.maximum(sums.xx / sums.absolute_x, step), step)
    cautious = _Z * np.sqrt(variance + (_Z * size / 2) ** 2) + _Z**2 * size / 2
    half = np.where(variance < _ENOUGH_STEPS * size**2, cautious, _Z * np.sqrt(variance))
    return Estimate(sums.x / sums.r, (sums.x - half) / sums.r, (sums.x + half) / sums.r)


@np.errstate(all="ignore")
def wilson(sums: Ratio) -> Estimate:
    """Wilson's interval, which keeps its width at shares of 0 and 1. A trace counts as fewer independent instances."""
    value = sums.x / sums.r
    independent = sums.x * (1 - value)
    count = sums.r * np.where(
        (sums.serial_variance > independent) & (independent > 0), independent / sums.serial_variance, 1
    )
    centre = (value * count + _Z**2 / 2) / (count + _Z**2)
    half = _Z * np.sqrt(count * value * (1 - value) + _Z**2 / 4) / (count + _Z**2)
    return Estimate(value, np.where(value == 0, value, centre - half), np.where(value == 1, value, centre + half))


@np.errstate(all="ignore")
def blocking(sums: Ratio, rare_loss: Any = np.nan) -> Estimate:
    """Blocked over requested, summed.

    The variance is that of a ratio estimator. The interval is the gamma interval of Fay and Feuer (Statistics in
    Medicine 16, 1997), which is the usual normal one when blocking is common and keeps its coverage when rare: its
    upper end allows for one more blocking instance than was seen. What that instance loses is the mean, weighted by
    size, of the losses seen and of one large loss.

    Under plain sampling the large loss is all of an instance's requests (of a sequence, those of one spell), and it
    counts as far as it exceeds an average instance's loss. Under rare sampling it is `rare_loss`: what an instance
    typically adds to the whole switch's x.
    """
    # A class that seldom asks has only as many samples as there are instances in which it does.
    asking = sums.r**2 / sums.rr
    samples = np.where(2 * asking < sums.instances, np.round(asking), sums.instances)
    is_rare, variance = rare_loss > 0, _variance(sums, samples)
    # Rare sampling works far below the range in which squares and quantiles are safe, so losses count in this unit.
    unit = np.where(is_rare, rare_loss, 1)
    x, xx, r, variance = sums.x / unit, sums.xx / unit**2, sums.r / unit, variance / unit**2
    large, usual = np.where(is_rare, 1, sums.rr / sums.r * sums.spell), x / samples
    unseen = np.maximum((xx + large**2) / (x + large) - np.where(is_rare, 0, usual), 1)

    def gamma_quantile(mean: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
        return np.where(variance > 0, special.gammaincinv(mean**2 / variance, level) * variance / mean, mean)

    known = (samples > 1) & np.isfinite(variance)
    # Even if all instances lost nearly the same, one that loses nothing may not have been seen.
    spared = _UNSEEN * np.where(variance < 1, usual, np.minimum(usual, 1))
    low = np.minimum(gamma_quantile(x, variance, _TAIL), np.maximum(x - spared, 0))
    high = gamma_quantile(x + unseen, variance + unseen**2, 1 - _TAIL)
    return Estimate(sums.x / sums.r, np.where(known, low, 0) / r, np.minimum(np.where(known, high, r) / r, 1))


def _alarm_threshold(tests: int) -> float:
    """The standard deviations at which 1% of runs raise a false alarm, given this many tests."""
    return -special.ndtri(0.005 / max(tests, 1))


def clearly_misses(estimate: Estimate, truth: np.ndarray) -> np.ndarray:
    """Whether each interval misses its true value by more than chance explains, among so many intervals."""
    value, low, high = estimate
    widening = _alarm_threshold(10 * len(truth)) / _Z  # The margin is for the tails of small samples.
    return (truth < value - widening * (value - low)) | (truth > value + widening * (high - value))


def has_drifted(sums: np.ndarray, tests: int) -> bool:
    """Whether any of these SUMS of differences has a mean other than zero. The run has so many `tests` in all.

    A steady switch gives differences that are symmetric about zero. Their sum over the root of their sum of squares
    then has about the tails of a normal variable, or lighter ones, however rare and large they are.
    """
    _, total, _, squares, *_ = sums
    return bool((np.abs(total) > _alarm_threshold(tests) * np.sqrt(squares)).any())


def quantile(values: np.ndarray, times: np.ndarray, level: float) -> Estimate:
    """The least of the ascending `values` that `level` of the instances do not exceed, between order statistics.

    `times` is values by solvers. With too few instances to see beyond that level, all is NaN.
    """
    reached = np.cumsum(times, axis=0)
    count = int(reached[-1, 0])
    if count * (1 - level) < 1 - 1e-9:
        return Estimate(*np.full((3, times.shape[1]), np.nan))
    ends = (np.ceil(special.bdtrik(tail, count, level)) for tail in (_TAIL, 1 - _TAIL))
    ranks = np.array([np.ceil(count * level - 1e-6), *ends]) + np.array([0, 0, 1])
    return Estimate(*np.append(values, np.nan)[(reached < ranks[:, None, None]).sum(axis=1)])
