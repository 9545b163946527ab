"""Metrics against their plain definitions."""

from fractions import Fraction

import numpy as np
import pytest

from lexbatch.metrics import measure
from lexbatch.metrics.judged import Judged
from lexbatch.weights import Weights


def plain(requests, allocations, weights):
    active = [(r, x, w) for r, x, w in zip(requests, allocations, weights or [1] * len(requests), strict=True) if r > 0]
    shares = [Fraction(x) / w for _, x, w in active]
    total = sum(shares)
    return {
        "requests": sum(requests),
        "matched": sum(allocations),
        "served_sessions": sum(x > 0 for x in allocations),
        "min_allocation": min((x for _, x, _ in active), default=None),
        "max_discrepancy": max((r - x for r, x, _ in active), default=None),
        "min_satisfaction": min((Fraction(x, r) for r, x, _ in active), default=None),
        "jain": total**2 / (len(shares) * sum(x * x for x in shares)) if total else None,
        "gini": sum(abs(a - b) for a in shares for b in shares) / (2 * len(shares) * total) if total else None,
    } | ({"min_weighted_allocation": min(shares, default=None)} if weights else {})


@pytest.mark.parametrize(
    ("sessions", "most", "weights", "tolerance"),
    [
        *((sessions, most, None, 0) for sessions, most in [(1, 3), (2, 2), (5, 3), (12, 100), (4, 5_000_000)]),
        (5, 20, "3 1 1 2 7", 0),
        (3, 20, "0.1 0.3 1/7", 1e-15),
        (3, 20, "1.000003 2.000001 1e-9", 1e-12),
    ],
)
def test_against_definitions(sessions, most, weights, tolerance):
    rng, weights = np.random.default_rng(sessions), weights and Weights(map(Fraction, weights.split()))
    requests = rng.integers(0, most, (100, sessions)) * (rng.random((100, sessions)) < 0.7)
    allocations, verdicts = rng.integers(0, requests + 1, (2, *requests.shape)), np.zeros((2, 100))
    judged = Judged(
        np, np.uint32(requests), np.uint32(allocations), verdicts, verdicts, sessions * most, weights=weights
    )
    values = measure(judged)
    for solver, instance in np.ndindex(2, 100):
        expected = plain(requests[instance].tolist(), allocations[solver, instance].tolist(), weights)
        found = [np.broadcast_to(values[name], (2, 100))[solver, instance] for name in expected]
        np.testing.assert_allclose(found, np.array(list(expected.values()), float), rtol=tolerance, atol=tolerance)
