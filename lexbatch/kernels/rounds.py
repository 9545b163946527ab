"""The order in which sessions claim outputs, for every fair kernel.

Sessions of one weight form a *tier*. In a tier's *round* each of its sessions claims one more output: for W-LEX by
requests, largest first, and otherwise in the order of their first channels. Round j (from 0) of a tier comes at the
time j / weight, and of two rounds at one time the smaller weight's is first. A tournament tree over the tiers gives
the next. Without weights there is one tier.

With head starts, each session is a tier by itself. One with the head start h begins at round h, and W-LEX ranks it by
its requests plus h, so the cost does not depend on h.

Under contracts, claims fall into *bands*: first the guaranteed ones, priority by priority, and then the others in the
same way. Within a band they keep the order of the rounds. `list_claims` writes that order out.

Times are compared exactly. Two that differ do so by at least 1 / (the largest numerator of a weight) ** 2. So each
tier's *period*, 1 / weight, is kept in fixed point, with enough digits to tell that gap from rounding.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Annotated, NamedTuple

import numpy as np

from lexbatch.compiled import Index, Signed, step
from lexbatch.graph import Batch
from lexbatch.launch.routine import PerChannel, PerSession, Single, Size, contract_arrays, head_starts_of, weight_arrays

_DIGIT_BITS = 32
_MOST_ROUNDS = 1 << 30  # `limits` allows fewer channels and head start together, which keeps all sums within 64 bits.
_NEVER = 1 << 62
# How a claim ranks after the one before it, unless the two are tied even for W-LEX.
NEW_WLEX_RANK, NEW_LEX_RANK = 1, 2


class Rounds(NamedTuple):
    requests: PerSession
    order: PerSession  # the sessions that still claim, tier by tier
    unsorted: PerSession
    histogram: Annotated[np.ndarray, Size(channels=1, sessions=1)]  # per value of a sort key
    # per tier, of which there are no more than sessions
    first: PerSession  # The tier's sessions are order[first:stop].
    stop: PerSession
    completed: PerSession  # rounds, including a head start
    weight: PerSession  # its row in the table of periods
    precedence: Annotated[np.ndarray, Size(sessions=1, dtype=np.int64)]  # Of tiers due at once, the greater is first.
    due: Annotated[np.ndarray, Size(sessions=1, dtype=np.int64)]  # `completed` times the period's first digit
    # Node n holds the sooner of the tiers at 2n and 2n + 1. The last half are the tiers themselves, so node 1 is next.
    tournament: Annotated[np.ndarray, Size(sessions=2, extra=2)]
    leaves: Single  # the number of tiers in the tournament


class Claims(NamedTuple):
    """All the claims of an instance, first claim first. Each channel gives its session one."""

    session: PerChannel
    begins: PerChannel  # NEW_LEX_RANK, NEW_WLEX_RANK or 0. The entry after the last claim begins a rank too.
    made: PerSession
    band_stop: Annotated[np.ndarray, Size(sessions=2)]  # where the band's claims end
    band_played: Annotated[np.ndarray, Size(sessions=2)]  # how many claims of any band were played up to its last
    rounds: Rounds


def make_tiers(weights: Sequence[Fraction]) -> tuple[np.ndarray, np.ndarray]:
    """Each session's tier, from 0 for the largest weight, and the digits of each tier's period, highest first.

    Both are empty if all weights are equal.
    """
    ratios = [weight.as_integer_ratio() for weight in weights]
    distinct = set(ratios)
    if len(distinct) < 2:
        return np.empty(0, Index), np.empty((0, 1), Index)
    scale = 4 * _MOST_ROUNDS * max(distinct)[0] ** 2
    longest = max(scale * denominator // numerator for numerator, denominator in distinct).bit_length()
    scale <<= -longest % _DIGIT_BITS  # With a full first digit, most comparisons need no second.
    periods = sorted((scale * ratio[1] // ratio[0], ratio) for ratio in distinct)
    tier = {ratio: place for place, (_, ratio) in enumerate(periods)}
    width = -(-longest // _DIGIT_BITS)
    digits = np.frombuffer(b"".join(period.to_bytes(4 * width) for period, _ in periods), ">u4")
    return np.array([tier[ratio] for ratio in ratios], Index), digits.astype(Index).reshape(-1, width)


def tiers_of(batch: Batch) -> tuple[np.ndarray, ...]:
    return weight_arrays(batch, make_tiers)


def terms_of(batch: Batch) -> tuple[np.ndarray, ...]:
    """All that `list_claims` ranks by."""
    return *tiers_of(batch), head_starts_of(batch), *contract_arrays(batch)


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
    mine, theirs = Signed(rounds.completed[tier]), Signed(rounds.completed[other])
    # The digits that are not yet read can change the lead by less than one for each completed round.
    lead, rounding, digit = rounds.due[tier] - rounds.due[other], max(mine, theirs), 1
    while digit < periods.shape[1] and abs(lead) <= rounding:
        period, other_period = periods[rounds.weight[tier], digit], periods[rounds.weight[other], digit]
        lead = (lead << _DIGIT_BITS) + mine * Signed(period) - theirs * Signed(other_period)
        digit += 1
    if abs(lead) <= rounding:
        lead = 2 * (rounds.precedence[other] - rounds.precedence[tier]) - (tier < other)
    return tier if lead < 0 else other


@step
def _schedule(rounds: Rounds, periods: np.ndarray, tier: int, completed: int) -> None:
    """Note when a tier's next round is due. Without weights, any period above the rounding will do."""
    period = Signed(periods[rounds.weight[tier], 0]) if len(periods) else 2 * _MOST_ROUNDS
    rounds.completed[tier] = completed
    rounds.due[tier] = completed * period if rounds.first[tier] < rounds.stop[tier] else _NEVER


@step
def line_up(
    rounds: Rounds, present: int, by_requests: bool, tier_of: np.ndarray, periods: np.ndarray, head_start: np.ndarray
) -> int:
    """Arrange the first `present` of `order`, listed by their first channels. Returns how many tiers they are in."""
    if by_requests and len(head_start) == 0:
        _sort_by(rounds.requests, rounds, present)
    if present == 0 or (len(periods) == 0 and len(head_start) == 0):
        rounds.tournament[1] = rounds.first[0] = 0
        rounds.stop[0] = present
        return min(present, 1)
    if len(head_start) == 0:
        _sort_by(tier_of, rounds, present)
    tiers = 0
    for position in range(present):
        session = rounds.order[position]
        weight = Signed(tier_of[session]) if len(periods) else 0
        if len(head_start) == 0 and tiers > 0 and rounds.weight[tiers - 1] == weight:
            rounds.stop[tiers - 1] = position + 1
            continue
        start = Signed(head_start[session]) if len(head_start) else 0
        rounds.first[tiers], rounds.stop[tiers], rounds.weight[tiers] = position, position + 1, weight
        rounds.precedence[tiers] = weight * _MOST_ROUNDS + (
            start + Signed(rounds.requests[session]) if by_requests else 0
        )
        _schedule(rounds, periods, tiers, start)
        tiers += 1
    rounds.leaves[0] = tiers
    for tier in range(tiers):
        rounds.tournament[tiers + tier] = tier
    for node in range(tiers - 1, 0, -1):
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
        _schedule(rounds, periods, tier, Signed(rounds.completed[tier]) + 1)
        node = Signed(rounds.leaves[0]) + Signed(tier)
        while node > 1:
            tier = _sooner(rounds, periods, tier, rounds.tournament[Index(node ^ 1)])
            node >>= 1
            rounds.tournament[Index(node)] = tier
    return tiers - finished


@step
def _begin_bands(claims: Claims, seniority: np.ndarray, guaranteed: np.ndarray) -> None:
    """Set each band's `band_stop` to where it begins. With no `guaranteed`, there is a band for each seniority."""
    sessions, before = len(seniority), 0
    for band in range(2 * sessions + 1):
        claims.band_stop[band] = claims.band_played[band] = 0
    for owner in range(sessions):
        requests = claims.rounds.requests[owner]
        early = min(requests, guaranteed[owner]) if len(guaranteed) else requests
        claims.band_stop[seniority[owner]] += early
        claims.band_stop[sessions + Signed(seniority[owner])] += requests - early
    for band in range(2 * sessions):
        claims.band_stop[band], before = before, before + Signed(claims.band_stop[band])


@step
def list_claims(
    claims: Claims,
    session: np.ndarray,
    sessions: int,
    tier_of: np.ndarray,
    periods: np.ndarray,
    head_start: np.ndarray,
    seniority: np.ndarray,
    guaranteed: np.ndarray,
) -> None:
    """Play all the rounds of W-LEX, and note where the ranks begin. Those of LEX are runs of them."""
    rounds, present = claims.rounds, Signed(0)
    for owner in range(sessions):
        rounds.requests[owner] = claims.made[owner] = 0
    for channel in range(len(session)):
        rounds.order[Index(present)] = session[channel]
        present += rounds.requests[session[channel]] == 0
        rounds.requests[session[channel]] += 1
    _begin_bands(claims, seniority, guaranteed)
    tiers = line_up(rounds, present, True, tier_of, periods, head_start)
    last_weight = last_level = last_demand = -1
    played = before_lex_rank = before_wlex_rank = 0
    while tiers > 0:
        kept, stop = next_round(rounds)
        for position in range(kept, stop):
            owner = rounds.order[Index(kept)] = rounds.order[Index(position)]
            start = Signed(head_start[owner]) if len(head_start) else 0
            weight = Signed(tier_of[owner]) if len(periods) else 0
            level, demand = start + Signed(claims.made[owner]), start + Signed(rounds.requests[owner])
            is_tied = weight == last_weight and level == last_level
            before_lex_rank = before_lex_rank if is_tied else played
            before_wlex_rank = before_wlex_rank if is_tied and demand == last_demand else played
            is_late = len(guaranteed) > 0 and claims.made[owner] >= guaranteed[owner]
            band = Index(Signed(seniority[owner]) + sessions * is_late if len(seniority) else 0)
            claim, previous = claims.band_stop[band], Signed(claims.band_played[band])
            claims.session[claim] = owner
            claims.begins[claim] = Signed(previous <= before_wlex_rank) + Signed(previous <= before_lex_rank)
            claims.made[owner] += 1
            last_weight, last_level, last_demand, played = weight, level, demand, played + 1
            claims.band_stop[band], claims.band_played[band] = claim + 1, played
            kept += level + 1 < demand
        tiers = end_round(rounds, tiers, kept, periods)
    claims.begins[played] = NEW_LEX_RANK
