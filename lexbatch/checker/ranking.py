"""How the checker ranks outputs. The solvers do it another way, so that one mistake cannot hide in both.

A session's output number j (from 0) has the *priority* j / weight, and of two equal priorities the smaller weight's is
lower. Priorities are compared by cross-multiplying, in long arithmetic, so that any positive fractions are exact.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lexbatch.compiled import Index, Signed, step
from lexbatch.graph import Batch
from lexbatch.launch.routine import weight_arrays

# Digits this short let a column of products, or a digit times a count, add up within 64 bits.
_BITS = 16
_MASK = (1 << _BITS) - 1


class WeightTable(NamedTuple):
    """Both arrays are empty if all weights are equal."""

    rank: np.ndarray  # per session, the rank of its weight among the distinct ones, smallest first
    digits: np.ndarray  # per distinct weight, its numerator and its denominator, lowest digit first


def weight_table(batch: Batch) -> tuple[np.ndarray, ...]:
    return weight_arrays(batch, _make_table)


def _make_table(weights: Sequence[Fraction]) -> WeightTable:
    terms = [(weight.numerator, weight.denominator) for weight in weights]
    distinct = sorted(set(terms), key=lambda pair: Fraction(*pair))
    if len(distinct) < 2:
        return WeightTable(np.empty(0, Index), np.empty((0, 2, 1), Index))
    shifts = range(0, max(map(max, distinct)).bit_length(), _BITS)
    digits = [[[term >> shift & _MASK for shift in shifts] for term in pair] for pair in distinct]
    rank = {pair: priority for priority, pair in enumerate(distinct)}
    return WeightTable(np.array([rank[pair] for pair in terms], Index), np.array(digits, Index))


@step
def compare_priorities(weights: WeightTable, count: int, session: int, other_count: int, other: int) -> int:
    """Positive, zero or negative as the first priority is above, at or below the second."""
    if len(weights.rank) == 0 or weights.rank[session] == weights.rank[other]:
        return count - other_count
    mine, theirs, digits, width = weights.rank[session], weights.rank[other], weights.digits, weights.digits.shape[2]
    left = right = carry = remainder = 0
    for column in range(2 * width):
        for low in range(max(0, column - width + 1), min(column + 1, width)):
            left += Signed(digits[mine, 1, low]) * Signed(digits[theirs, 0, column - low])
            right += Signed(digits[theirs, 1, low]) * Signed(digits[mine, 0, column - low])
        carry += count * (left & _MASK) - other_count * (right & _MASK)
        remainder |= carry & _MASK
        left, right, carry = left >> _BITS, right >> _BITS, carry >> _BITS
    if carry != 0:
        return carry
    return remainder if remainder != 0 else Signed(mine) - Signed(theirs)


@step
def _count_sort(
    keys: np.ndarray, descending: bool, count: int, source: np.ndarray, target: np.ndarray, histogram: np.ndarray
) -> None:
    """A stable sort of the sessions in `source`."""
    low, top = len(histogram), 0
    for position in range(count):
        key = Signed(keys[source[position]])
        low, top = min(low, key), max(top, key)
    for key in range(low, top + 1):
        histogram[Index(key)] = 0
    for position in range(count):
        histogram[keys[source[position]]] += 1
    before = 0
    for rise in range(top + 1 - low):
        key = top - rise if descending else low + rise
        histogram[Index(key)], before = before, before + histogram[Index(key)]
    for position in range(count):
        session = source[position]
        target[histogram[keys[session]]] = session
        histogram[keys[session]] += 1


@step
def _merge_pass(
    weights: WeightTable,
    level: np.ndarray,
    demand: np.ndarray,
    run: int,
    count: int,
    source: np.ndarray,
    target: np.ndarray,
) -> None:
    """Merge neighbouring sorted runs of `source`."""
    for first in range(0, count, 2 * run):
        middle, stop = min(first + run, count), min(first + 2 * run, count)
        left, right = first, middle
        for position in range(first, stop):
            from_left = right == stop
            if left < middle and not from_left:
                one, other = source[left], source[right]
                lead = compare_priorities(weights, Signed(level[one]), one, Signed(level[other]), other)
                from_left = lead < 0 or (lead == 0 and demand[one] >= demand[other])
            target[position] = source[left if from_left else right]
            left, right = left + from_left, right + (not from_left)


@step
def order_by_priority(
    weights: WeightTable,
    level: np.ndarray,
    demand: np.ndarray,
    are_small: bool,
    count: int,
    order: np.ndarray,
    spare: np.ndarray,
    histogram: np.ndarray,
) -> None:
    """Sort the first `count` of `order` by the priority of their next outputs, and then by demand, largest first.

    If levels and demands `are_small`, they are within the histogram, and without weights counting sorts them.
    """
    if are_small and len(weights.rank) == 0:
        _count_sort(demand, True, count, order, spare, histogram)
        _count_sort(level, False, count, spare, order, histogram)
        return
    run = 1
    while run < count:
        _merge_pass(weights, level, demand, run, count, order, spare)
        for position in range(count):
            order[position] = spare[position]
        run *= 2
