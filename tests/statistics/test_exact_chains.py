"""Exact blocking with holding and delay lines, and simulated sequences against it."""

import json
from fractions import Fraction
from math import comb, factorial

import numpy as np
import pytest
from runs import inline, rows_of, summary_of, sums_of

from lexbatch import InputError, exact_blocking
from lexbatch.cli.main import main
from lexbatch.statistics import intervals
from lexbatch.sweep.gpu.samples import sample_segment
from lexbatch.sweep.shard import Job
from lexbatch.sweep.worker import Worker
from lexbatch.workload.model import model_of

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")


def binomial(trials, chance):
    return [comb(trials, count) * chance**count * (1 - chance) ** (trials - count) for count in range(trials + 1)]


def in_fractions(outputs, fibers, load, holding, delays):
    """The chain as its definition reads, solved by elimination in exact arithmetic."""
    cells, rate = outputs * (delays + 1), load / holding
    arrivals, states = binomial(outputs * fibers, rate / fibers), range(cells + 1)
    equations = [[-Fraction(before == after) for before in states] + [0] for after in states]
    for before in states:
        for count, chance in enumerate(arrivals):
            busy = min(before + count, cells)
            left = {max(busy - outputs, 0): 1} if delays else dict(enumerate(binomial(busy, 1 - Fraction(1, holding))))
            for after, staying in left.items():
                equations[after][before] += chance * staying
    equations[0] = [Fraction(1)] * (cells + 2)
    for pivot in states:
        equations[pivot] = row = [value / equations[pivot][pivot] for value in equations[pivot]]
        for other in set(states) - {pivot}:
            equations[other] = [a - equations[other][pivot] * b for a, b in zip(equations[other], row, strict=True)]
    lost = (
        equations[q][-1] * chance * max(q + count - cells, 0) for q in states for count, chance in enumerate(arrivals)
    )
    return float(sum(lost) / (outputs * rate))


@pytest.mark.parametrize(
    ("outputs", "fibers", "load", "holding", "delays"),
    [
        (3, 3, "1/16", 1, 6),
        (2, 2, "2", 1, 3),
        (2, 5, "3/2", 1, 4),
        (12, 2, "1/1024", 4, 0),
        (3, 2, "4", 2, 0),
    ],
)
def test_the_chains_agree_with_exact_arithmetic(outputs, fibers, load, holding, delays):
    found = exact_blocking(outputs, "full", load=float(Fraction(load)), fibers=fibers, holding=holding, delays=delays)
    assert found == pytest.approx(in_fractions(outputs, fibers, Fraction(load), holding, delays), rel=1e-11, abs=0)


def test_long_holding_tends_to_erlangs_formula():
    terms = [8.108**count / factorial(count) for count in range(16)]
    found = exact_blocking(15, "full", load=8.108 / 15, holding=10**6)
    assert found == pytest.approx(terms[-1] / sum(terms), rel=1e-5)


@pytest.mark.parametrize(
    ("flags", "delays"),
    [
        ("--wavelengths 4 --load 0.8 --target 1e-10 --conversion none", 47),  # Danielsen and others, 1997
        ("--wavelengths 4 --load 0.8 --target 1e-10", 12),
        ("--load 1.2 --target 0.1", None),
    ],
)
def test_size_finds_the_fewest_delay_lines(capsys, flags, delays):
    assert main(["size", "--find", "delays", "--json", *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["delays"] == delays


def test_size_finds_the_greatest_load_of_lightpaths(capsys):
    assert (
        main(["size", "--find", "load", "--wavelengths", "15", "--holding", "1e6", "--target", "0.01", "--json"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["load"] == 0.5405  # 8.108 in all


@pytest.mark.parametrize(
    "arguments", [{"delays": 1}, {"holding": 2}, {"conversion": "full", "holding": 2, "delays": 1}]
)
def test_other_switches_have_no_exact_blocking(arguments):
    with pytest.raises(InputError, match="holding"):
        exact_blocking(**arguments)


@pytest.mark.parametrize(
    ("settings", "blocking", "delay"),
    [
        ("sweep.wavelengths=16 sweep.conversion=full sweep.load=0.8 sweep.holding=10", 0.06761050, None),
        ("sweep.wavelengths=4 sweep.conversion=none sweep.load=0.8 sweep.holding=10", 0.4311823, None),
        ("sweep.wavelengths=8 sweep.conversion=full sweep.load=0.9 sweep.delays=2", 1.619785e-03, 0.380620),
        ("sweep.wavelengths=4 sweep.k=1 sweep.load=0.8 sweep.delays=4", 2.437546e-02, 1.269300),
    ],
)
def test_sequences_agree_with_the_chains(settings, blocking, delay):
    fair, first_fit = summary_of(inline(f"{settings} solvers=[wlex,first_fit] instances=1500 rows=false"))
    assert fair["blocking_exact"] == pytest.approx(blocking, rel=1e-6)
    assert first_fit["blocking_exact"] is None
    for row in (fair, first_fit):
        for name, value in {"blocking": blocking, "delay": delay}.items():
            assert row[name] == (value and pytest.approx(value, abs=row[f"{name}_high"] - row[f"{name}_low"]))


@pytest.mark.parametrize(("load", "delay"), [(0.9, 0.380620), (0.8, None)])
@pytest.mark.slow
def test_intervals_cover_the_exact_values_and_are_not_far_too_wide(load, delay):
    """At the lower load, many of the samples see no loss at all."""
    settings = f"sweep.wavelengths=8 sweep.conversion=full sweep.load={load} sweep.delays=2 sweep.slots=60"
    rows = rows_of(inline(f"{settings} solvers=[matching] instances=12000"))
    asked, served, delays = (rows[name].to_numpy().reshape(300, -1) for name in ("requests", "matched", "delay"))

    def ratio(x, r):
        terms = r**0, r, x, r * r, x * x, x * r, x, 0 * x
        return intervals.Ratio(*(term.sum(axis=1, dtype=float) for term in terms), spell=3 / 60)

    _, low, high = intervals.blocking(ratio(asked - served, asked))
    exact = exact_blocking(8, "full", load=load, delays=2)
    assert ((low <= exact) & (exact <= high)).mean() >= 0.93
    if delay:
        assert np.median(high) < 3.5 * exact
        waits = ratio(delays * served, served)
        _, low, high = intervals.symmetric(waits, waits.instances, 1)
        assert 0.91 <= ((low <= delay) & (delay <= high)).mean() <= 0.99


@pytest.mark.parametrize("state", [{"holding": 10.0}, {"delays": 6}])
@pytest.mark.slow
def test_drift_is_found_where_the_warm_up_is_too_short_and_seldom_elsewhere(state):
    worker = Worker(Job(0, ("wlex",), "numpy", frozenset([False]), rows=False))

    def alarms(warmup, runs):
        model = model_of(4, "circular", "bernoulli", k=2, sessions=2, fibers=8, slots=20, warmup=warmup, **state)
        whole = sample_segment("drift", model, runs * 1000)
        drifts = (sums_of(worker, whole.part(run * 1000, run * 1000 + 1000)).sums["drift"] for run in range(runs))
        return sum(intervals.has_drifted(drift, drift[0].size) for drift in drifts)

    assert alarms(0, 5) == 5
    assert alarms(150, 12) <= 1


def test_a_short_warm_up_gets_a_note_and_a_bias_to_match(caplog):
    settings = "sweep.wavelengths=8 sweep.conversion=full sweep.holding=20 solvers=[wlex] rows=false"
    (row,) = summary_of(inline(settings, "usual"))
    assert "warm" not in caplog.text
    assert row["blocking_low"] < row["blocking_exact"] < row["blocking_high"]
    (row,) = summary_of(inline(f"{settings} sweep.warmup=5", "short"))
    assert "Raise sweep.warmup" in caplog.text
    assert row["blocking_high"] < row["blocking_exact"]


def test_a_memory_that_is_still_filling_gets_the_note_although_total_blocking_is_steady(caplog):
    inline(
        "+experiment=memory sweep.memory=64 sweep.warmup=0 sweep.slots=40 solvers=[wlex] baseline=wlex instances=1000"
    )
    assert "Raise sweep.warmup" in caplog.text
