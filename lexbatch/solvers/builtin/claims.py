"""The order in which sessions claim outputs, written out: for flow costs and for networks.

A session's j-th claim (from 0) ranks by j / weight, then by the smaller weight, then for W-LEX by the larger
requests, and last by the session's first channel. Granting claims in that order makes the sorted
allocation / weight lexicographically greatest. A head start adds to j and to the requests.
"""

from fractions import Fraction

import numpy as np

from lexbatch.compiled import Index
from lexbatch.weights import Weights


def session_order(session: np.ndarray, by_requests: bool, head_start: np.ndarray | None = None) -> np.ndarray:
    """The sessions that have channels, in the order in which they go round."""
    present, first_channel, requests = np.unique(session, return_index=True, return_counts=True)
    if head_start is not None:
        requests += head_start[present]
    return present[np.lexsort((first_channel, -requests) if by_requests else (first_channel,))]


def claims(session: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each channel a claim, session by session: the session's place in `order`, and the claim's number j."""
    requests = np.bincount(session)[order]
    place = np.repeat(np.arange(len(order)), requests)
    return place, np.arange(len(session)) - (np.cumsum(requests) - requests)[place]


def claim_order(
    session: np.ndarray, by_requests: bool, weights: Weights | None, head_start: np.ndarray | None = None
) -> np.ndarray:
    """A session for each claim, first claim first."""
    order = session_order(session, by_requests, head_start)
    if weights is not None:
        order = np.array(sorted(order.tolist(), key=weights.__getitem__), dtype=order.dtype)
    place, level = claims(session, order)
    if head_start is not None:
        level += head_start[order[place]]
    if weights is not None and len(order):
        level = _levels(level, place, [weights[owner] for owner in order.tolist()])
    return order[place[np.argsort(level, kind="stable")]].astype(Index)


def under_contracts(claimant: np.ndarray, seniority: np.ndarray, guaranteed: np.ndarray) -> np.ndarray:
    """That order with the guaranteed claims first, and then by priority."""
    by_session, number = np.argsort(claimant, kind="stable"), np.empty(len(claimant), np.int64)
    number[by_session] = claims(claimant, np.unique(claimant))[1]
    return claimant[np.lexsort((seniority[claimant], number >= guaranteed[claimant]))]


def _levels(count: np.ndarray, place: np.ndarray, weights: list[Fraction]) -> np.ndarray:
    """Integers that compare exactly as count / weight does.

    Two such ratios that differ do so by at least 1 / (the largest numerator of a weight) ** 2. Scaled by that
    square, their floors differ too.
    """
    scale = max(weight.numerator for weight in weights) ** 2
    factors = [weight.denominator * scale for weight in weights]
    width = np.int64 if max(factors) * (int(count.max()) + 1) < 2**63 else object
    numerators = np.array([weight.numerator for weight in weights], dtype=width)
    return count.astype(width) * np.array(factors, dtype=width)[place] // numerators[place]
