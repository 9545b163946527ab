"""Confirm that a matching makes good use of its converters.

It has the fewest conversions for its allocations exactly when no cycle of chains.py saves one. The cheapest way for
session s to gain an output and session t to lose one, an *exchange*, is then the cheapest chain from s to t.

- An exchange improves fairness if the next claim of s comes before the last claim of t. None of those may fit in the
  converters that are left.
- If the two claims rank alike, the exchange keeps a LEX or W-LEX matching so. The fewest conversions are an M-convex
  function of the allocations, so such a matching has the fewest of its kind exactly when none of these saves one.

Chains start from the sessions in the order of their next claims, and savings are kept from one to the next. What an
earlier session reaches as cheaply, and is no fault for it, is no fault for a later one either.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lexbatch.checker.chains import Chains, Slot, advance, enter_matching, offer, slot_of
from lexbatch.checker.ranking import Ranking, compare_claims, order_by_claim, rankings_of
from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Batch
from lexbatch.launch.routine import Arrays, PerSession, Routine, Size, library

# What an audit finds, from best to worst. UNFAIR is a matching that would be maximum without the budget too, and has
# exchanges that improve fairness, of which none fits.
SOUND, UNFAIR, WASTEFUL, IMPROVABLE = range(4)


class AuditScratch(NamedTuple):
    chains: Chains
    level: PerSession
    demand: PerSession
    order: PerSession
    unordered: PerSession
    histogram: Annotated[np.ndarray, Size(channels=1, sessions=1)]


def audit(batch: Batch, matching: np.ndarray, by_requests: bool) -> np.ndarray:
    """A finding for each instance. The matching must be the largest that the budget allows, or without one W-LEX."""
    xp = library(batch)
    findings, budgets = xp.empty(len(batch), Index), xp.empty(0, Index) if batch.budget is None else batch.budget
    _audit(batch, batch.ports, batch.wavelength, budgets, by_requests, *rankings_of(batch), matching, findings)
    return findings


def converts_fewest(batch: Batch, matching: np.ndarray) -> np.ndarray:
    """For each instance, whether its W-LEX matching has the fewest conversions of all W-LEX matchings.

    Under a budget the matching need not be W-LEX, and this says whether an audit finds no fault.
    """
    return audit(batch, matching, by_requests=True) < WASTEFUL


@step
def _has_saving_cycle(slot: Slot, chains: Chains, match: np.ndarray) -> tuple[bool, int]:
    """Whether a cycle saves a conversion, and the number of conversions. Chains start at every node."""
    conversions = Signed(0)
    for channel in range(len(match)):  # A saving can begin only at the output of a converted channel.
        if match[channel] != NONE and match[channel] != slot.wavelength[channel]:
            chains.queued[match[channel]], chains.ring[Index(conversions)] = 1, match[channel]
            conversions += 1
    head, tail = Signed(0), conversions
    while head != tail:
        node, head, tail = advance(slot, chains, head, tail)
        # The exit leads back to where the chain began, and a chain without a cycle saves each conversion once at most.
        if node == slot.exit or chains.saving[node] > conversions:
            return True, conversions
    return False, conversions


@step
def _rank_sessions(slot: Slot, work: AuditScratch, match: np.ndarray, ranking: Ranking) -> int:
    """List in `order` the sessions that have blocked channels, by their next claims. Returns their number."""
    short, start = Signed(0), ranking.head_start
    for owner in range(slot.first_hub - slot.outputs):
        work.level[owner] = work.demand[owner] = start[owner] if len(start) else Index(0)
        work.order[Index(short)] = owner
        short += work.chains.first[slot.outputs + owner] != NONE
    for channel in range(len(match)):
        work.level[slot.session[channel]] += match[channel] != NONE
        work.demand[slot.session[channel]] += 1
    order_by_claim(ranking, work.level, work.demand, short, work.order, work.unordered, work.histogram)
    return short


@step
def _keep_possible_ties(slot: Slot, work: AuditScratch, short: int) -> int:
    """Drop from `order` sessions that cannot save by changing places with another. Returns how many are left.

    That takes a session with the same demand and one level more, at which some chain ends with a saving. Levels are
    noted by demand, and where two demands share an entry, the higher level stands for both.
    """
    highest, size, kept = work.histogram, Index(len(work.histogram)), Signed(0)
    for owner in range(slot.first_hub - slot.outputs):
        highest[work.demand[owner] % size] = 0
    for owner in range(slot.first_hub - slot.outputs):
        if work.chains.saving[slot.outputs + owner] > 0:
            highest[work.demand[owner] % size] = max(highest[work.demand[owner] % size], work.level[owner])
    for position in range(short):
        owner = work.order[Index(kept)] = work.order[position]
        kept += highest[work.demand[owner] % size] > work.level[owner]
    return kept


@step
def _try_exchanges(slot: Slot, work: AuditScratch, ranking: Ranking, by_requests: bool, short: int, left: int) -> int:
    # A session's chains start with this saving, so that they replace any chain that started with none.
    chains, level, demand, start = work.chains, work.level, work.demand, 2 * len(slot.session) + 1
    is_maximum, is_fair, tie_saves = True, True, False
    for position in range(short):
        taker, head = work.order[position], Signed(0)
        tail = offer(chains, slot.outputs + Signed(taker), start, NONE, head)
        while head != tail:
            node, head, tail = advance(slot, chains, head, tail)
            is_maximum &= node != slot.exit
            if not slot.outputs <= node < slot.first_hub or node - slot.outputs == taker:
                continue
            giver, cost = Index(node - slot.outputs), start - Signed(chains.saving[node])
            lead = compare_claims(ranking, Signed(level[giver]) - 1, giver, Signed(level[taker]), taker)
            if lead == 0 and by_requests:
                lead = Signed(demand[taker]) - Signed(demand[giver])
            if lead > 0 and cost <= left:
                return IMPROVABLE
            is_fair &= lead <= 0
            tie_saves |= lead == 0 and cost < 0
    if is_maximum and not is_fair:
        return UNFAIR
    return WASTEFUL if is_maximum and tie_saves else SOUND


@Routine
def _audit(
    number: int,
    batch: Arrays,
    work: AuditScratch,
    ports: int,
    wavelengths: np.ndarray,
    budgets: np.ndarray,
    by_requests: bool,
    rank: np.ndarray,
    digits: np.ndarray,
    head_starts: np.ndarray,
    seniority: np.ndarray,
    guaranteed: np.ndarray,
    matches: np.ndarray,
    findings: np.ndarray,
) -> None:
    slot = slot_of(batch, number, ports, wavelengths)
    ranking = Ranking(rank, digits, head_starts[number], seniority, guaranteed[number])
    match = matches[batch.offsets[number] : batch.offsets[number + 1]]
    enter_matching(slot, work.chains, match)
    is_wasteful, conversions = _has_saving_cycle(slot, work.chains, match)
    if is_wasteful:
        findings[number] = WASTEFUL
        return
    short = _rank_sessions(slot, work, match, ranking)
    if len(budgets) == 0:  # The matching is W-LEX, so only ties are in question.
        short = _keep_possible_ties(slot, work, short)
    left = Signed(budgets[number]) - conversions if len(budgets) else Signed(0)
    findings[number] = _try_exchanges(slot, work, ranking, by_requests, short, left)
