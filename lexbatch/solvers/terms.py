"""Put head starts and contracts on a batch, in the form that the solvers and the checker take."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lexbatch.compiled import Index
from lexbatch.contracts import Contracts
from lexbatch.errors import InputError
from lexbatch.graph import Batch
from lexbatch.launch.routine import library
from lexbatch.limits import LIMITS
from lexbatch.weights import Weights


def under_terms(batch: Batch, head_start: Any = None, contracts: Contracts | None = None, held: Any = None) -> Batch:
    """Both arrays are instances by sessions. `head_start` is uint32, or int64 if it may be negative.

    `held` has the outputs that each session holds already, which count towards its guarantee.
    """
    if head_start is not None and head_start.dtype != Index:
        head_start = _from_zero(library(batch), head_start, batch.weights)
    return replace(batch, head_start=head_start)


def _from_zero(xp: Any, head_start: Any, weights: Weights | None) -> Any:
    """Head starts that rank all claims alike and are not negative. Each is raised in proportion to its weight."""
    unit = xp.asarray(weights.table(_whole_weights)) if weights else 1
    raised = head_start - xp.minimum((head_start // unit).min(axis=1), 0)[:, None] * unit
    if int(raised.max()) > LIMITS["outputs of head start"]:
        raise InputError(
            "Head starts are too far apart, or too far below zero for the weights. Keep them within "
            f"{LIMITS['outputs of head start']:,} of each other, and add the same multiple of its weight to each."
        )
    return raised.astype(Index)


def _whole_weights(weights: Weights) -> np.ndarray:
    """The least whole numbers in the proportions of the weights, or numbers beyond any limit."""
    scale = math.lcm(*(weight.denominator for weight in weights))
    whole = [int(weight * scale) for weight in weights]
    divisor = math.gcd(*whole)
    return np.array([min(number // divisor, 1 << 31) for number in whole], np.int64)
