"""The host's share beside a GPU: a worker's time per instance if the device's work took none.

The worker is the real one. In place of a device it has a store of results, which the host made in an earlier pass.
What remains is the comparison of samples and the making of files. Calling CuPy and copying rows are not included.
"""

import time
from dataclasses import replace
from unittest import mock

import numpy as np
from workloads import PAPER, print_table

from lexbatch.backend import NUMPY, Backend
from lexbatch.sweep.gpu import device, memory, routes
from lexbatch.sweep.gpu.samples import sample_segment
from lexbatch.sweep.shard import Job
from lexbatch.sweep.worker import Worker
from lexbatch.workload.model import model_of

MODELS = {
    "64 `circular` K=3": model_of(64, "circular", "bernoulli", k=3, sessions=12, fibers=16),
    "1024 `fanout` K=4": PAPER["1024 `fanout` K=4"],
}
JOB = Job(0, ("lex", "matching", "wlex"), "cupy", frozenset())
LARGE_GPU = Backend("cupy", np, NUMPY.batch_size, memory=18 * 10**9)  # three quarters of 24 GB


class Stored(routes.WholeRoute):
    parts = None

    def make(self, segment, backend):
        if backend is NUMPY:
            return super().make(segment, NUMPY)
        if (key := (segment.model, segment.start, segment.stop)) not in self.parts:
            self.parts[key] = super().make(segment, NUMPY)
        return self.parts[key]


def seconds_each(job, segment, passes):
    """The least over some passes. The first also loads kernels, fills the store and makes the one-off comparisons."""
    worker, times = Worker(job, 1), []
    for _ in range(passes):
        started = time.process_time()
        outcome = worker.run((segment,))
        times.append(time.process_time() - started)
        assert [span.point_sums.instances for span in outcome.spans] == [len(segment)], outcome
    return min(times) / len(segment)


def table_rows():
    for name, model in MODELS.items():
        segment = sample_segment("timed", model, memory.MOST_INSTANCES)
        segment = segment.part(0, memory.instances_that_fit(segment, len(JOB.solvers), LARGE_GPU.memory))
        for rows in (True, False):
            alone = seconds_each(replace(JOB, rows=rows, backend="numpy"), segment.part(0, len(segment) // 4), passes=2)
            with mock.patch.object(Stored, "parts", {}):
                beside = seconds_each(replace(JOB, rows=rows), segment, passes=4)
            yield name, str(rows).lower(), f"{alone * 1e6:.1f}", f"{beside * 1e6:.3f}", f"{alone / beside:,.0f}"


if __name__ == "__main__":
    with (
        mock.patch.multiple(device, open_cupy=lambda: LARGE_GPU, WholeRoute=Stored),
        mock.patch.object(routes, "has_kernels", return_value=True),
    ):
        header = "point", "`rows`", "one core alone", "the host beside a GPU", "ceiling, in cores"
        print_table("The host's share beside a GPU, in µs per instance", header, table_rows())
