"""A worker's GPU: when it is used, and the comparisons with the host that its results must pass.

1. When it is opened, it compiles the job's kernels and must agree with the host on built-in samples.
2. Before it works on a point, it must agree on that point's first instances.
3. The host does its first large batch again, all of it, and a sample of every later one.
"""

import logging
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from lexbatch.backend import NUMPY, Backend, NoDeviceError, look_for_cupy, open_cupy
from lexbatch.errors import InputError, first_line
from lexbatch.parts.policies.own import OwnPolicy
from lexbatch.parts.traffic.own import OwnTraffic
from lexbatch.solvers.schedulers.calling import PartError
from lexbatch.sweep.cores import usable_cores
from lexbatch.sweep.gpu import routes
from lexbatch.sweep.gpu.memory import MOST_INSTANCES
from lexbatch.sweep.gpu.routes import DisagreementError, DrawingRoute, Route, WholeRoute, compare_checkers
from lexbatch.sweep.gpu.samples import sample_segment
from lexbatch.sweep.precompile import Precompiler
from lexbatch.sweep.shard import Job, Segment
from lexbatch.sweep.stages import BatchResult, Stages, WrongResultError
from lexbatch.workload.model import model_of

log = logging.getLogger(__name__)

# A run that is shorter than this on the cores does not repay loading CuPy, numba-cuda and their kernels.
_WORTH_SECONDS = 10.0
_COMPILING_SECONDS = 60.0  # what the first start on a machine takes besides
# One slow thread holds up its whole launch, and a GPU that drives a display ends launches that take seconds.
_MOST_FOR_A_THREAD = 1 << 15  # elements
_SAMPLE_INSTANCES = 37  # more than a block of threads, and the last block not full
_CHECKED_SHARE, _LEAST_CHECKED = 1 / 1000, 32


class DroppedError(Exception):
    """The GPU has failed and is no longer used. What it did for the current shard should be done again."""


class _DeviceError(Exception):
    """The message says what the GPU did."""


@dataclass
class _PointHistory:
    """What the GPU has learnt about one point."""

    too_few: int = 0  # Batches of up to this many instances are left to the host.
    most: int = MOST_INSTANCES  # in a batch; it falls only if memory runs out in spite of the estimate
    host_seconds: float | None = None  # per instance; None until the GPU has agreed on this point
    was_slower: bool = False


def failure(error: Exception) -> str:
    """What went wrong on the GPU, worded as a clause of a message."""
    if isinstance(error, DisagreementError):
        return f"it differs from the host in {error}"
    if isinstance(error, WrongResultError):
        return "a result on it failed the checker"
    if isinstance(error, PartError):
        return first_line(error).rstrip(".")
    return f"it raised {type(error).__name__}: {first_line(error)}"


@contextmanager
def _on_device(segment: Segment) -> Iterator[None]:
    """Whatever goes wrong inside is the GPU's doing, since even wrong values can raise before they are compared."""
    try:
        yield
    except MemoryError:  # CuPy's OutOfMemoryError is one.
        raise
    except Exception as error:
        raise _DeviceError(f"on {segment}, {failure(error)}") from error


def _is_users_doing(error: _DeviceError, segment: Segment, has_agreed: bool) -> bool:
    """Whether a user's policy or metric failed on the GPU, or is the likely cause of a first disagreement."""
    has_own = segment.model.metrics or any(isinstance(policy, OwnPolicy) for policy in segment.model.policies)
    differs = isinstance(error.__cause__, DisagreementError) and not has_agreed
    return isinstance(error.__cause__, PartError) or bool(has_own and differs)


def _timed(route: Route, segment: Segment, backend: Backend) -> tuple[Any, float]:
    started = time.perf_counter()
    return route.make(segment, backend), time.perf_counter() - started


def _open_for(job: Job) -> None:
    Gpu(Stages(job), share=1)


class Gpu:
    """`backend` is NumPy while there is no GPU to use, and `note` tells the user why."""

    def __init__(self, stages: Stages, share: float | None) -> None:
        """`share` is 0 for no GPU, more for one that Ray gave this worker, and None to take one if that will pay."""
        self.backend, self.note = NUMPY, "numpy, as asked"
        self._stages, self._optional = stages, stages.job.backend == "auto"
        self._histories: dict[str, _PointHistory] = {}
        self._started, self._is_pending = time.monotonic(), False
        self._precompiler: Precompiler | None = None
        self._on_host = [
            name for name, solver in zip(stages.job.solvers, stages.solvers, strict=True) if not solver.on_device
        ]
        self._has_kernels = self._has_been_slower = self._checked_in_full = False
        self._done = self._handed_on = 0  # instances: in all, and in the shards before this one
        try:
            if stages.job.backend != "numpy":
                self._start(share)
        except NoDeviceError as error:
            self._do_without(error)

    def _start(self, share: float | None) -> None:
        if share == 0:
            raise NoDeviceError("the worker has no GPU")
        if share is None and self._optional:
            look_for_cupy()
            self._is_pending = True
            self._open_if_it_pays()
        else:
            self._open()

    def _open_if_it_pays(self) -> None:
        """The run may be longer than it looked, so this is asked again before every batch."""
        seconds = max(self._stages.job.core_seconds / usable_cores(), time.monotonic() - self._started)
        if seconds < _WORTH_SECONDS:
            self.note = "numpy, because a short run does not repay starting a GPU"
        elif not self._must_compile or (self._precompiler and self._precompiler.has_ended):
            self._open()
        elif seconds < _WORTH_SECONDS + _COMPILING_SECONDS:
            self.note = "numpy, because this run does not repay compiling for a GPU, which `lexbatch doctor` does once"
        elif not self._precompiler:
            self._precompiler = Precompiler(partial(_open_for, self._stages.job))
            self.note = "numpy, while the GPU's kernels compile"

    @cached_property
    def _must_compile(self) -> bool:
        return not self._on_host and routes.has_kernels() and routes.must_compile_kernels()

    def close(self) -> None:
        """Leave the GPU and its memory to whoever uses it next."""
        if self._precompiler:
            self._precompiler.close()
        self.backend.release_memory()

    def _do_without(self, error: NoDeviceError) -> None:
        if not self._optional:
            raise InputError(f"backend=cupy cannot be used: {error}. Use backend=auto or backend=numpy.") from None
        self.note = f"numpy, because {error}"

    def _open(self) -> None:
        self._is_pending = False
        self.backend = open_cupy()
        self._has_kernels = not self._on_host and routes.has_kernels()
        self.note = "cupy, on a GPU that agrees with the host"
        if not self._has_kernels:
            reason = f"{self._on_host[0]} runs on the host" if self._on_host else "numba-cuda is not installed"
            self.note += f"; it only draws, because {reason}"
        else:
            log.info("Starting the GPU. The first time, that includes compiling its kernels, which later runs load.")
        try:
            for complete in sorted(self._stages.job.completeness):
                model = model_of(8, "full" if complete else "circular", "uniform", k=3, sessions=4, load=1.25, skew=1.0)
                segment = sample_segment("sample", model, _SAMPLE_INSTANCES)
                self._try_out(self._route(segment), segment)
                if self._has_kernels:
                    with _on_device(segment):
                        compare_checkers(segment, self.backend)
        except MemoryError as error:
            self._drop(failure(error))
        except _DeviceError as error:
            self._drop(str(error))

    def _drop(self, cause: str) -> None:
        self.backend.release_memory()
        advice = " `lexbatch doctor` tests the GPU further"
        if self._handed_on:
            advice = (
                f" The {self._handed_on:,} instances that it did before passed every check, but only a sample of them "
                f"was compared with the host: to be certain, run into a new folder with backend=numpy.{advice}"
            )
        if not self._optional:
            raise WrongResultError(f"The GPU cannot be used: {cause}.{advice}, and backend=auto does without it.")
        self.backend, self.note = NUMPY, f"numpy, because the GPU was dropped: {cause}.{advice}"

    def _route(self, segment: Segment) -> Route:
        # A trace's model knows only its average slot.
        busiest = segment.trace.busiest * segment.model.switch.degree if segment.trace else 0
        whole = self._has_kernels and max(segment.model.size, busiest) <= _MOST_FOR_A_THREAD
        return WholeRoute(self._stages) if whole else DrawingRoute(self._stages)

    def begin_shard(self) -> None:
        self._handed_on = self._done

    def run_batch(self, segment: Segment) -> BatchResult | None:
        """The result of the segment's first instances, or None if the host should do them."""
        if self._is_pending:
            try:
                self._open_if_it_pays()
            except NoDeviceError as error:
                self._do_without(error)
        if self.backend is NUMPY:
            return None
        if isinstance(segment.model.traffic, OwnTraffic):
            self.note = "cupy, except on points with your own traffic, which runs on the host"
            return None
        route, trial = self._route(segment), segment.model.instances_in(NUMPY.batch_size)
        if segment.model.is_sequence and isinstance(route, DrawingRoute):
            return None
        fitting = route.batch_instances(segment, self.backend)
        if segment.point.id not in self._histories:
            # A GPU that has been slower once is not tried on so few instances that the comparison would do them all.
            too_few = trial if fitting == len(segment) else min(trial, fitting - 1)
            self._histories[segment.point.id] = _PointHistory(too_few if self._has_been_slower else 0)
        history = self._histories[segment.point.id]
        while (count := min(history.most, fitting)) > history.too_few:
            try:
                return self._run(route, segment.part(segment.start, segment.start + count), history, trial)
            except _DeviceError as error:
                if _is_users_doing(error, segment, has_agreed=history.host_seconds is not None):
                    self.note = f"cupy, except where your array code does not run on it: {error}"
                    history.most = 0
                    return None
                self._drop(str(error))
                raise DroppedError from None
            except MemoryError:
                if count == 1 and not self._optional:
                    raise
                history.most = count // 2
            self.backend.release_memory()  # Only outside the handler have the failed batch's arrays been let go.
        return None

    def _run(self, route: Route, segment: Segment, history: _PointHistory, trial: int) -> BatchResult:
        if history.host_seconds is None:
            history.host_seconds = self._try_out(
                route, segment.part(segment.start, min(segment.stop, segment.start + trial))
            )
        with _on_device(segment):
            made, seconds = _timed(route, segment, self.backend)
        in_full = len(segment) > trial and not self._checked_in_full
        count = len(segment) if in_full else min(len(segment), max(int(len(segment) * _CHECKED_SHARE), _LEAST_CHECKED))
        first = random.Random(segment.start).randint(segment.start, segment.stop - count)
        expected = route.make(segment.part(first, first + count), NUMPY)
        with _on_device(segment):
            route.compare(made, expected, self.backend)
        self._checked_in_full |= in_full
        part = route.finish(made, segment, self.backend, seconds)
        if self._optional:
            self._keep_faster(history, len(segment), is_slower=seconds > history.host_seconds * len(segment))
        self._done += len(segment)
        return part

    def _try_out(self, route: Route, segment: Segment) -> float:
        """Compare on every instance, and return the host's time for one. Both sides compile here what they need."""
        route.make(segment, NUMPY)
        expected, seconds = _timed(route, segment, NUMPY)
        with _on_device(segment):
            route.compare(route.make(segment, self.backend), expected, self.backend)
        return seconds / len(segment)

    def _keep_faster(self, history: _PointHistory, count: int, is_slower: bool) -> None:
        """One slow batch may have waited for CuPy's compiler. After two, only a much larger one is tried again."""
        if is_slower and history.was_slower:
            history.too_few = 4 * count
            self.note = "cupy, except on points where numpy is faster"
        history.was_slower = is_slower
        self._has_been_slower |= is_slower
