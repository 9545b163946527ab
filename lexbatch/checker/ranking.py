"""How the checker ranks outputs. The solvers do it another way, so that one mistake cannot hide in both.

A session's output number j (from 0) is its *claim* at the level j + head start. Guaranteed claims come first, and then
those of the greater priority. Next comes the smaller level / weight, and then the smaller weight. Those ratios are
compared by cross-multiplying, in long arithmetic, so that any positive fractions are exact.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lexbatch.compiled import Index, Signed, step
from lexbatch.graph import Batch
from lexbatch.launch.routine import contract_arrays, head_starts_of, weight_arrays

# Digits this short let a column of products, or a digit times a count, add up within 64 bits.
_BITS = 16
_MASK = (1 << _BITS) - 1


class Ranking(NamedTuple):
    """The terms of one instance. An array is empty if it does not apply, as the first two do under equal weights."""

    rank: np.ndarray  # per session, the rank of its weight among the distinct ones, smallest first
    digits: np.ndarray  # per distinct weight, its numerator and its denominator, lowest digit first
    head_start: np.ndarray
    seniority: np.ndarray
    guaranteed: np.ndarray


def rankings_of(batch: Batch) -> tuple[np.ndarray, ...]:
    """The fields of Ranking, with a row for each instance in `head_start` and `guaranteed`."""
    return *weight_arrays(batch, _make_table), head_starts_of(batch), *contract_arrays(batch)


def _make_table(weights: Sequence[Fraction]) -> tuple[np.ndarray, np.ndarray]:
    terms = [(weight.numerator, weight.denominator) for weight in weights]
    distinct = sorted(set(terms), key=lambda pair: Fraction(*pair))
    if len(distinct) < 2:
        return np.empty(0, Index), np.empty((0, 2, 1), Index)
    shifts = range(0, max(map(max, distinct)).bit_length(), _BITS)
    digits = [[[term >> shift & _MASK for shift in shifts] for term in pair] for pair in distinct]
    rank = {pair: place for place, pair in enumerate(distinct)}
    return np.array([rank[pair] for pair in terms], Index), np.array(digits, Index)


@step
def _standing(ranking: Ranking, level: int, session: int) -> int:
    """What a contract says of a claim. The smaller comes first."""
    claim = level - (Signed(ranking.head_start[session]) if len(ranking.head_start) else 0)
    return Signed(ranking.seniority[session]) + len(ranking.seniority) * (claim >= Signed(ranking.guaranteed[session]))


@step
def compare_claims(ranking: Ranking, count: int, session: int, other_count: int, other: int) -> int:
    """Positive, zero or negative as the claim at the first level comes after, with or before that at the second."""
    if len(ranking.seniority) > 0:
        lead = _standing(ranking, count, session) - _standing(ranking, other_count, other)
        if lead != 0:
            return lead
    if len(ranking.rank) == 0 or ranking.rank[session] == ranking.rank[other]:
        return count - other_count
    mine, theirs, digits, width = ranking.rank[session], ranking.rank[other], ranking.digits, ranking.digits.shape[2]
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
def count_sort(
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
    ranking: Ranking,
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
                lead = compare_claims(ranking, Signed(level[one]), one, Signed(level[other]), other)
                from_left = lead < 0 or (lead == 0 and demand[one] >= demand[other])
            target[position] = source[left if from_left else right]
            left, right = left + from_left, right + (not from_left)


@step
def order_by_claim(
    ranking: Ranking,
    level: np.ndarray,
    demand: np.ndarray,
    count: int,
    order: np.ndarray,
    spare: np.ndarray,
    histogram: np.ndarray,
) -> None:
    """Sort the first `count` of `order` by their next claims, and then by demand, largest first."""
    if len(ranking.head_start) + len(ranking.rank) == 0:
        count_sort(demand, True, count, order, spare, histogram)
        count_sort(level, False, count, spare, order, histogram)
        if len(ranking.seniority) > 0:
            count_sort(ranking.seniority, False, count, order, spare, histogram)
            placed = 0
            for is_late in range(2):
                for position in range(count):
                    session = order[Index(placed)] = spare[position]
                    placed += (level[session] >= ranking.guaranteed[session]) == is_late
        return
    run = 1
    while run < count:
        _merge_pass(ranking, level, demand, run, count, order, spare)
        for position in range(count):
            order[position] = spare[position]
        run *= 2
