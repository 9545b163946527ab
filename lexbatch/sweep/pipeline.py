"""Take a segment through the stages, part by part: on the worker's GPU where that pays, and otherwise on the host."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from lexbatch.backend import NUMPY, Backend
from lexbatch.checker.grading import judge
from lexbatch.graph import Batch
from lexbatch.solvers.builtin.flow import flow_library
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS
from lexbatch.store.files.columns import Measured
from lexbatch.store.sums import PointSums
from lexbatch.sweep.gpu.device import DroppedError, Gpu
from lexbatch.sweep.shard import Job, Segment
from lexbatch.sweep.stages import BatchResult, Stages, WrongResultError
from lexbatch.workload.draw import draw
from lexbatch.workload.model import Model

__all__ = ["WARM_UPS", "Pipeline", "WrongResultError"]

_MEASURED_ELEMENTS = 1 << 23
_MEASURED_ALLOCATIONS = 1 << 19  # enough to repay the fixed cost of measuring, in a few megabytes


def _tiny_batch(complete: bool) -> Batch:
    return replace(draw(Model(2, "full", "uniform"), 0, 0, 1), complete=complete)


def _compile_solvers(job: Job) -> None:
    for solver in (SOLVERS[name] for name in job.solvers if name in SOLVERS):
        if solver.library:
            flow_library(solver.library)
            continue
        for batch in map(_tiny_batch, job.completeness):
            matching = solver.run(Problem(batch))
            if solver.confirm:
                solver.confirm(batch, matching)


def _compile_checker(job: Job) -> None:
    batch = _tiny_batch(complete=False)
    judge(batch, np.stack([batch.session]))


# Each compiles, or loads from the cache, kernels that a job will call. They share none, so they can run side by side.
WARM_UPS = _compile_solvers, _compile_checker


class Pipeline:
    def __init__(self, job: Job, gpu_share: float | None, between_batches: Callable[[], None]) -> None:
        self.job = job
        self.stages = Stages(job, between_batches)
        self._batch_size, self._batches_measured = NUMPY.batch_size, max(1, _MEASURED_ELEMENTS // NUMPY.batch_size)
        # No shard's timings should hold compiling, or Arrow's import of pandas on first use.
        for solver in self.stages.solvers:
            solver.prepare()
        for warm_up in WARM_UPS:
            warm_up(job)
        pa.array([0])
        # Having freed a block this large, glibc keeps the batches' memory instead of faulting it in every time.
        np.empty(30 << 20, np.uint8)
        self._gpu = Gpu(self.stages, gpu_share)

    @property
    def backend(self) -> Backend:
        return self._gpu.backend

    @property
    def backend_note(self) -> str:
        return self._gpu.note

    def run(self, segment: Segment) -> tuple[list[Measured], PointSums]:
        """The segment's rows, unless the job keeps none, and its sums."""
        parts: list[Measured] = []
        total, start = None, segment.start
        while start < segment.stop:
            try:
                measured, tally = self._gpu.begin(segment, start) or self._begin_on_host(segment, start)
            except DroppedError:
                parts, total, start = [], None, segment.start
                continue
            parts += [measured] * self.job.rows
            total = total + tally if total else tally
            start += tally.instances
            del measured  # Without rows it may be on the GPU, where the next batch needs the room.
        assert total is not None
        return parts, total

    def _begin_on_host(self, segment: Segment, start: int) -> BatchResult:
        model = segment.model
        while True:
            per_batch = max(1, self._batch_size // model.size)
            fitting = _MEASURED_ALLOCATIONS // (per_batch * model.sessions * len(self.job.solvers))
            count = min(per_batch * max(1, min(self._batches_measured, fitting)), segment.stop - start)
            try:
                return self.stages.on_host(segment.part(start, start + count), per_batch)
            except MemoryError:
                if count == 1:
                    raise
                self._batch_size, self._batches_measured = min(self._batch_size, count * model.size) // 2, 1
