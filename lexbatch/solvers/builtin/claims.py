"""The order in which sessions claim outputs, written out: for flow costs and for networks.

A session's j-th claim (from 0) ranks by j / weight, then by the smaller weight, then for W-LEX by the larger
requests, and last by the session's first channel. Granting claims in that order makes the sorted
allocation / weight lexicographically greatest.
"""

import numbers
from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from lexbatch.compiled import Index
from lexbatch.errors import InputError

Weights = Sequence[Fraction]
_LARGEST_EXPONENT = 1000


def exact_weights(weights: Any, labels: np.ndarray) -> Weights | None:
    """One fraction for each label. A float counts as the decimal that it prints as, so 0.1 : 0.3 is 1 : 3."""
    if weights is None:
        return None
    if not isinstance(weights, Mapping):
        raise TypeError(f"weights must map session labels to positive numbers, not be a {type(weights).__name__}.")
    names = labels.tolist()
    given = tuple(map(weights.get, names))
    try:
        return _fractions(given, tuple(map(type, given)))
    except (TypeError, ValueError):
        pass  # The slow way names the session at fault.
    for label in names:
        if label not in weights:
            raise InputError(f"weights has no entry for session {label!r}. Give every session a weight.")
    return tuple(map(_exact_weight, given, names))


@lru_cache(maxsize=8)
def _fractions(given: tuple[Any, ...], types: tuple[type, ...]) -> Weights:
    """The same weights give the same tuple, by which the kernels find their tables again.

    Types are part of the key because equal numbers can print differently, and True is no weight.
    """
    typed = list(zip(given, types, strict=True))
    exact = {pair: _exact_weight(pair[0], None) for pair in set(typed)}
    return tuple(map(exact.__getitem__, typed))


def _exact_weight(weight: Any, label: Any) -> Fraction:
    if isinstance(weight, bool) or not isinstance(weight, numbers.Real | Decimal):
        raise TypeError(f"The weight of session {label!r} must be a number, not {weight!r}.")
    if isinstance(weight, numbers.Rational):
        exact = Fraction(int(weight.numerator), int(weight.denominator))
    else:
        decimal = Decimal(str(weight))
        usable = decimal.is_finite() and abs(decimal.adjusted()) <= _LARGEST_EXPONENT
        exact = Fraction(decimal if usable else 0)
    if exact <= 0:
        raise InputError(f"The weight of session {label!r} must be positive and finite, not {weight}.")
    return exact


def session_order(session: np.ndarray, by_requests: bool) -> np.ndarray:
    """The sessions that have channels, in the order in which they go round."""
    present, first_channel, requests = np.unique(session, return_index=True, return_counts=True)
    return present[np.lexsort((first_channel, -requests * by_requests))]


def claims(session: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each channel a claim, session by session: the session's place in `order`, and the claim's number j."""
    requests = np.bincount(session)[order]
    place = np.repeat(np.arange(len(order)), requests)
    return place, np.arange(len(session)) - (np.cumsum(requests) - requests)[place]


def claim_order(session: np.ndarray, by_requests: bool, weights: Weights | None) -> np.ndarray:
    """A session for each claim, first claim first."""
    order = session_order(session, by_requests)
    if weights is not None:
        order = np.array(sorted(order.tolist(), key=weights.__getitem__), dtype=order.dtype)
    place, level = claims(session, order)
    if weights is not None and len(order):
        level = _levels(level, place, [weights[owner] for owner in order.tolist()])
    return order[place[np.argsort(level, kind="stable")]].astype(Index)


def _levels(count: np.ndarray, place: np.ndarray, weights: Weights) -> np.ndarray:
    """Integers that compare exactly as count / weight does.

    Two such ratios that differ do so by at least 1 / (the largest numerator of a weight) ** 2. Scaled by that
    square, their floors differ too.
    """
    scale = max(weight.numerator for weight in weights) ** 2
    factors = [weight.denominator * scale for weight in weights]
    width = np.int64 if max(factors) * len(count) < 2**63 else object
    numerators = np.array([weight.numerator for weight in weights], dtype=width)
    return count.astype(width) * np.array(factors, dtype=width)[place] // numerators[place]
