"""How long shards are, and shards that are longer than a worker's memory."""

import heapq
import itertools
from collections import Counter

import pyarrow.parquet as pq
import pytest
from runs import inline, result_files, rows_of, summary_of

from lexbatch.store.files.result_file import Span
from lexbatch.store.stored_results import StoredResults
from lexbatch.store.sums import PointSums
from lexbatch.sweep import worker
from lexbatch.sweep.api import prepare
from lexbatch.sweep.config.arguments import parse_arguments
from lexbatch.sweep.driver import drive as driver
from lexbatch.sweep.driver import plan
from lexbatch.sweep.shard import Lost, Outcome
from lexbatch.sweep.stages import Stages

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")


def timed(instances, seconds):
    return PointSums(instances, {}, stage_seconds=Counter(solve=seconds))


def plan_of(settings):
    ((study, destination),) = prepare(parse_arguments(["output=run", *settings.split()]))
    return plan.Plan(driver._manifest(study, destination.location), {}, StoredResults())


def simulate(settings, seconds_each, cpus, gpus=0, gpu_speed=1):
    """The number of shards, and the time that they take as a share of the least possible."""
    planned = plan_of(settings)
    idle, running, names, now = [False] * cpus + [True] * gpus, [], itertools.count(), 0.0
    while planned.has_work or running:
        while planned.has_work and idle:
            shard = planned.next_shard(cpus, gpus, on_gpu := idle.pop())
            each = seconds_each / (gpu_speed if on_gpu else 1)
            spans = [Span(one.point.id, one.start, one.stop, timed(len(one), len(one) * each)) for one in shard]
            outcome = Outcome(spans, on_gpu=on_gpu)
            heapq.heappush(running, (now + sum(map(len, shard)) * each, next(names), shard, outcome))
        now, name, shard, outcome = heapq.heappop(running)
        planned.record(shard, outcome, str(name))
        idle.append(outcome.on_gpu)
    assert planned.stored == planned.wanted
    return next(names), now / (planned.wanted * seconds_each / (cpus + gpus * gpu_speed))


def test_small_runs_keep_the_cores_busy_with_few_files():
    assert simulate("+experiment=smoke", 1e-5, cpus=64)[0] == 1
    for cpus in (2, 8):
        shards, time = simulate("+experiment=paper", 1e-4, cpus)
        assert cpus <= shards <= 30
        assert time < 1.3


@pytest.mark.parametrize("rows", ["rows=false", "output=s3://bucket/run"])
def test_a_thousand_workers_get_long_shards_and_finish_together(rows, monkeypatch):
    monkeypatch.setenv("AWS_REGION", "eu-north-1")
    shards, time = simulate(f"instances=2e10 {rows}", 1e-5, cpus=1000)
    assert 2e10 * 1e-5 / shards > 7  # seconds for each
    assert time < 1.1


def test_long_sequences_run_side_by_side_and_on_every_core():
    shards, time = simulate("sweep.memory=4 sweep.slots=100000 instances=400", 1.0, cpus=4)
    assert shards == 4
    assert time == 1


def test_cores_beside_a_fast_gpu_do_not_hold_up_the_end():
    assert simulate("instances=1e9 rows=false", 1e-5, cpus=7, gpus=1, gpu_speed=100)[1] < 1.03


def test_a_gpus_lost_shard_is_cut_again_for_a_core():
    planned = plan_of("instances=1e9 rows=false")
    (first,) = planned.next_shard(1, 1, for_gpu=True)
    span = Span(first.point.id, first.start, first.stop, timed(len(first), len(first) * 1e-8))
    planned.record((first,), Outcome([span], on_gpu=True), "name")
    (lost,) = planned.next_shard(1, 1, for_gpu=True)
    planned.record_loss((lost,), Lost("", free_retry=True))
    (again,) = planned.next_shard(1)
    assert again.start == lost.start
    assert len(again) < len(lost) / 100


def test_a_long_shard_is_encoded_in_groups_and_keeps_what_came_before_a_failure(monkeypatch):
    settings = "sweep.wavelengths=8 instances=100"
    expected, solved, failures, real = inline(settings, "expected"), Counter(), [], Stages.on_host

    def fail_once(stages, segment, per_batch):
        if segment.start <= 70 < segment.stop and not failures:
            failures.append(segment)
            raise OSError
        solved.update(range(segment.start, segment.stop))
        return real(stages, segment, per_batch)

    monkeypatch.setattr(worker, "MOST_VALUES", 30 * 3 * 44)
    monkeypatch.setattr(Stages, "on_host", fail_once)
    run = inline(settings)
    assert failures
    assert solved == Counter(range(100))
    files = list(map(pq.read_metadata, result_files(run)))
    assert max(file.row_group(group).num_rows for file in files for group in range(file.num_row_groups)) <= 30 * 3
    assert rows_of(run) == rows_of(expected)
    assert [row["blocking"] for row in summary_of(run)] == [row["blocking"] for row in summary_of(expected)]
