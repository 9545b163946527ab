"""A pool of converters: its graphs, its exact blocking, and sizing it."""

import itertools
import json

import numpy as np
import pytest
from runs import inline, rows_of, summary_of

import lexbatch
from lexbatch.cli.main import main

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")


def test_converters_are_tuned_to_the_lowest_idle_wavelengths():
    graph = lexbatch.request_graph([1, 4, 1, 0], wavelengths=6, conversion="pool", pool=2)
    assert graph.tolil().rows.tolist() == [[1, 2, 3], [2, 3, 4], [1, 2, 3], [0, 2, 3]]
    assert graph.has_sorted_indices


@pytest.mark.parametrize("traffic", ["bernoulli", "bursty"])
def test_every_slot_carries_what_the_formula_says(traffic):
    run = inline(f"sweep.wavelengths=6 sweep.conversion=pool sweep.pool=[0,2,9] sweep.traffic={traffic} instances=25")
    for row in rows_of(run).to_pylist():
        *_, wavelength = lexbatch.replay(run, row["point"], row["instance"], wavelengths=True)
        busy = len(set(wavelength))
        assert row["matched"] == busy + min(len(wavelength) - busy, row["pool"], 6 - busy)
        assert row["conversions"] <= row["pool"]


@pytest.mark.parametrize(("pool", "load"), [(0, 0.7), (1, 0.7), (2, 1.9), (5, 0.1), (1, 3)])
def test_exact_blocking_against_enumeration(pool, load):
    lit = np.array(list(itertools.product((0, 1), repeat=12))).reshape(-1, 3, 4)
    count, busy = lit.sum(axis=(1, 2)), lit.any(axis=1).sum(axis=1)
    chance = (load / 3) ** count * (1 - load / 3) ** (12 - count)
    lost = count - busy - np.minimum(count - busy, np.minimum(pool, 4 - busy))
    assert lexbatch.exact_blocking(4, "pool", load=load, fibers=3, pool=pool) == pytest.approx(
        chance @ lost / (4 * load)
    )


def test_exact_blocking_meets_its_two_limits_far_into_the_tail():
    for pool, conversion in ((0, "none"), (128, "full")):
        expected = lexbatch.exact_blocking(128, conversion, load=0.2)
        assert lexbatch.exact_blocking(128, "pool", load=0.2, pool=pool) == pytest.approx(expected, rel=1e-11, abs=0)


def test_the_summary_has_the_exact_value_within_its_interval():
    (row,) = summary_of(inline("sweep.conversion=pool sweep.load=0.5 solvers=[wlex] instances=5000"))
    assert row["blocking_low"] < row["blocking_exact"] == pytest.approx(0.01734245)
    assert row["blocking_exact"] < row["blocking_high"]


def test_size_finds_the_least_pool_and_the_greatest_load(capsys):
    def size(arguments):
        assert main(["size", "--json", "--target", "1e-6", *arguments.split()]) == 0
        return json.loads(capsys.readouterr().out)

    assert size("--find pool --load 0.5")["pool"] == 21
    assert size("--find pool --load 0.9")["pool"] is None
    for flags, switch in (("--k 9", {"k": 9}), ("--pool 21", {"conversion": "pool", "pool": 21})):
        load = size(f"--find load {flags}")["load"]
        assert (
            lexbatch.exact_blocking(load=load, **switch) <= 1e-6 < lexbatch.exact_blocking(load=load + 1e-4, **switch)
        )
    for wrong in ("--find load --load 1", "--find pool --k 3", "--find k --pool 3", "--find pool --conversion full"):
        assert main(["size", "--target", "1e-6", *wrong.split()]) == 2
