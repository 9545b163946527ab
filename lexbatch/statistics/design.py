"""Which points of a run are sure to meet a target for blocking, and what they cost."""

import math
from typing import NamedTuple

import numpy as np

from lexbatch.parts.switch.switch import Switch
from lexbatch.statistics.intervals import Estimate

_MOST_GROWTH = 100  # A loss that lies on the target could never be decided, so advice stops at this factor.


def equipment(switch: Switch) -> dict[str, float]:
    """What a switch has in place of the keys that its point leaves null."""
    rule, converters = switch.conversion, switch.budget
    if converters is None:
        converters = switch.outputs * rule.converts if rule.pool_size is None else rule.pool_size * switch.ports
    counts = {"budget": converters, "budget_per_port": converters / switch.ports, "pool": converters / switch.ports}
    if rule.converts and not rule.is_complete and rule.pool_size is None:
        return counts
    return counts | {"k": rule.wavelengths if rule.converts else 1}


def best_known(sampled: Estimate, at_least: np.ndarray, at_most: np.ndarray, target: float) -> Estimate:
    """Exact bounds replace a sample wherever they decide. A class that asked for nothing may lose anything."""
    decided = (at_most <= target) | (at_least > target)
    unknown = Estimate(sampled.value, np.nan_to_num(sampled.low, nan=0), np.nan_to_num(sampled.high, nan=1))
    return Estimate(*np.where(decided, [at_most, at_least, at_most], unknown))


class Choice(NamedTuple):
    """Rows of a summary, each list in order of cost."""

    cheapest: int | None  # of those that are sure to meet the target
    undecided: list[int]  # cheaper than that, with the target inside their intervals
    trade_off: list[int]  # Each has a smaller upper limit on its loss than any row that costs no more.


def choose(cost: np.ndarray, loss: Estimate, target: float) -> Choice:
    order = np.lexsort((loss.high, cost))
    high = loss.high[order]
    trade_off = order[high < np.minimum.accumulate(np.append(np.inf, high[:-1]))].tolist()
    cheapest = next((row for row in trade_off if loss.high[row] <= target), None)
    cheaper = order if cheapest is None else order[cost[order] < cost[cheapest]]
    return Choice(cheapest, cheaper[loss.low[cheaper] <= target].tolist(), trade_off)


def instances_to_decide(instances: int, value: float, low: float, high: float, target: float) -> int:
    """About how many would put the whole interval on the estimate's side of the target, with a margin of two.

    An interval narrows as the root of the instances. The part that allows for a loss not yet seen narrows as fast as
    the instances grow, and it is most of an interval that reaches far above its estimate.
    """
    if math.isnan(value) or value == target:
        growth = float(_MOST_GROWTH)
    else:
        spread = min(((value - low) / (target - value)) ** 2, _MOST_GROWTH)
        growth = max(
            spread, min((high - value) / (target - value), _MOST_GROWTH if value > target / 2 else math.inf), 1
        )
    needed = 2 * growth * instances
    unit = 10 ** math.floor(math.log10(needed))
    return math.ceil(needed / unit) * unit
