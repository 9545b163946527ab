"""What runs in a worker process of Ray's."""

import os
import pickle
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import ray

from lexbatch.errors import InputError, RunError

if TYPE_CHECKING:
    from lexbatch.sweep.shard import Job
    from lexbatch.sweep.worker import Worker

_PROGRESS_SECONDS = 2.0
# Ray keeps a process from task to task, and the process keeps the worker of its latest run.
_workers: "dict[str, Worker | Exception]" = {}


def version_independent_tasks(
    folder: str, is_local: bool
) -> tuple[Callable[[], str], Callable[..., Iterator[Any]], type]:
    """Ray pickles nested functions by value, so these run even on a node with another lexbatch, or with none.

    `folder` is the driver's current folder, where users keep their schedulers and the files that those read.
    """

    def find_build() -> str:
        try:
            from lexbatch.version import __version__, source_digest

            return f"version {__version__} (source {source_digest()})"
        except Exception as error:
            return f"no version that loads ({error})"

    def work(build: str, *arguments: Any) -> Iterator[Any]:
        if folder not in sys.path:
            sys.path.append(folder)
        if is_local:
            os.chdir(folder)
        yield ray.get_runtime_context().get_node_id(), find_build()
        if find_build() == build:
            from lexbatch.sweep.executors.ray.task import serve

            yield from serve(*arguments)

    class GpuWorker:
        def work(self, *arguments: Any) -> Iterator[Any]:
            yield from work(*arguments)

    return find_build, work, GpuWorker


def serve(setup: list[Any], shard: bytes | None, has_gpu: bool) -> Iterator[bytes | float | None]:
    from lexbatch.sweep.shard import Outcome

    if (run := setup[0].hex()) not in _workers:
        _workers.clear()
        _workers[run] = _start(has_gpu, *ray.get(setup[0]))
    yield None
    worker = _workers[run]
    segments = pickle.loads(shard) if shard else ()
    if isinstance(worker, Exception):
        yield pickle.dumps(Outcome(fatal=worker))
    elif has_gpu or all(segment.model.steps == 1 for segment in segments):
        yield pickle.dumps(worker.run(segments))
    else:  # A shard of sequences may take hours, so another thread runs it while this one says how far it is.
        with ThreadPoolExecutor(1) as thread:
            outcome = thread.submit(worker.run, segments)
            while wait([outcome], _PROGRESS_SECONDS).not_done:
                yield worker.under_way
        yield pickle.dumps(outcome.result())


def _start(has_gpu: bool, setup: bytes, schedulers: bytes) -> "Worker | Exception":
    """The worker, or the error that must stop the run."""
    from lexbatch.solvers.schedulers.shipping import unship
    from lexbatch.sweep.warm_up import keep_freed_memory
    from lexbatch.sweep.worker import Worker

    keep_freed_memory()
    job, environment = pickle.loads(setup)
    for name, value in environment.items():
        os.environ.pop(name, None)
        os.environ.update({} if value is None else {name: value})
    try:
        job = replace(job, functions={shipped.name: unship(shipped) for shipped in pickle.loads(schedulers)})
        _warm_up(job)
        return Worker(job, int(has_gpu))
    except (InputError, RunError) as error:
        return error


def _warm_up(job: "Job") -> None:
    """Numba's cache takes no lock. Of a node's workers, one compiles each part, and the others wait and load it."""
    import fcntl

    from lexbatch.sweep.warm_up import WARM_UPS

    taken = []
    for index, part in enumerate(WARM_UPS):
        name = f"{ray.get_runtime_context().get_temp_dir()}/lexbatch-{index}.lock"
        with suppress(OSError), open(name, "a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                taken.append(name)
            else:
                part(job)
    for name in taken:
        with open(name) as file:
            fcntl.flock(file, fcntl.LOCK_SH)
