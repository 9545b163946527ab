"""The two routes that instances can take through a GPU, and how each is compared with the host."""

import time
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, Protocol

import numpy as np

from lexbatch.backend import NUMPY, Backend
from lexbatch.checker import grading
from lexbatch.checker.grading import judge
from lexbatch.draws.streams import Streams
from lexbatch.graph import Batch, Rows
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS
from lexbatch.store.files.columns import Measured
from lexbatch.sweep.gpu.memory import instances_that_fit
from lexbatch.sweep.shard import Segment
from lexbatch.sweep.stages import BatchResult, Stages
from lexbatch.workload.draw import Slot, draw, draw_on, draw_slots

# Arrays on the host, by name, that must not depend on the backend.
NamedArrays = dict[str, np.ndarray]


class DisagreementError(Exception):
    """The GPU's results are not the host's."""


class Route(Protocol):
    def batch_instances(self, segment: Segment, backend: Backend) -> int:
        """How many of the segment's first instances make a full batch."""

    def make(self, segment: Segment, backend: Backend) -> Any:
        """All that a GPU does on this route. With NumPy as the backend, the host does the same work."""

    def compare(self, made: Any, expected: Any, backend: Backend) -> None:
        """Raise DisagreementError unless the host's result, which may be for fewer instances, is also the GPU's."""

    def finish(self, made: Any, segment: Segment, backend: Backend, seconds: float) -> BatchResult:
        """Do the rest on the host. `seconds` is how long `make` took."""


def has_kernels() -> bool:
    return find_spec("numba_cuda") is not None


def must_compile_kernels() -> bool:
    """Whether no earlier start has filled the cache. The checker tells, because every start compiles it last."""
    try:
        from lexbatch.launch import cuda

        return not cuda.is_cached(grading._judge)
    except Exception:  # Opening the GPU will say what is wrong. If there is just no cache, it compiles every time.
        return True


def for_kernels(batch: Batch, backend: Backend) -> Batch:
    from lexbatch.launch import cuda  # Importing numba-cuda takes a second, and it may not be installed.

    return cuda.on_device(batch, backend)


class WholeRoute:
    """Every stage is on the device. Only sums come back, and rows if the job keeps them."""

    def __init__(self, stages: Stages) -> None:
        self._stages = stages

    def batch_instances(self, segment: Segment, backend: Backend) -> int:
        return instances_that_fit(segment, len(self._stages.solvers), backend.memory)

    def make(self, segment: Segment, backend: Backend) -> BatchResult:
        if backend is NUMPY:
            return self._stages.on_host(segment, segment.model.instances_in(NUMPY.batch_size))
        part = self._stages.run(segment, [self._drawn(segment, backend)], backend)
        if not self._stages.job.rows:
            return part
        started, rows = time.perf_counter(), _rows_on_host(part.measured, slice(None), backend)
        part.sums.stage_seconds["measure"] += time.perf_counter() - started  # type: ignore[assignment]
        return BatchResult(rows, part.sums)

    def _drawn(self, segment: Segment, backend: Backend) -> Iterator[Slot]:
        for slot in draw_slots(
            backend, segment.model, self._stages.job.seed, segment.start, segment.stop, segment.trace
        ):
            yield slot._replace(arrivals=for_kernels(slot.arrivals, backend))

    def compare(self, made: BatchResult, expected: BatchResult, backend: Backend) -> None:
        first, count = expected.measured.start - made.measured.start, len(expected.measured)
        found = _rows_on_host(made.measured, slice(first, first + count), NUMPY if self._stages.job.rows else backend)
        _require_equal(_row_arrays(found), _row_arrays(expected.measured))
        if count == len(made.measured):
            _require_equal(_sum_arrays(made), _sum_arrays(expected), are_sums=True)

    def finish(self, made: BatchResult, segment: Segment, backend: Backend, seconds: float) -> BatchResult:
        return made


class DrawingRoute:
    """Instances of a single slot are drawn on the device, and all else is done on the host."""

    def __init__(self, stages: Stages) -> None:
        self._stages = stages

    def batch_instances(self, segment: Segment, backend: Backend) -> int:
        """The host has to hold the batch too, and attends to Ctrl-C only between batches."""
        return instances_that_fit(segment, 0, backend.memory, most_elements=1 << 22)

    def make(self, segment: Segment, backend: Backend) -> Batch:
        return draw(segment.model, self._stages.job.seed, segment.start, segment.stop, backend, segment.trace)

    def compare(self, made: Batch, expected: Batch, backend: Backend) -> None:
        first = expected.first_instance - made.first_instance
        _require_equal(_graph_arrays(made, first, len(expected)), _graph_arrays(expected, 0, len(expected)))

    def finish(self, made: Batch, segment: Segment, backend: Backend, seconds: float) -> BatchResult:
        measured, sums = self._stages.run(
            segment, [[Slot(Streams(NUMPY, made.seed, segment.start, segment.stop), made)]]
        )
        sums.stage_seconds["draw"] += seconds  # type: ignore[assignment]
        return BatchResult(measured, replace(sums, backends=frozenset([backend.name])))


def compare_checkers(segment: Segment, backend: Backend) -> None:
    """Sound solvers would never show that the device's checker passes everything, so give it results of every grade."""
    drawing = segment.model, 0, segment.start, segment.stop, segment.trace
    batch = draw_on(NUMPY, *drawing)
    problem, invalid = Problem(batch), np.zeros_like(batch.session)
    matchings = np.stack([invalid, *(SOLVERS[name].run(problem) for name in ("first_fit", "matching", "lex", "wlex"))])
    found = judge(for_kernels(draw_on(backend, *drawing), backend), backend.xp.asarray(matchings))
    _require_equal(backend.all_to_host(found._asdict()), judge(batch, matchings)._asdict())


def _rows_on_host(measured: Measured, instances: slice, backend: Backend) -> Measured:
    arrays = {name: values[:, instances] for name, values in measured.values.items()}
    arrays["session_requests"] = measured.requests[instances]
    arrays["session_allocations"] = measured.allocations[:, instances]
    values = backend.all_to_host(arrays)
    requests, allocations = values.pop("session_requests"), values.pop("session_allocations")
    return replace(measured, values=values, requests=requests, allocations=allocations)


def _row_arrays(measured: Measured) -> NamedArrays:
    return {"session_requests": measured.requests, "session_allocations": measured.allocations, **measured.values}


def _sum_arrays(part: BatchResult) -> NamedArrays:
    groups = {group: getattr(part.sums, group) for group in ("sums", "batch_means_sums", "histograms")}
    return {f"the {group} of {name}": sums for group, named in groups.items() for name, sums in named.items()}


def _graph_arrays(batch: Batch, first: int, count: int) -> NamedArrays:
    offsets = batch.offsets[first : first + count + 1]
    channels = slice(offsets[0], offsets[-1])
    rows = Rows(batch.rows.start[channels], batch.rows.stop[channels], batch.rows.reach)
    arrays = {"requests": np.diff(offsets), "sessions": batch.session[channels]}
    if batch.likelihood is not None:
        arrays["likelihood"] = batch.likelihood[first : first + count]
    if batch.wavelength is not None:  # The rows are those of one table, wherever the batch begins.
        return arrays | {"wavelengths": batch.wavelength[channels], "edges": np.concatenate(rows)}
    graph = rows.to_sparse(batch.outputs)
    return arrays | {"degrees": graph.indptr, "edges": graph.indices}


def _require_equal(found: NamedArrays, expected: NamedArrays, are_sums: bool = False) -> None:
    for name in expected | found:
        one, other = found.get(name), expected.get(name)
        if one is None or other is None or one.shape != other.shape:
            raise DisagreementError(name)
        if not np.array_equal(one, other, equal_nan=True) and not (are_sums and _same_sums(one, other)):
            raise DisagreementError(name)


def _same_sums(one: np.ndarray, other: np.ndarray) -> bool:
    """Floats are added in no fixed order. Terms may cancel, so the largest sum in the array sets a margin too."""
    return np.allclose(one, other, rtol=1e-9, atol=1e-12 * np.abs(other).max())
