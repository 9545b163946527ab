"""The order in which sessions claim outputs, for water-filling and for round robin.

Sessions of one weight form a *tier*. In a tier's *round* each of its sessions claims one more output: for W-LEX by
requests, largest first, and otherwise in the order of their first channels. Round j (from 0) of a tier comes at
the time j / weight, and of two rounds at one time the smaller weight's is first. A tournament tree over the tiers gives
the next. Without weights there is one tier.

Times are compared exactly. Two that differ do so by at least 1 / (the largest numerator of a weight) ** 2. So each
tier's *period*, 1 / weight, is kept in fixed point, with enough digits to tell that gap from rounding.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Annotated, NamedTuple

import numpy as np

from lexbatch.compiled import Index, Signed, step
from lexbatch.graph import Batch
from lexbatch.launch.routine import PerSession, Size, weight_arrays

_DIGIT_BITS = 32
# No tier has this many rounds, as `limits` allows fewer channels. So it bounds what the digits not yet read can add.
_ROUNDING = 1 << 25
_NEVER = 1 << 60
_APART = 2 * _ROUNDING  # Before its first round and after its last, a tier is due at least this far from any other.


class Rounds(NamedTuple):
    requests: PerSession
    order: PerSession  # the sessions that still claim, tier by tier
    unsorted: PerSession
    histogram: Annotated[np.ndarray, Size(channels=1, sessions=1)]  # per value of a sort key
    # per tier, of which there are no more than sessions
    first: PerSession  # The tier's sessions are order[first:stop].
    stop: PerSession
    completed: PerSession
    due: Annotated[np.ndarray, Size(sessions=1, dtype=np.int64)]  # `completed` times the period's first digit
    # Node n holds the sooner of the tiers at 2n and 2n + 1. The last half are the tiers themselves, so node 1 is next.
    tournament: Annotated[np.ndarray, Size(sessions=2, extra=2)]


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


def tiers_of(batch: Batch) -> tuple[np.ndarray, ...]:
    return weight_arrays(batch, make_tiers)


@step
def _sort_by(keys: np.ndarray, rounds: Rounds, present: int) -> None:
    """A stable counting sort of `order`, largest key first."""
    order, unsorted, histogram = rounds.order, rounds.unsorted, rounds.histogram
    most = 0
    for position in range(present):
        unsorted[position] = order[position]
        most = max(most, Signed(keys[order[position]]))
    for key in range(most + 1):
        histogram[key] = 0
    for position in range(present):
        histogram[keys[unsorted[position]]] += 1
    before = 0
    for lower in range(most + 1):
        key = Index(most - lower)
        histogram[key], before = before, before + histogram[key]
    for position in range(present):
        session = unsorted[position]
        order[histogram[keys[session]]] = session
        histogram[keys[session]] += 1


@step
def _sooner(rounds: Rounds, periods: np.ndarray, tier: int, other: int) -> int:
    lead = rounds.due[tier] - rounds.due[other]
    if abs(lead) <= _ROUNDING:
        mine, theirs, digit = Signed(rounds.completed[tier]), Signed(rounds.completed[other]), 1
        while digit < periods.shape[1] and abs(lead) <= _ROUNDING:
            lead = (lead << _DIGIT_BITS) + mine * Signed(periods[tier, digit]) - theirs * Signed(periods[other, digit])
            digit += 1
        if abs(lead) <= _ROUNDING:
            return max(tier, other)
    return tier if lead < 0 else other


@step
def line_up(rounds: Rounds, present: int, by_requests: bool, tier_of: np.ndarray, periods: np.ndarray) -> int:
    """Arrange the first `present` of `order`, listed by their first channels. Returns how many tiers they are in."""
    if by_requests:
        _sort_by(rounds.requests, rounds, present)
    if len(periods) == 0:
        rounds.tournament[1] = rounds.first[0] = 0
        rounds.stop[0] = present
        return min(present, 1)
    _sort_by(tier_of, rounds, present)
    for tier in range(len(periods)):
        rounds.tournament[len(periods) + tier], rounds.completed[tier] = tier, 0
        rounds.due[tier] = _NEVER + _APART * tier
    tiers = 0
    for position in range(present):
        tier = tier_of[rounds.order[position]]
        if rounds.due[tier] >= _NEVER:
            rounds.due[tier], rounds.first[tier] = -_APART * (Signed(tier) + 1), position
            tiers += 1
        rounds.stop[tier] = position + 1
    for node in range(len(periods) - 1, 0, -1):
        rounds.tournament[node] = _sooner(rounds, periods, rounds.tournament[2 * node], rounds.tournament[2 * node + 1])
    return tiers


@step
def next_round(rounds: Rounds) -> tuple[int, int]:
    """Where in `order` the sessions of the next round begin and end."""
    return Signed(rounds.first[rounds.tournament[1]]), Signed(rounds.stop[rounds.tournament[1]])


@step
def end_round(rounds: Rounds, tiers: int, stop: int, periods: np.ndarray) -> int:
    """That round is over, and its sessions now end at `stop`. Returns how many tiers are left."""
    tier = rounds.tournament[1]
    rounds.stop[tier], finished = stop, stop == rounds.first[tier]
    if tiers > 1:
        rounds.completed[tier] += 1
        due = Signed(rounds.completed[tier]) * Signed(periods[tier, 0])
        rounds.due[tier] = _NEVER + _APART * Signed(tier) if finished else due
        node = len(periods) + Signed(tier)
        while node > 1:
            tier = _sooner(rounds, periods, tier, rounds.tournament[Index(node ^ 1)])
            node >>= 1
            rounds.tournament[Index(node)] = tier
    return tiers - finished
