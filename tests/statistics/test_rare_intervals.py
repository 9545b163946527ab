"""Rare sweeps: their accuracy, and how often their intervals cover the exact value."""

from dataclasses import replace

import numpy as np
import pytest
from runs import inline, rows_of, summary_of, sums_of
from scipy import stats

import lexbatch
from lexbatch.statistics import intervals
from lexbatch.statistics.ratios import blocking_of, rare_losses, ratio_of
from lexbatch.statistics.stopping import _checkpoint_from, is_precise
from lexbatch.store.folder import Folder
from lexbatch.store.manifest import Manifest
from lexbatch.sweep.shard import Job, Segment
from lexbatch.sweep.worker import Worker

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

RARE = "sweep.sampling=rare solvers=[wlex]"
RUNS = 200
# Of 200 intervals that each cover 95% of the time, fewer than 180 do so about once in a thousand.
LEAST_COVERAGE = 0.9


def two_classes(large, small):
    return f"sweep.classes={{large:{{sessions:1,load:{large}}},small:{{sessions:1,load:{small}}}}}"


def sampler(settings):
    """A function that sums so many instances of a run. Runs are far-apart ranges of one point's instances."""
    (point,) = Manifest.read(Folder(inline(f"{RARE} {settings} instances=1"))).points
    job = Job(0, ("wlex",), "numpy", frozenset(), rows=False)
    worker, whole = Worker(job), Segment(point, point.model({}), 0, 1)
    return lambda run, start, stop: sums_of(worker, replace(whole, start=run * 10**9 + start, stop=run * 10**9 + stop))


def coverage(estimate, exact):
    low, high = (end.reshape(-1, np.size(exact)) for end in (estimate.low, estimate.high))
    return np.mean((low <= exact) & (exact <= high), axis=0)


def by_class(sums_by_point):
    return intervals.blocking(
        ratio_of("class_blocking", sums_by_point, [0]), np.repeat(rare_losses(sums_by_point, [0]), 2)
    )


def two_sessions(outputs, large, small):
    """Under full conversion, each of two sessions gets min(R1, max(W / 2, W - R2))."""
    first, second = np.ogrid[: 5 * outputs, : 5 * outputs]
    chance = stats.binom.pmf(first + second, 16 * outputs, (large + small) / 16)
    chance *= stats.binom.pmf(first, first + second, large / (large + small))
    return [
        (chance * np.maximum(asked - np.maximum(outputs // 2, outputs - other), 0)).sum() / (load * outputs)
        for asked, other, load in ((first, second, large), (second, first, small))
    ]


def test_10000_instances_give_five_percent_from_1e_4_to_1e_15():
    cases = "[{k:7,load:0.53},{k:11,load:0.4},{k:17,load:0.3},{conversion:interval,k:18,load:0.2}]"
    rows = summary_of(inline(f"{RARE} sweep.cases={cases} instances=10000 rows=false"))
    exact = [row["blocking_exact"] for row in rows]
    assert max(exact) > 1e-4 > 1e-15 > min(exact)
    for row in rows:
        assert 0.95 * row["blocking_exact"] < row["blocking_low"] < row["blocking_high"] < 1.05 * row["blocking_exact"]
        assert row["jain"] is row["matched"] is None


def test_intervals_cover_the_exact_blocking():
    sample = sampler("sweep.wavelengths=16 sweep.k=5 sweep.load=0.5 sweep.sessions=2")
    estimate = blocking_of([sample(run, 0, 200) for run in range(RUNS)], [0])
    assert LEAST_COVERAGE <= coverage(estimate, lexbatch.exact_blocking(16, "circular", 5, 0.5)) < 0.99


def test_intervals_cover_each_class_also_when_a_precision_stops_the_run():
    sample = sampler(f"sweep.wavelengths=16 sweep.conversion=full {two_classes(0.1875, 0.0625)}")
    sums_by_point, exact = [sample(run, 0, 200) for run in range(RUNS)], two_sessions(16, 0.1875, 0.0625)
    assert (coverage(by_class(sums_by_point), exact) >= LEAST_COVERAGE).all()
    for run in range(RUNS):
        while not is_precise(sums_by_point[run], 0.076):
            sums_by_point[run] += sample(
                run, sums_by_point[run].instances, _checkpoint_from(sums_by_point[run].instances + 1)
            )
    assert len({point_sums.instances for point_sums in sums_by_point}) > 1
    assert (
        LEAST_COVERAGE
        <= coverage(blocking_of(sums_by_point, [0]), lexbatch.exact_blocking(16, "full", load=0.25))
        < 0.99
    )
    assert (coverage(by_class(sums_by_point), exact) >= LEAST_COVERAGE).all()


def test_a_class_that_was_never_blocked_gets_an_upper_limit():
    run = inline(f"{RARE} sweep.conversion=full {two_classes(0.45, 0.05)} instances=500")
    small = lexbatch.load_summary(run, by_class=True).to_pylist()[1]
    assert small["blocking"] == small["blocking_low"] == 0
    assert two_sessions(64, 0.45, 0.05)[1] < small["blocking_high"] < lexbatch.exact_blocking(64, "full", load=0.5)


def test_rare_rows_replay_continue_and_give_the_summary():
    settings = f"{RARE} sweep.k=9 sweep.load=0.5"
    inline(f"{settings} instances=30")
    run = inline(f"{settings} instances=200")
    rows = rows_of(run)
    assert rows == rows_of(inline(f"{settings} instances=200", "at_once"))
    lost = rows["likelihood"].to_numpy() * (rows["requests"].to_numpy() - rows["matched"].to_numpy())
    assert summary_of(run)[0]["blocking"] == pytest.approx(lost.mean() / 32, rel=1e-9, abs=0)
    row = rows.to_pylist()[117]
    graph, sessions = lexbatch.replay(run, row["point"], 117)[:2]
    assert np.bincount(sessions, minlength=12).tolist() == row["session_requests"]
    assert graph.shape[0] > row["matched"]
