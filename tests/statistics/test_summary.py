"""The summary: its intervals against closed forms and SciPy, and stopping at a precision."""

import itertools

import numpy as np
import pytest
from runs import inline, rows_of, summary_of
from scipy import stats

from lexbatch.kernels.matching import maximum_matching
from lexbatch.statistics import intervals
from lexbatch.sweep import plan
from lexbatch.workload.draw import draw
from lexbatch.workload.model import Model

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")


def exact_blocking(conversion, load, wavelengths=16, fibers=8):
    """The expected overflow of one wavelength, or of all together, summed term by term."""
    pooled = wavelengths if conversion == "full" else 1
    offered = np.arange(pooled * fibers + 1)
    overflow = np.maximum(offered - pooled, 0) @ stats.binom.pmf(offered, pooled * fibers, load / fibers)
    return overflow / (pooled * load)


def coverage(model, trials, instances, exact):
    batch = draw(model, 0, 0, trials * instances)
    blocked_before = np.concatenate([[0], np.cumsum(maximum_matching(batch).view(np.int32) < 0)])
    r, b = (np.diff(ends).reshape(trials, -1).astype(int) for ends in (batch.offsets, blocked_before[batch.offsets]))
    sums = np.sum([r, r * r, b, b * b, b * r, 0 * b, 0 * b, 0 * b], axis=-1).astype(object)
    _, low, high = intervals.blocking(np.full(trials, instances), sums)
    return np.mean((low <= exact) & (exact <= high))


def test_simulated_blocking_matches_both_closed_forms():
    run = inline(
        "sweep.wavelengths=16 sweep.fibers=8 sweep.conversion=[none,full] sweep.load=[0.6,1.1] instances=40000"
    )
    for row in summary_of(run):
        exact = exact_blocking(row["conversion"], row["load"])
        assert abs(row["blocking"] - exact) < row["blocking_high"] - row["blocking_low"] < 0.2 * exact


@pytest.mark.parametrize(
    ("conversion", "load", "instances", "at_most"),
    [("none", 1.0, 200, 0.975), ("none", 0.5, 10, 0.995), ("full", 1.1, 200, 0.975), ("full", 0.5, 200, 1.0)],
    ids=["common", "few instances", "clustered", "mostly never seen"],
)
def test_blocking_intervals_cover_the_closed_forms(conversion, load, instances, at_most):
    model = Model(16, conversion, "bernoulli", load=load, fibers=8)
    assert 0.935 <= coverage(model, 1500, instances, exact_blocking(conversion, load)) <= at_most


def test_the_interval_is_nearly_the_normal_one_when_blocking_is_common():
    (row,) = summary_of(inline("sweep.load=5 solvers=[matching] instances=20"))
    assert row["blocking_high"] - row["blocking"] < 1.5 * (row["blocking"] - row["blocking_low"])


def test_the_interval_covers_bursts_that_are_seldom_seen():
    """Small losses are seen in most samples, and the large ones, when big sessions are on together, in few."""
    model = Model(64, "full", "bursty", sessions=12, load=0.05, skew=1.0, fibers=4, duty=0.02)
    on, shares, offered = np.array(list(itertools.product([0, 1], repeat=12))), 1 / np.arange(1, 13), np.arange(257)
    chances = stats.binom.pmf(offered, 256, 0.05 / 0.02 / 4 * (on @ shares / shares.sum())[:, None])
    overflow = np.where(on, 0.02, 0.98).prod(axis=1) @ chances @ np.maximum(offered - 64, 0)
    assert coverage(model, 200, 1000, overflow / (64 * 0.05)) >= 0.935


def test_the_upper_end_is_above_zero_when_nothing_was_blocked():
    (row,) = summary_of(inline("sweep.conversion=full sweep.load=0.2 solvers=[wlex] instances=1000"))
    assert row["blocking"] == row["blocking_low"] == 0
    assert 1 / 1000 < row["blocking_high"] < 4 / 1000


def test_the_summary_is_what_the_rows_give(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_VALUES", 20_000)  # many files
    run = inline("sweep.traffic=bursty sweep.sessions=4 solvers=[wlex,first_fit,matching] instances=900")
    rows = rows_of(run).to_pandas()
    baseline = rows[rows.solver == "matching"].set_index("instance")
    assert baseline.jain.isna().any()
    for row in summary_of(run):
        own = rows[rows.solver == row["solver"]].set_index("instance")
        assert row["instances"] == 900
        assert row["blocking"] == pytest.approx(1 - own.matched.sum() / own.requests.sum())
        assert row["blocking_diff"] == pytest.approx((baseline.matched - own.matched).sum() / own.requests.sum())
        samples = {name: own[name] for name in ("matched", "min_allocation", "jain", "gini", "max_discrepancy")}
        samples |= {f"{name}_diff": values - baseline[name] for name, values in samples.items()}
        for name, values in samples.items():
            half = stats.t.ppf(0.975, values.count() - 1) * values.sem()
            expected = [values.mean() - half, values.mean(), values.mean() + half]
            assert [row[name + end] for end in ("_low", "", "_high")] == pytest.approx(expected), name
        wilson = stats.binomtest(int(own.is_lex.sum()), 900).proportion_ci(method="wilson")
        assert (row["is_lex_low"], row["is_lex_high"]) == pytest.approx(wilson)


def test_without_matching_there_are_no_differences():
    (row,) = summary_of(inline("solvers=[wlex] instances=5"))
    assert row["blocking_diff"] is row["jain_diff"] is None


def test_precision_stops_each_point_wherever_the_shards_are_cut(monkeypatch):
    settings = "sweep.load=[0.3,0.8,1.2] solvers=[matching] precision=0.02"
    rare, moderate, common = summary_of(inline(f"{settings} instances=6000"))
    assert (rare["instances"], rare["hit_cap"]) == (6000, True)
    assert common["instances"] < moderate["instances"] < 6000
    for row in (moderate, common):
        assert 0.016 < (row["blocking_high"] - row["blocking_low"]) / 2 / row["blocking"] <= 0.02
        assert (row["hit_cap"], row["complete"]) == (False, True)
    monkeypatch.setattr(plan, "_MOST_VALUES", 7_000)
    assert rows_of(inline(f"{settings} instances=6000", "small shards")) == rows_of("run")


def test_raising_the_cap_and_the_precision_ends_where_an_undisturbed_run_does():
    settings = "sweep.load=[0.8,1.2] solvers=[matching] precision=0.02"
    inline(f"{settings} instances=333 precision=0.1")
    assert rows_of(inline(f"{settings} instances=6000")) == rows_of(inline(f"{settings} instances=6000", "other"))
