"""The order in which sessions claim outputs, for water-filling and for round robin.

Sessions of one weight form a *tier*. In a tier's *round* each of its sessions claims one more output: for W-LEX by
requests, largest first, and otherwise in the order of their first channels. Round j (from 0) of a tier comes at
the time j / weight, and of two rounds at one time the smaller weight's is first. A heap of tiers gives the next.
Without weights there is one tier.

Times are compared exactly. Two that differ do so by at least 1 / (the largest numerator of a weight) ** 2. So each
tier's *period*, 1 / weight, is kept in fixed point, with enough digits to tell that gap from rounding.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Annotated, NamedTuple

import numpy as np

from lexbatch.compiled import Index, Signed, step
from lexbatch.kernels.launch import PerSession, Size, per_weights

_DIGIT_BITS = 32
# No tier has this many rounds, as `limits` allows fewer channels. So it bounds what the digits not yet read can add.
_ROUNDING = 1 << 25


class Rounds(NamedTuple):
    requests: PerSession
    order: PerSession  # the sessions that still claim, tier by tier
    unsorted: PerSession
    tally: Annotated[np.ndarray, Size(channels=1, sessions=1)]  # per value of a sort key
    # per tier, of which there are no more than sessions
    first: PerSession  # The tier's sessions are order[first:stop].
    stop: PerSession
    completed: PerSession
    heap: PerSession


def make_tiers(weights: Sequence[Fraction]) -> tuple[np.ndarray, np.ndarray]:
    """Each session's tier, from 0 for the largest weight, and the digits of each tier's period, highest first.

    Both are empty if all weights are equal.
    """
    ratios = [weight.as_integer_ratio() for weight in weights]
    distinct = set(ratios)
    if len(distinct) < 2:
        return np.empty(0, Index), np.empty((0, 1), Index)
    scale = 4 * _ROUNDING * max(distinct)[0] ** 2
    longest = max(scale * denominator // numerator for numerator, denominator in distinct).bit_length()
    scale <<= -longest % _DIGIT_BITS  # With a full first digit, most comparisons need no second.
    periods = sorted((scale * ratio[1] // ratio[0], ratio) for ratio in distinct)
    tier = {ratio: place for place, (_, ratio) in enumerate(periods)}
    width = -(-longest // _DIGIT_BITS)
    digits = np.frombuffer(b"".join(period.to_bytes(4 * width) for period, _ in periods), ">u4")
    return np.array([tier[ratio] for ratio in ratios], Index), digits.astype(Index).reshape(-1, width)


tiers_of = per_weights(make_tiers)


@step
def _sort_by(keys: np.ndarray, rounds: Rounds, present: int) -> None:
    """A stable counting sort of `order`, largest key first."""
    order, unsorted, tally = rounds.order, rounds.unsorted, rounds.tally
    most = 0
    for position in range(present):
        unsorted[position] = order[position]
        most = max(most, Signed(keys[order[position]]))
    for key in range(most + 1):
        tally[key] = 0
    for position in range(present):
        tally[keys[unsorted[position]]] += 1
    before = 0
    for lower in range(most + 1):
        key = Index(most - lower)
        tally[key], before = before, before + tally[key]
    for position in range(present):
        session = unsorted[position]
        order[tally[keys[session]]] = session
        tally[keys[session]] += 1


@step
def line_up(rounds: Rounds, present: int, by_requests: bool, tier_of: np.ndarray) -> int:
    """Arrange the first `present` of `order`, listed by their first channels. Returns the number of tiers."""
    if by_requests:
        _sort_by(rounds.requests, rounds, present)
    if len(tier_of) == 0:
        rounds.heap[0] = rounds.first[0] = rounds.completed[0] = 0
        rounds.stop[0] = present
        return min(present, 1)
    _sort_by(tier_of, rounds, present)
    tiers = 0
    for position in range(present):
        tier = tier_of[rounds.order[position]]
        if tiers == 0 or tier != rounds.heap[tiers - 1]:
            rounds.heap[tiers], rounds.first[tier], rounds.completed[tier] = tier, position, 0
            tiers += 1
        rounds.stop[tier] = position + 1
    return tiers


@step
def _is_sooner(completed: np.ndarray, periods: np.ndarray, tier: int, other: int) -> bool:
    mine, theirs, lead = Signed(completed[tier]), Signed(completed[other]), 0
    for digit in range(periods.shape[1]):
        lead = (lead << _DIGIT_BITS) + mine * Signed(periods[tier, digit]) - theirs * Signed(periods[other, digit])
        if abs(lead) > _ROUNDING:
            return lead < 0
    return tier > other


@step
def end_round(rounds: Rounds, tiers: int, stop: int, periods: np.ndarray) -> int:
    """The tier at the top of the heap has had its round, and now ends at `stop`. Returns how many tiers are left."""
    heap = rounds.heap
    tier = heap[0]
    rounds.completed[tier] += 1
    rounds.stop[tier] = stop
    if stop == rounds.first[tier]:
        tiers -= 1
        tier = heap[Index(tiers)]
    place, child = 0, 1
    while child < tiers:
        if child + 1 < tiers:
            child += _is_sooner(rounds.completed, periods, heap[Index(child + 1)], heap[Index(child)])
        if _is_sooner(rounds.completed, periods, tier, heap[Index(child)]):
            break
        heap[Index(place)] = heap[Index(child)]
        place, child = child, 2 * child + 1
    heap[Index(place)] = tier
    return tiers
