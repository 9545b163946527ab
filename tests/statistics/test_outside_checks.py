"""Results from the literature on packet switches, as docs/checks.md lists them."""

import math

import pytest
from runs import inline, summary_of

from lexbatch import exact_blocking

MANY = 100_000  # inputs


def test_eight_outputs_of_a_knockout_switch_lose_under_one_in_a_million():
    losses = [exact_blocking(8, "full", load=0.9 / 8, fibers=fibers) for fibers in (2, 4, 16, 1024, MANY)]
    assert losses == sorted(losses)
    assert losses[-2:] == pytest.approx([5.79e-7, 5.81e-7], abs=5e-10)


def test_seven_outputs_of_a_knockout_switch_are_too_few():
    assert exact_blocking(7, "full", load=0.9 / 7, fibers=MANY) == pytest.approx(5.9e-6, abs=5e-8)


@pytest.mark.parametrize(("load", "carried", "within"), [(1, 1 - 1 / math.e, 1e-5), (0.881, 0.586, 5e-4)])
def test_what_a_switch_that_drops_carries(load, carried, within):
    assert load * (1 - exact_blocking(1, "none", load=load, fibers=MANY)) == pytest.approx(carried, abs=within)


@pytest.mark.usefixtures("in_tmp", "no_report")
def test_a_sample_carries_as_much():
    (row,) = summary_of(inline("sweep.conversion=none sweep.fibers=256 sweep.load=0.881 solvers=[wlex] instances=2000"))
    assert row["matched"] / 64 == pytest.approx(0.586, abs=0.005)
