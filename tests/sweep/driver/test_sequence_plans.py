"""Plans for sweeps of sequences, on simulated workers for which each slot of a batch has a fixed cost."""

import heapq
import itertools
import math
import random
from collections import Counter
from typing import NamedTuple

import pytest
from runs import inline, manifest_of, rows_of

from lexbatch.backend import NUMPY
from lexbatch.store.files.result_file import Span
from lexbatch.store.stored_results import StoredResults
from lexbatch.store.sums import PointSums
from lexbatch.sweep.api import prepare
from lexbatch.sweep.config.arguments import parse_arguments
from lexbatch.sweep.driver import dispatch, drive
from lexbatch.sweep.driver.plan import Plan
from lexbatch.sweep.shard import Outcome

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

EXPERIMENTS = ["+experiment=memory", "+experiment=lightpaths", "+experiment=buffers"]
SWEEPS = [
    *EXPERIMENTS,
    "+experiment=memory sweep.slots=100000",
    "+experiment=lightpaths sweep.slots=100000",
    "sweep.holding=1e6",
    "sweep.holding=[1,10,1000]",
    "sweep.holding=[1000,10,1]",
    "sweep.memory=[2,4,8] sweep.slots=20000 instances=700",
    "sweep.memory=4 sweep.slots=[10,100000] instances=3000",
    "sweep.delays=2 sweep.wavelengths=[256,4,32] sweep.slots=5000",
    "sweep.slots=1000 sweep.load=range(0.5,1.5,0.02) instances=30",
    "sweep.slots=100 instances=300000 rows=false",
    "sweep.slots=[1,2000] instances=20000",
]
WORKERS = 2, 3, 4, 7, 16, 100, 1000
SECONDS_PER_SLOT = 1e-4


class Simulated(NamedTuple):
    shards: list  # the seconds of each
    busy_workers: int  # the most at one time
    seconds: float  # until the last shard ends
    unsplit: float  # the seconds of one worker that takes each point whole
    slowest_sequence: float  # its seconds in a batch by itself


def simulate(settings, workers, speed=1):
    """Points differ in ways that the plan cannot guess, and `speed` makes all of its guesses wrong."""
    ((study, _),) = prepare(parse_arguments(["output=run", *settings.split()]))
    plan = Plan(drive._manifest(study, "run"), {}, StoredResults())
    draws = random.Random(0)
    per_element = {point.id: 1.5e-8 * len(study.solvers) * draws.uniform(0.8, 1.25) for point in study.points}

    def cost(point, count):
        model = point.model({})
        fixed = math.ceil(count / model.instances_in(NUMPY.batch_size)) * SECONDS_PER_SLOT
        return model.steps * (fixed + count * model.size * per_element[point.id]) / speed

    running, shards, names, now, busy = [], [], itertools.count(), 0.0, 0
    while plan.has_work or running:
        while plan.has_work and len(running) < workers:
            shard = plan.next_shard(workers)
            seconds = [cost(segment.point, len(segment)) for segment in shard]
            sums = (
                PointSums(len(one), {}, stage_seconds=Counter(solve=s)) for one, s in zip(shard, seconds, strict=True)
            )
            spans = [Span(one.point.id, one.start, one.stop, each) for one, each in zip(shard, sums, strict=True)]
            shards.append(sum(seconds))
            heapq.heappush(running, (now + shards[-1], next(names), shard, Outcome(spans)))
        busy = max(busy, len(running))
        now, name, shard, outcome = heapq.heappop(running)
        plan.record(shard, outcome, str(name))
    assert plan.stored == plan.wanted
    unsplit = sum(cost(point, point.instances) for point in study.points)
    return Simulated(shards, busy, now, unsplit, max(cost(point, 1) for point in study.points))


@pytest.mark.parametrize("settings", SWEEPS)
def test_shards_are_even_and_workers_finish_together(settings):
    for workers, speed in zip(WORKERS, itertools.cycle([1, 0.3, 2])):
        run = simulate(settings, workers, speed)
        share = run.unsplit / workers
        # No plan is quicker than one sequence, and with many workers a shard lasts long enough to spare the driver.
        least = run.slowest_sequence + math.sqrt(run.unsplit * 0.005 / speed)
        assert max(run.shards) <= 1.25 * share + 1.5 * least, workers
        assert run.seconds <= 1.25 * share + 3 * least, workers


@pytest.mark.parametrize("workers", WORKERS)
@pytest.mark.parametrize(
    "settings",
    [
        "+experiment=memory instances=2000 sweep.slots=100000",
        "+experiment=lightpaths sweep.slots=100000",
        "sweep.holding=1e6 instances=20000",
        "sweep.delays=2 sweep.wavelengths=[256,4,32] sweep.slots=100000 instances=20000",
    ],
)
def test_all_workers_get_work_if_there_is_enough(settings, workers):
    assert simulate(settings, workers).busy_workers >= 0.95 * workers  # Parts are whole numbers of sequences.


@pytest.mark.parametrize("settings", EXPERIMENTS)
def test_two_workers_halve_the_experiments_and_waste_nothing(settings):
    run = simulate(settings, 2)
    assert run.seconds < 0.55 * run.unsplit
    assert sum(run.shards) < 1.03 * run.unsplit
    assert max(run.shards) < 0.2 * run.unsplit


def test_an_interrupted_run_keeps_some_sequences_and_continues_to_equal_rows(monkeypatch):
    settings = "sweep.wavelengths=16 sweep.holding=3 sweep.load=[0.6,0.8,1,1.2] solvers=[wlex] instances=500"
    store = dispatch.store

    def store_and_stop(*arguments):
        store(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(dispatch, "store", store_and_stop)
    with pytest.raises(KeyboardInterrupt):
        inline(settings)
    monkeypatch.setattr(dispatch, "store", store)
    assert 0 < manifest_of("run")["stored"] <= 1000
    assert rows_of(inline(settings)) == rows_of(inline(settings, "at_once"))
