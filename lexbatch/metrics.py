"""Every metric, declared once: its column's type, its formula, and how the summary treats it.

The formulas are array code for NumPy and CuPy, over a whole batch. Only sessions that asked for something count. Sums
are over integers, or else in a fixed order, so no value depends on the backend.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lexbatch.backend import Array
from lexbatch.checker.grading import LEX, MAXIMUM, WLEX
from lexbatch.weights import Weights


@dataclass(frozen=True, eq=False)
class Judged:
    """What the checker found of consecutive instances, in the arrays of the library `xp`.

    The derived arrays have sessions first. Each sum then adds whole rows, which is much faster than summing short ones.
    """

    xp: Any
    requests: Array  # instances by sessions
    allocations: Array  # solvers by instances by sessions
    grade: Array  # solvers by instances, as are the next two
    maxmin_exists: Array
    outputs: int  # the most channels that an instance can serve
    conversions: Array | None = None
    likelihood: Array | None = None  # per instance
    waits: Array | None = None  # like `allocations`: the delays of the served channels, added up
    drift: Array | None = None  # see `sequences.lane.Lane.totals`
    weights: Weights | None = None
    exact_solver: int | None = None  # the index of a solver that promises LEX

    @cached_property
    def asked(self) -> Array:
        return self.xp.ascontiguousarray(self.requests.T[:, None, :], dtype=self.xp.int32)

    @cached_property
    def given(self) -> Array:
        return self.xp.ascontiguousarray(self.allocations.transpose(2, 0, 1), dtype=self.xp.int32)

    @cached_property
    def blocked(self) -> Array:
        return self.asked - self.given

    @cached_property
    def idle(self) -> Array:
        return self.asked == 0

    @cached_property
    def active(self) -> Array:
        return len(self.asked) - self.count(self.idle)

    @cached_property
    def matched(self) -> Array:
        return self.count(self.given)

    @cached_property
    def inverse_weights(self) -> np.ndarray | None:
        """Numbers in proportion to 1 / weight, or None if the weights are equal."""
        return None if self.weights is None else self.weights.table(_inverse_weights)

    @cached_property
    def ranked(self) -> Array:
        """Allocation over weight, up to a common factor, sorted upward. The idle sessions' zeros come first."""
        xp, sessions, most = self.xp, len(self.given), self.outputs
        shares = (
            self.allocations if self.inverse_weights is None else self.allocations * xp.asarray(self.inverse_weights)
        )
        # Narrow integers are fastest, where no sum of squares or of ranks can overflow them.
        kind = xp.int32 if self.inverse_weights is None and most * max(most, sessions) < 2**31 else xp.float64
        return xp.ascontiguousarray(xp.sort(shares, axis=-1).transpose(2, 0, 1), dtype=kind)

    @cached_property
    def ranked_total(self) -> Array:
        return self.add_up(self.ranked)

    def count(self, by_session: Array) -> Array:
        return by_session.sum(axis=0, dtype=self.xp.int32)

    def add_up(self, by_session: Array) -> Array:
        """As floats. Sums of floats are taken in a fixed order, by folding the rows in half."""
        if by_session.dtype.kind != "f":
            return self.count(by_session).astype(self.xp.float64)
        while len(by_session) > 1:
            half = len(by_session) // 2
            folded = by_session[:half] + by_session[half : 2 * half]
            if len(by_session) % 2:
                folded[0] += by_session[-1]
            by_session = folded
        return by_session[0]

    def if_asked(self, values: Array) -> Array:
        return self.xp.where(self.active > 0, values, np.nan)

    def ratio_if_served(self, above: Array, below: Array) -> Array:
        return above / self.xp.where(self.matched > 0, below, np.nan)


def _inverse_weights(weights: Weights) -> np.ndarray | None:
    """Whole numbers where small ones will do, which keeps every sum exact and leaves one rounding in a ratio."""
    if len(distinct := set(weights)) == 1:
        return None
    factor = Fraction(math.lcm(*(weight.numerator for weight in distinct)))
    if factor * max(weight.denominator for weight in distinct) > 2**20:
        factor = min(distinct)
    scale = {weight: max(float(factor / weight), 1e-150) for weight in distinct}  # so that its square is not zero
    return np.array([scale[weight] for weight in weights])


# Values shaped (solvers or 1, instances) with NaN for null, or None where the metric does not apply at all.
Formula = Callable[[Judged], Array | None]


class Magnitudes(NamedTuple):
    """For each of some points, the sizes that decide how far one channel can move a metric."""

    requests: np.ndarray  # in an average instance, and at least 1
    sessions: np.ndarray
    least_requests: np.ndarray  # of the smallest session, on average
    least_weight: np.ndarray

    def first_channel_effect(self, effect: Any) -> np.ndarray:
        """`effect`, which a session's first channel has, times the chance that the smallest session is idle."""
        return effect * np.exp(-self.least_requests)


def _step_of_lowest(sizes: Magnitudes) -> np.ndarray:
    return np.maximum(sizes.first_channel_effect(sizes.requests / sizes.sessions), 1)


def _step_of_evenness(sizes: Magnitudes) -> np.ndarray:
    return np.maximum(sizes.first_channel_effect(1 / sizes.sessions), 1 / sizes.requests)


@dataclass(frozen=True)
class Metric:
    kind: type  # of its column; the summary has the mean of a number and the share of a bool
    formula: Formula
    paired: bool = False  # The summary also has its difference from the baseline's.
    in_rows: bool = True
    in_summary: bool = True
    # About how far one channel can move it. Intervals allow for such steps that were not seen.
    step: Callable[[Magnitudes], Any] = lambda sizes: 1.0


METRICS: dict[str, Metric] = {}


def _metric(kind: type, **options: Any) -> Callable[[Formula], Formula]:
    def declare(formula: Formula) -> Formula:
        METRICS[formula.__name__] = Metric(kind, formula, **options)
        return formula

    return declare


@_metric(int)
def requests(judged: Judged) -> Array:
    return judged.count(judged.asked)


@_metric(int, paired=True)
def matched(judged: Judged) -> Array:
    return judged.matched


@_metric(int, paired=True)
def served_sessions(judged: Judged) -> Array:
    return judged.count(judged.given > 0)


@_metric(int, paired=True, step=_step_of_lowest)
def min_allocation(judged: Judged) -> Array:
    return judged.if_asked((judged.given | judged.idle * np.int32(1 << 30)).min(axis=0))


@_metric(int, paired=True)
def max_discrepancy(judged: Judged) -> Array:
    return judged.if_asked(judged.blocked.max(axis=0))


@_metric(float, paired=True, step=lambda sizes: 1 / np.maximum(sizes.least_requests, 1))
def min_satisfaction(judged: Judged) -> Array:
    # An idle session counts as having got 1 of 1.
    satisfaction = (judged.given | judged.idle.astype(judged.xp.int32)).astype(judged.xp.float64)
    satisfaction /= judged.xp.maximum(judged.asked, 1).astype(judged.xp.float64)
    return judged.if_asked(satisfaction.min(axis=0))


@_metric(float, paired=True, step=_step_of_evenness)
def jain(judged: Judged) -> Array:
    total, squares = judged.ranked_total, judged.add_up(judged.ranked * judged.ranked)
    return judged.ratio_if_served(total * total, squares * judged.active)


@_metric(float, paired=True, step=_step_of_evenness)
def gini(judged: Judged) -> Array:
    sessions, total = len(judged.ranked), judged.ranked_total
    by_rank = judged.add_up(judged.ranked * judged.xp.arange(sessions, dtype=judged.ranked.dtype)[:, None, None])
    differences = judged.xp.maximum(2 * by_rank - total * (2 * sessions - judged.active - 1), 0.0)
    return judged.ratio_if_served(differences, judged.active * total)


@_metric(bool)
def is_maximum(judged: Judged) -> Array:
    return judged.grade >= MAXIMUM


@_metric(bool)
def is_lex(judged: Judged) -> Array:
    return judged.grade >= LEX


@_metric(bool)
def is_wlex(judged: Judged) -> Array:
    return judged.grade >= WLEX


@_metric(bool)
def maxmin_exists(judged: Judged) -> Array | None:
    return (
        judged.xp.where(judged.grade >= LEX, judged.maxmin_exists, np.nan) if judged.inverse_weights is None else None
    )


@_metric(float, paired=True, step=lambda sizes: _step_of_lowest(sizes) / sizes.least_weight)
def min_weighted_allocation(judged: Judged) -> Array | None:
    if judged.weights is None:
        return None
    weights = judged.xp.asarray(judged.weights.table(np.array, float))[:, None, None]
    return judged.if_asked(judged.xp.where(judged.idle, np.inf, judged.given / weights).min(axis=0))


@_metric(int)
def conversions(judged: Judged) -> Array | None:
    return judged.conversions


@_metric(float, in_summary=False)  # The summary has the mean over all served channels instead.
def delay(judged: Judged) -> Array | None:
    return None if judged.waits is None else judged.ratio_if_served(judged.waits.sum(axis=2), judged.matched)


@_metric(float, in_summary=False)
def likelihood(judged: Judged) -> Array | None:
    return None if judged.likelihood is None else judged.likelihood[None]


@_metric(int, in_rows=False)
def misplaced(judged: Judged) -> Array | None:
    """The channels by which the sorted allocations fall short of an exact solver's."""
    if judged.exact_solver is None or judged.inverse_weights is not None:
        return None
    shortfall = judged.ranked[:, judged.exact_solver, None] - judged.ranked
    return judged.add_up(judged.xp.maximum(shortfall, 0, out=shortfall))


def measure(judged: Judged) -> dict[str, Array]:
    """The values of each metric that applies."""
    return {name: values for name, metric in METRICS.items() if (values := metric.formula(judged)) is not None}
