"""Metrics against their plain definitions."""

from fractions import Fraction

import numpy as np
import pytest

from lexbatch.backend import NUMPY
from lexbatch.metrics import METRICS, measure


def plain(requests, allocations):
    pairs = [(r, x) for r, x in zip(requests, allocations, strict=True) if r > 0]
    given = [x for _, x in pairs]
    total = sum(given)
    return {
        "requests": sum(requests),
        "matched": total,
        "served_sessions": sum(x > 0 for x in given),
        "min_allocation": min(given, default=None),
        "max_discrepancy": max((r - x for r, x in pairs), default=None),
        "min_satisfaction": min((Fraction(x, r) for r, x in pairs), default=None),
        "jain": Fraction(total**2, len(given) * sum(x * x for x in given)) if total else None,
        "gini": Fraction(sum(abs(a - b) for a in given for b in given), 2 * len(given) * total) if total else None,
    }


@pytest.mark.parametrize(("sessions", "most"), [(1, 3), (2, 2), (5, 3), (12, 100), (4, 5_000_000)])
def test_against_definitions(sessions, most):
    rng = np.random.default_rng(sessions)
    requests = rng.integers(0, most, (200, sessions)) * (rng.random((200, sessions)) < 0.7)
    allocations = rng.integers(0, requests + 1, (2, *requests.shape))
    values = measure(NUMPY, requests.astype(np.uint32), allocations.astype(np.uint32))
    for solver, instance in np.ndindex(2, 200):
        expected = plain(requests[instance].tolist(), allocations[solver, instance].tolist())
        wanted = [np.nan if expected[name] is None else float(expected[name]) for name in METRICS]
        np.testing.assert_array_equal(values[:, solver, instance], wanted)
