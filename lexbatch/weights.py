"""The weights of sessions, as exact fractions, and the tables that are worked out from them."""

import math
import numbers
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np

from lexbatch.errors import InputError

Table = TypeVar("Table")
_LARGEST_EXPONENT = 1000


class Weights(tuple[Fraction, ...]):
    """One weight for each session. It keeps its tables, since making them takes longer than solving an instance."""

    labels: tuple[Any, ...] = ()  # the caller's names for the sessions, if it came from `exact_weights`

    @cached_property
    def _tables(self) -> dict[Any, Any]:
        return {}

    def table(self, make: Callable[..., Table], *arguments: Any) -> Table:
        """`make(self, *arguments)`, which is called only once."""
        if (key := (make, arguments)) not in self._tables:
            self._tables[key] = make(self, *arguments)
        return self._tables[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Weights, (tuple(self),)  # Tables stay behind, because some are on a GPU.


def exact_weights(weights: Any, labels: list[Any] | None = None) -> Weights | None:
    """A caller's weights for `labels`, or all of them. A float counts as the decimal that it prints as."""
    if weights is None:
        return None
    if not isinstance(weights, Mapping):
        raise TypeError(f"weights must map session labels to positive numbers, not be a {type(weights).__name__}.")
    if missing := [label for label in labels or () if label not in weights]:
        raise InputError(f"weights has no entry for session {missing[0]!r}. Give every session a weight.")
    names = tuple(weights if labels is None else labels)
    values = tuple(weights.values() if labels is None else map(weights.get, labels))
    try:
        return _converted(names, values, tuple(map(type, values)))
    except TypeError:  # A value may be unhashable, and this names its session.
        return Weights(map(_exact_weight, values, names))


@lru_cache(maxsize=8)
def _converted(labels: tuple[Any, ...], values: tuple[Any, ...], types: tuple[type, ...]) -> Weights:
    """A loop that passes the same weights to each call gets the same object, with its tables.

    Types are part of the key because equal numbers can print differently, and because True is no weight.
    """
    typed, exact = list(zip(values, types, strict=True)), {}
    for label, pair in zip(labels, typed, strict=True):
        if pair not in exact:
            exact[pair] = _exact_weight(pair[0], label)
    weights = Weights(map(exact.__getitem__, typed))
    weights.labels = labels
    return weights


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


def inverse_weights(weights: Weights) -> np.ndarray | None:
    """Numbers in proportion to 1 / weight, or None if the weights are equal.

    They are whole where small ones will do, which keeps every sum exact. Otherwise the largest is 1.
    """
    if len(distinct := set(weights)) == 1:
        return None
    factor = Fraction(math.lcm(*(weight.numerator for weight in distinct)))
    if factor * max(weight.denominator for weight in distinct) > 2**20:
        factor = min(distinct)
    scale = {weight: max(float(factor / weight), 1e-150) for weight in distinct}  # so that its square is not zero
    return np.array([scale[weight] for weight in weights])
