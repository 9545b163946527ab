"""Binomial masses, tails and excesses against exact fractions."""

from itertools import accumulate
from math import comb

import numpy as np
import pytest

from lexbatch.statistics.binomial import Binomials


@pytest.mark.parametrize("trials", [16, 1024])
def test_relative_accuracy_far_into_the_tail(trials):
    masses = [comb(trials, count) * 31 ** (trials - count) for count in range(trials + 1)]
    tails = list(accumulate(masses[::-1]))[::-1]
    excesses = [*list(accumulate(tails[::-1]))[-2::-1], 0]
    table, counts = Binomials(np.array([trials]), np.array([1 / 32])), np.arange(trials + 1)[None]
    for method, numerators in ((table.exactly, masses), (table.at_least, tails), (table.excess, excesses)):
        exact = [numerator / 32**trials for numerator in numerators]
        np.testing.assert_allclose(method(counts)[0], exact, rtol=1e-13, atol=1e-295)


def test_counts_below_the_table_have_no_mass():
    table, counts = Binomials(np.array([10**6]), np.array([0.5])), np.array([[0, 1000]])
    assert table.exactly(counts).tolist() == [[0, 0]]
    assert table.at_least(counts).tolist() == [[1, 1]]
    assert table.excess(counts)[0] == pytest.approx([500_000, 499_000], rel=1e-12)
