"""The routines for priorities, guarantees and ISPs give the host's results on a device."""

from dataclasses import replace

import numpy as np
import pytest

from lexbatch.backend import NUMPY, open_cupy
from lexbatch.checker.grading import INVALID, LEX, MAXIMUM, VALID, WLEX, judge
from lexbatch.launch import cuda
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS
from lexbatch.sweep.gpu.routes import WholeRoute
from lexbatch.sweep.gpu.samples import sample_policies
from lexbatch.sweep.shard import Job
from lexbatch.sweep.stages import Stages
from lexbatch.workload.draw import draw_slots
from lexbatch.workload.lane import Lane

pytestmark = pytest.mark.gpu

NAMES = "first_fit", "matching", "lex", "wlex"
SAMPLES = list(sample_policies(16, 40))


@pytest.mark.parametrize("segment", SAMPLES, ids=lambda segment: segment.point.id)
def test_a_device_gives_the_hosts_rows(gpu, segment):
    backend, route = open_cupy(), WholeRoute(Stages(Job(0, NAMES, "cupy", frozenset())))
    route.compare(route.make(segment, backend), route.make(segment, NUMPY), backend)


def first_slot(segment, backend):
    slot = next(draw_slots(backend, segment.model, 0, 0, len(segment)))
    if backend is not NUMPY:
        slot = slot._replace(arrivals=cuda.on_device(slot.arrivals, backend))
    return Lane(segment.model, SOLVERS["wlex"], len(segment), backend).offer(slot)


def test_a_device_gives_wrong_results_the_hosts_grades(gpu):
    backend, grades = open_cupy(), set()
    for segment in SAMPLES:
        batch = first_slot(segment, NUMPY)
        blind = batch.between_isps or replace(batch, seniority=None)
        results = [SOLVERS[name].run(Problem(each)) for name in NAMES for each in (blind, batch)]
        matchings = np.stack([np.zeros_like(batch.session), *results])
        found, expected = judge(first_slot(segment, backend), backend.xp.asarray(matchings)), judge(batch, matchings)
        for on_device, on_host in zip(found, expected, strict=True):
            assert backend.to_host(on_device).tolist() == on_host.tolist()
        grades |= set(expected.grade.ravel())
    assert grades == {INVALID, VALID, MAXIMUM, LEX, WLEX}
