"""Algorithm 1 of the paper: under full conversion, deal the outputs round the sessions.

Any order of sessions gives LEX. The paper's, most channels first, gives W-LEX. With weights, the rounds are those
of `rounds.py`. The time is O(channels + sessions), times the logarithm of the number of distinct weights.
"""

from typing import NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index
from lexbatch.errors import InputError
from lexbatch.graph import Batch
from lexbatch.kernels.rounds import Claims, Rounds, end_round, line_up, list_claims, next_round, terms_of, tiers_of
from lexbatch.launch.routine import Arrays, PerChannel, PerSession, Routine, head_starts_of, library


class Queues(NamedTuple):
    head: PerSession  # its first channel that has no output yet
    tail: PerSession
    following: PerChannel  # the next channel of the same session
    rounds: Rounds


def round_robin(batch: Batch, by_requests: bool = True) -> np.ndarray:
    if not batch.complete and (batch.rows.stop - batch.rows.start != batch.outputs).any():
        raise InputError(
            "round_robin needs full conversion, and here a channel does not reach every output. Use wlex instead."
        )
    matches = library(batch).empty(len(batch.session), Index)
    if batch.seniority is None:
        _deal(batch, by_requests, *tiers_of(batch), head_starts_of(batch), matches)
    else:
        _deal_claims(batch, *terms_of(batch), matches)
    return matches


@Routine
def _deal(
    number: int,
    batch: Arrays,
    work: Queues,
    by_requests: bool,
    tier_of: np.ndarray,
    periods: np.ndarray,
    head_starts: np.ndarray,
    matches: np.ndarray,
) -> None:
    first, stop, rounds = batch.offsets[number], batch.offsets[number + 1], work.rounds
    session, match = batch.session[first:stop], matches[first:stop]
    for owner in range(batch.sessions):
        rounds.requests[owner] = 0
    present = 0
    for channel in range(len(match)):
        owner = session[channel]
        if rounds.requests[owner] == 0:
            rounds.order[Index(present)], work.head[owner] = owner, channel
            present += 1
        else:
            work.following[work.tail[owner]] = channel
        rounds.requests[owner] += 1
        work.tail[owner], work.following[channel], match[channel] = channel, NONE, NONE
    tiers, output = line_up(rounds, present, by_requests, tier_of, periods, head_starts[number]), 0
    while tiers > 0 and output < batch.outputs:
        kept, end = next_round(rounds)
        for position in range(kept, min(end, kept + batch.outputs - output)):
            owner = rounds.order[Index(position)]
            match[work.head[owner]] = output
            output += 1
            work.head[owner] = work.following[work.head[owner]]
            rounds.order[Index(kept)] = owner
            kept += work.head[owner] != NONE
        tiers = end_round(rounds, tiers, kept, periods)


@Routine
def _deal_claims(
    number: int,
    batch: Arrays,
    work: Claims,
    tier_of: np.ndarray,
    periods: np.ndarray,
    head_starts: np.ndarray,
    seniority: np.ndarray,
    guaranteed: np.ndarray,
    matches: np.ndarray,
) -> None:
    """Under contracts, the first claims are met, as many as there are outputs."""
    first, stop = batch.offsets[number], batch.offsets[number + 1]
    session, match, output = batch.session[first:stop], matches[first:stop], 0
    list_claims(work, session, batch.sessions, tier_of, periods, head_starts[number], seniority, guaranteed[number])
    for claim in range(batch.outputs, len(match)):
        work.made[work.session[Index(claim)]] -= 1
    for channel in range(len(match)):
        is_served = work.made[session[channel]] > 0
        work.made[session[channel]] -= is_served
        match[channel] = Index(output) if is_served else NONE
        output += is_served
