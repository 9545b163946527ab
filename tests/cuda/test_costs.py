"""What a batch costs on a device, by the mock's counts: waits, launches and memory."""

from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from runs import sums_of

from lexbatch.backend import NUMPY, open_cupy
from lexbatch.parts.traffic.recording import Trace
from lexbatch.sweep import stages
from lexbatch.sweep.gpu import memory, routes
from lexbatch.sweep.gpu.device import Gpu
from lexbatch.sweep.gpu.samples import sample_nodes, sample_policies, sample_segment, sample_segments, sample_sequences
from lexbatch.sweep.shard import Job
from lexbatch.sweep.stages import Stages
from lexbatch.sweep.worker import Worker
from lexbatch.weights import Weights
from lexbatch.workload.model import model_of

JOB = Job(0, ("lex", "matching", "wlex"), "cupy", frozenset())
default_with = partial(
    model_of, wavelengths=64, conversion="circular", traffic="bernoulli", k=3, sessions=12, fibers=16
)
DEFAULT = default_with()
PAPER = [
    model_of(w, rule, "uniform", k=k, sessions=12) for w, k in ((1024, 4), (2048, 6)) for rule in ("fanin", "fanout")
]
# Each has most of its memory in a different term of the estimate.
EXTREMES = {
    "default": (DEFAULT, 300),
    "tiny": (model_of(2, "none", "uniform"), 3000),
    "many fibres": (default_with(fibers=200), 50),
    "overloaded": (default_with(load=8), 50),
    "many classes": (default_with(wavelengths=8, sessions=60), 300),
    "many weights": (default_with(wavelengths=8, sessions=60, weights=Weights(map(Fraction, range(1, 61)))), 300),
    "many bursts": (default_with(wavelengths=8, sessions=600, traffic="bursty", duty=0.5), 50),
    "wide fanin": (default_with(conversion="fanin", k=16), 100),
    "wide fanout": (default_with(conversion="fanout", k=16), 100),
    "large pool": (default_with(conversion="pool", pool=20), 100),
    "large rare": (default_with(wavelengths=1024, load=0.9, k=31, sampling="rare"), 20),
    **{f"{model.switch.outputs} {model.switch.rule_name}": (model, 10) for model in PAPER},
}


def busy_trace(slots, busy):
    """Every slot has 10 requests, but for one that has 2,000."""
    offsets = np.cumsum([0, *np.where(np.arange(slots) == busy, 2000, 10)])
    channel, slot = np.arange(offsets[-1], dtype=np.int32), np.arange(slots)
    trace = Trace(offsets, channel % 16, channel % 3, tuple("abc"), slot, slot * 0, ())
    model = model_of(16, "circular", "trace", k=3, sessions=3, load=offsets[-1] / slots / 16)
    return sample_segment("busy slot", model, slots, trace)


SEGMENTS = [*sample_segments(64, 100), *(sample_segment(name, *case) for name, case in EXTREMES.items())]
SEGMENTS.append(busy_trace(200, 77))


def peak_bytes(mock, route, segment):
    backend = open_cupy()
    before = mock.peak_bytes = backend.xp.get_default_memory_pool().used_bytes()
    route.make(segment, backend)
    return mock.peak_bytes - before


@pytest.mark.parametrize("segment", SEGMENTS, ids=lambda segment: segment.point.id)
@pytest.mark.parametrize(("route", "slack"), [(routes.WholeRoute, 3), (routes.DrawingRoute, 8)])
def test_a_batch_never_needs_more_than_its_estimate_nor_much_less(mock, segment, route, slack):
    route = route(Stages(JOB))
    peak = peak_bytes(mock, route, segment)
    assert route.batch_instances(segment, replace(NUMPY, memory=peak)) < len(segment)
    assert route.batch_instances(segment, replace(NUMPY, memory=slack * peak)) == len(segment)


@pytest.mark.parametrize(
    "segment",
    [*sample_sequences(64, 300), *sample_nodes(64, 300), *sample_policies(64, 300)],
    ids=lambda segment: segment.point.id,
)
def test_the_estimate_allows_for_the_state_of_sequences(mock, segment):
    route = routes.WholeRoute(Stages(replace(JOB, solvers=("first_fit", *JOB.solvers))))
    peak = peak_bytes(mock, route, segment)
    assert route.batch_instances(segment, replace(NUMPY, memory=peak)) < len(segment)
    assert route.batch_instances(segment, replace(NUMPY, memory=4 * peak)) == len(segment)


def test_the_estimate_allows_for_the_wider_keys_of_a_large_fanin_batch(mock):
    segment = sample_segment("large", model_of(2048, "fanin", "uniform", k=2), 1024)
    peak = peak_bytes(mock, routes.DrawingRoute(Stages(JOB)), segment)
    assert memory.instances_that_fit(segment, 0, peak) < len(segment)


@pytest.mark.parametrize("model", PAPER)
def test_24_gb_hold_30000_of_the_papers_instances(mock, model):
    mock.total_bytes += 24 * 10**9 - mock.free_bytes
    segment = sample_segment("paper", model, 10**6)
    assert routes.WholeRoute(Stages(JOB)).batch_instances(segment, open_cupy()) >= 30_000


def batches_of(mock, monkeypatch, segment, free_bytes):
    """The instances of every batch that a worker tries on a device with so much memory, beyond its first trial."""
    open_cupy()  # It empties the pool.
    mock.total_bytes += free_bytes - mock.free_bytes
    worker, sizes, run = Worker(JOB), [], Gpu._run
    monkeypatch.setattr(Gpu, "_run", lambda *given: sizes.append(len(given[2])) or run(*given))
    assert sums_of(worker, segment).backends == {"cupy"}
    return sizes


@pytest.mark.parametrize(("model", "instances"), [(DEFAULT, 4000), (PAPER[0], 300), (PAPER[3], 160)])
def test_full_batches_fit_the_device_one_after_another(mock, monkeypatch, model, instances):
    *full, last = batches_of(mock, monkeypatch, sample_segment("full", model, instances), 16 << 20)
    assert len(full) > 1
    assert len(set(full)) == 1
    assert sum(full) + last == instances


def test_a_busy_slot_shortens_only_its_own_batch(mock, monkeypatch):
    before, busy, after, *_ = sizes = batches_of(mock, monkeypatch, busy_trace(9000, 1000), 16 << 20)
    assert before == 1000
    assert sum(sizes) == 9000  # No batch was tried twice.
    assert after > 10 * busy


def test_running_out_of_memory_in_spite_of_the_estimate_halves_the_batch(mock, monkeypatch):
    monkeypatch.setattr(memory, "bytes_each", lambda *arguments: 1)
    monkeypatch.setattr(Gpu, "_try_out", lambda *arguments: 1.0)
    sizes = batches_of(mock, monkeypatch, sample_segment("scarce", DEFAULT, 2000), 6 << 20)
    assert sizes == [2000, 1000, 500, 500, 500, 500]


def counts_for_a_batch(mock, worker, segment):
    """Of a point's second batch, with its comparison with the host. The first also has the point's trial."""
    sums_of(worker, segment)
    mock.counts.clear()
    assert sums_of(worker, segment).backends == {"cupy"}
    return mock.counts


@pytest.mark.parametrize("rows", [True, False])
def test_a_batch_of_any_model_waits_at_most_ten_times(mock, rows):
    worker = Worker(replace(JOB, solvers=("first_fit", *JOB.solvers), rows=rows))
    waits = {each.point.id: counts_for_a_batch(mock, worker, each)["waits"] for each in sample_segments(16, 40)}
    assert max(waits.values()) <= 10, waits


@pytest.mark.parametrize("rows", [True, False])
def test_the_waits_and_launches_of_the_usual_batches(mock, rows):
    worker, found = Worker(replace(JOB, rows=rows)), []
    for segment in (sample_segment("default", DEFAULT, 50), sample_segment("paper", PAPER[1], 3), busy_trace(50, -1)):
        counts = counts_for_a_batch(mock, worker, segment)
        found.append(counts["waits"])
        assert counts["launches"] <= 240, (segment.point.id, counts)
    assert found == [6, 7, 6]


def test_the_sums_cross_as_one_array(mock, monkeypatch):
    copies, sum_instances = [], stages.sum_instances

    def counted(*arguments):
        mock.counts.clear()
        sums = sum_instances(*arguments)
        copies.append(mock.counts["copies to the host"])
        return sums

    monkeypatch.setattr(stages, "sum_instances", counted)
    routes.WholeRoute(Stages(JOB)).make(busy_trace(50, -1), open_cupy())
    assert copies == [1]


@pytest.mark.parametrize(("state", "waits"), [({"memory": 3}, 2), ({"delays": 2}, 3)])
def test_sixteen_further_slots_are_read_once(mock, state, waits):
    route, found = routes.WholeRoute(Stages(replace(JOB, solvers=("wlex",)))), []
    for slots in (32, 48):
        segment, backend = sample_segment("slots", default_with(wavelengths=9, slots=slots, **state), 35), open_cupy()
        mock.counts.clear()
        route.make(segment, backend)
        found.append(mock.counts["waits"])
    assert found[1] - found[0] == 16 * waits + 2
