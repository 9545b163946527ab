"""The summary: its intervals against closed forms and SciPy, and stopping at a precision."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from runs import inline, limit_shards, rows_of, summary_of, sums_of
from scipy import stats

import lexbatch
from lexbatch.kernels.matching import maximum_matching
from lexbatch.report import formatting
from lexbatch.statistics import intervals
from lexbatch.statistics.summary import summarise, summarise_classes
from lexbatch.store.stored_results import StoredPoint, StoredResults
from lexbatch.sweep.api import prepare
from lexbatch.sweep.config.arguments import parse_arguments
from lexbatch.sweep.driver import drive as driver
from lexbatch.sweep.shard import Job, Segment
from lexbatch.sweep.worker import Worker
from lexbatch.workload.draw import draw
from lexbatch.workload.model import model_of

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
    return covered(intervals.blocking(ratio(b, r)), exact)


def ratio(x, r):
    """The sums of trials, from config shaped trials by instances."""
    sums = np.sum([r, x, r * r, x * x, x * r, abs(x)], axis=-1, dtype=float)
    return intervals.Ratio(np.full(len(x), x.shape[1]), *sums, np.zeros(len(x)))


def covered(estimate, exact):
    return np.mean((estimate.low <= exact) & (exact <= estimate.high))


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
    model = model_of(16, conversion, "bernoulli", load=load, fibers=8)
    assert 0.935 <= coverage(model, 1500, instances, exact_blocking(conversion, load)) <= at_most


def test_the_interval_is_nearly_the_normal_one_when_blocking_is_common():
    (row,) = summary_of(inline("sweep.load=5 solvers=[matching] instances=20"))
    assert row["blocking_high"] - row["blocking"] < 1.5 * (row["blocking"] - row["blocking_low"])


def test_the_interval_covers_bursts_that_are_seldom_seen():
    """Small losses are seen in most samples, and the large ones, when big sessions are on together, in few."""
    model = model_of(64, "full", "bursty", sessions=12, load=0.05, skew=1.0, fibers=4, duty=0.02)
    on, shares, offered = np.array(list(itertools.product([0, 1], repeat=12))), 1 / np.arange(1, 13), np.arange(257)
    chances = stats.binom.pmf(offered, 256, 0.05 / 0.02 / 4 * (on @ shares / shares.sum())[:, None])
    overflow = np.where(on, 0.02, 0.98).prod(axis=1) @ chances @ np.maximum(offered - 64, 0)
    assert coverage(model, 200, 1000, overflow / (64 * 0.05)) >= 0.935


def test_the_upper_end_is_above_zero_when_nothing_was_blocked():
    (row,) = summary_of(inline("sweep.conversion=full sweep.load=0.2 solvers=[wlex] instances=1000"))
    assert row["blocking"] == row["blocking_low"] == 0
    assert 1 / 1000 < row["blocking_high"] < 4 / 1000


def test_the_summary_is_what_the_rows_give(monkeypatch):
    limit_shards(monkeypatch, 20_000)  # many files
    run = inline("sweep.traffic=bursty sweep.sessions=4 solvers=[wlex,first_fit,matching] instances=900")
    rows = rows_of(run).to_pandas()
    baseline = rows[rows.solver == "matching"].set_index("instance")
    assert baseline.jain.isna().any()
    for row in summary_of(run):
        solved = rows[rows.solver == row["solver"]].set_index("instance")
        assert row["instances"] == 900
        assert row["blocking"] == pytest.approx(1 - solved.matched.sum() / solved.requests.sum())
        assert row["blocking_diff"] == pytest.approx((baseline.matched - solved.matched).sum() / solved.requests.sum())
        samples = {name: solved[name] for name in ("matched", "min_allocation", "jain", "gini", "max_discrepancy")}
        samples |= {f"{name}_diff": values - baseline[name] for name, values in samples.items()}
        for name, values in (samples | {"conversions": solved.conversions}).items():
            half = stats.t.ppf(0.975, values.count() - 1) * values.sem()
            low, value, high = (row[name + end] for end in ("_low", "", "_high"))
            assert value == pytest.approx(values.mean()), name
            if low == 0 or high == 1:  # The interval is cut at the end of the quantity's range.
                continue
            assert value - low == pytest.approx(high - value), name
            # What seldom varies gets more than Student's width, and nothing gets less.
            is_steady = values.value_counts(normalize=True).max() < 0.5
            assert high - value == pytest.approx(half) if is_steady else high - value >= half * (1 - 1e-9), name
        wilson = stats.binomtest(int(solved.is_lex.sum()), 900).proportion_ci(method="wilson")
        assert (row["is_lex_low"], row["is_lex_high"]) == pytest.approx(wilson)


def test_without_matching_there_are_no_differences():
    (row,) = summary_of(inline("solvers=[wlex] instances=5"))
    assert row["blocking_diff"] is row["jain_diff"] is None


def test_precision_stops_each_point_wherever_the_shards_are_cut(monkeypatch):
    settings = "sweep.load=[0.3,0.8,1.2] solvers=[matching] precision=0.02"
    rare, moderate, common = summary_of(inline(f"{settings} instances=6000"))
    assert rare["instances"] == 6000
    assert rare["hit_cap"]
    assert common["instances"] < moderate["instances"] < 6000
    for row in (moderate, common):
        assert 0.016 < (row["blocking_high"] - row["blocking_low"]) / 2 / row["blocking"] <= 0.02
        assert row["hit_cap"] is False
        assert row["complete"]
    limit_shards(monkeypatch, 7_000)
    assert rows_of(inline(f"{settings} instances=6000", "small shards")) == rows_of("run")


def test_raising_the_cap_and_the_precision_ends_where_an_undisturbed_run_does():
    settings = "sweep.load=[0.8,1.2] solvers=[matching] precision=0.02"
    inline(f"{settings} instances=333 precision=0.1")
    assert rows_of(inline(f"{settings} instances=6000")) == rows_of(inline(f"{settings} instances=6000", "other"))


def test_intervals_on_differences_that_are_seldom_seen_cover_the_truth():
    """Each trial is 1,000 instances of one long run, whose own mean is the truth."""
    run = inline("sweep.wavelengths=16 sweep.k=7 sweep.load=0.25 solvers=[matching,first_fit] instances=200000")
    rows = rows_of(run).to_pandas()
    fit, blind = (rows[rows.solver == name].set_index("instance") for name in ("first_fit", "matching"))
    asked = blind.requests.to_numpy().reshape(200, -1)
    for x, r in (
        (blind.matched - fit.matched, asked),
        ((fit.min_allocation - blind.min_allocation).fillna(0), 1 * (asked > 0)),
    ):
        sums = ratio(x.to_numpy().reshape(200, -1), r)
        assert 0.2 < np.mean(sums.xx == 0) < 0.9
        assert covered(intervals.symmetric(sums, sums.instances, 1), x.sum() / r.sum()) >= 0.95


@pytest.mark.parametrize("size", [1, 12])
@pytest.mark.parametrize("due", [3, 8, 30, 150])
def test_a_count_of_events_is_covered_however_few_and_large_they_are(due, size):
    x = size * (np.random.default_rng(due).random((1500, 1000)) < due / 1000)
    sums = ratio(x, np.ones_like(x))
    assert 0.93 <= covered(intervals.symmetric(sums, sums.instances, 1), size * due / 1000) <= (0.97 if due > 99 else 1)


def test_only_what_is_certain_by_theorem_has_no_width():
    settings = "sweep.wavelengths=16 sweep.k=7 sweep.load=0.05 solvers=[matching,first_fit,wlex] instances=200"
    certain = {
        row["solver"]: {
            name
            for name, value in row.items()
            if value is not None and row.get(f"{name}_low") == value == row[f"{name}_high"]
        }
        for row in summary_of(inline(settings))
    }
    assert certain["first_fit"] == set()
    assert certain["wlex"] == {"blocking_diff", "matched_diff", "misplaced"}
    assert all(name.endswith("_diff") for name in certain["matching"])


def test_intervals_on_an_on_off_trace_cover_the_truth():
    """Spells last 25 slots on average. While on, one session asks three times for one wavelength, and loses two."""
    rng, traces = np.random.default_rng(0), [f"{number}.csv" for number in range(60)]
    for name in traces:
        on = (rng.integers(2) + np.cumsum(rng.random(2000) < 1 / 25)) % 2
        lines = [f"{slot},a,0,{3 * is_on}\n{slot},b,1,1\n" for slot, is_on in enumerate(on)]
        Path(name).write_text("slot,session,wavelength,count\n" + "".join(lines))
    run = inline(f"sweep.traffic=trace sweep.trace=[{','.join(traces)}] sweep.wavelengths=2 sweep.k=1 solvers=[wlex]")
    of_a = [row for row in lexbatch.load_summary(run, by_class=True).to_pylist() if row["class"] == "a"]
    for rows, name, truth in (
        (summary_of(run), "blocking", 0.4),
        (summary_of(run), "matched", 1.5),
        (of_a, "allocation", 0.5),
    ):
        assert sum(row[f"{name}_low"] <= truth <= row[f"{name}_high"] for row in rows) >= 52, name
        widths = [row[f"{name}_high"] - row[f"{name}_low"] for row in rows]
        assert np.mean(widths) < 1.5 * 2 * 1.96 * np.std([row[name] for row in rows])


def test_a_traces_intervals_do_not_depend_on_its_shards(monkeypatch):
    settings = "+experiment=trace sweep.k=3 solvers=[matching,wlex]"
    combined = inline(settings, "combined")
    limit_shards(monkeypatch, 2000)
    inline(f"{settings} instances=7")
    for by_class in (False, True):
        ours, theirs = (lexbatch.load_summary(run, by_class).to_pandas() for run in (inline(settings), combined))
        np.testing.assert_allclose(*(table.filter(regex="_(low|high)$").astype(float) for table in (ours, theirs)))


def test_converters_are_enough_for_all_but_a_thousandth_of_the_slots():
    run = inline("sweep.wavelengths=16 sweep.conversion=[circular,fanout] solvers=[wlex] instances=8000")
    circular, fanout = summary_of(run)
    needed = np.sort(rows_of(run)["conversions"].drop_null())
    assert circular["converters"] == np.quantile(needed, 0.999, method="inverted_cdf")
    low, high = stats.binom.ppf([0.025, 0.975], 8000, 0.999).astype(int)
    assert circular["converters_low"] == needed[low - 1]
    assert circular["converters_high"] == needed[high]
    assert fanout["converters"] is fanout["conversions"] is None
    assert summary_of(inline("instances=999", "short"))[0]["converters"] is None


def test_exact_blocking_is_given_just_where_it_holds():
    settings = "sweep.wavelengths=16 sweep.fibers=8 sweep.conversion=[full,fanout] sweep.traffic=[bernoulli,uniform]"
    exact = [row["blocking_exact"] for row in summary_of(inline(f"{settings} solvers=[wlex,first_fit] instances=1"))]
    assert exact == [pytest.approx(exact_blocking("full", 1.0)), *[None] * 7]


def test_a_point_that_sees_too_few_losses_is_told_what_would_help(caplog):
    inline("sweep.load=1 instances=200", "enough")
    assert "Too few" not in caplog.text
    inline("sweep.load=0.3 sweep.k=9 instances=200")
    assert "sweep.sampling=auto" in caplog.text


@pytest.mark.parametrize(
    ("settings", "name", "by_class"),
    [
        ("sweep.classes={b:{load:0.0001},a:{load:1.5}} solvers=[matching]", "blocking", True),
        ("sweep.classes={b:{load:0.0001},a:{load:1.5}} solvers=[wlex]", "jain", False),
        ("sweep.classes={b:{load:0.0001},a:{load:1.5}} solvers=[wlex]", "min_allocation", False),
        ("sweep.classes={b:{load:0.0001},a:{load:1.5}} solvers=[wlex,matching]", "min_satisfaction_diff", False),
        (
            "sweep.k=7 sweep.classes={a:{load:0.15,sessions:3,weight:0.01},b:{load:0.1,sessions:3,weight:0.02}} "
            "solvers=[first_fit,matching]",
            "min_weighted_allocation_diff",
            False,
        ),
    ],
)
def test_intervals_cover_under_tiny_classes_and_tiny_weights(settings, name, by_class):
    """Each trial is 1,000 instances of one long run, whose own value is the truth."""
    ((study, _),) = prepare(parse_arguments(["sweep.wavelengths=16", *settings.split()]))
    (point,), manifest = study.points, driver._manifest(study, "run")
    worker = Worker(Job(0, tuple(sorted(study.solvers)), "numpy", frozenset([False]), rows=False), 0)
    sums_by_point = [
        sums_of(worker, Segment(point, point.model({}), start, start + 1000)) for start in range(0, 50_000, 1000)
    ]
    points = [replace(point, id=str(number)) for number in range(51)]
    held = {
        point.id: StoredPoint(point_sums, [(0, 1)])
        for point, point_sums in zip(points, [*sums_by_point, sum(sums_by_point[1:], sums_by_point[0])], strict=True)
    }
    table = (summarise_classes if by_class else summarise)(replace(manifest, points=points), StoredResults(held))
    *trials, combined = table.to_pylist()[:: len(table) // 51]
    seen = [row for row in trials if row[name] is not None]
    assert np.mean([row[f"{name}_low"] <= combined[name] <= row[f"{name}_high"] for row in seen]) >= 0.9
    assert len({row[name] for row in seen}) > 1


def test_a_quantile_lies_between_the_order_statistics_that_cover_it():
    ranks = np.arange(1, 10_001)
    value, low, high = intervals.quantile(ranks, np.ones((len(ranks), 1), int), 0.999)
    below = stats.binom(len(ranks), 0.999)
    assert low[0] == below.ppf(0.025)
    assert value[0] == 9990
    assert high[0] == below.ppf(0.975) + 1


def test_only_all_or_none_is_shown_as_100_or_0_percent():
    shown = [formatting.proportion({"x": value}, "x") for value in (None, 0, 1e-4, 0.5, 0.9999, 1)]
    assert shown == ["-", "0%", "<0.1%", "50.0%", ">99.9%", "100%"]
