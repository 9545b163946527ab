"""A worker for every core of every Ray node, kept for the whole run and replaced when it dies."""

import logging
import math
import os
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from lexbatch.errors import InputError, RunError
from lexbatch.sweep.pipeline import WARM_UPS
from lexbatch.sweep.shard import Job, Lost, Outcome, Shard
from lexbatch.sweep.worker import Worker

log = logging.getLogger(__name__)

# Each process on a GPU costs hundreds of MiB for its context. Beyond this many, `auto` gives cores NumPy.
WORKERS_PER_GPU = 8
_POLL_SECONDS = 0.2
_NODE_POLL_SECONDS = 1.0
_START_ATTEMPTS = 3


def gpu_shares(cores: int, gpus: int, backend: str) -> list[float]:
    """For each worker that a node gets, its share of a GPU."""
    if backend == "numpy" or gpus == 0 or cores == 0:
        return [] if backend == "cupy" else [0.0] * cores
    sharing = cores if backend == "cupy" else min(cores, gpus * WORKERS_PER_GPU)
    # Ray counts in ten-thousandths, and no share may span two GPUs.
    share = (10_000 // math.ceil(sharing / gpus)) / 10_000
    return [share] * sharing + [0.0] * (cores - sharing)


def _build_finder() -> Any:
    """A nested function travels by value, so it runs on a node whatever lexbatch that has, if any."""

    def find_build() -> str:
        try:
            from lexbatch import __version__
            from lexbatch.version import source_digest

            return f"version {__version__} (source {source_digest()})"
        except Exception as error:
            return f"no version that loads ({error})"

    return find_build


@ray.remote
class RemoteWorker:
    def warm_up(self, function: Callable[[Job], None], job: Job) -> None:
        function(job)

    def start(
        self, job: Job, gpu_share: float, warm_ups: list[Any], environment: Mapping[str, str | None], paths: list[str]
    ) -> Any:
        """Which backend the worker uses and why, or the error that keeps it from working."""
        ray.wait(warm_ups, num_returns=len(warm_ups))  # Numba's cache takes no lock.
        for name, value in environment.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})
        sys.path += [path for path in paths if path not in sys.path]
        try:
            self._worker = Worker(job, gpu_share)
        except (InputError, RunError) as error:
            return error
        return self._worker.pipeline.backend_note

    def run(self, shard: Shard) -> Outcome:
        return self._worker.run(shard)


@dataclass(eq=False)
class _Node:
    id: str
    name: str
    vacancies: list[float]  # the GPU shares of the workers that it lacks
    vetted: bool
    warm_ups: list[Any] = field(default_factory=list)  # the calls by which its first workers fill Numba's cache
    failed_starts: int = 0
    refused: bool = False


@dataclass(eq=False)
class _Seat:
    node: _Node
    gpu_share: float
    actor: Any
    shard: Shard = ()


class Pool:
    def __init__(
        self,
        job: Job,
        most_workers: int | None,
        patience: float,
        same_machine: bool,
        environment: Mapping[str, str | None],
    ) -> None:
        self.backends: set[str] = set()
        self._start_arguments = environment, [os.path.abspath(path) for path in sys.path] if same_machine else []
        self._job, self._same_machine, self._patience = job, same_machine, patience
        self._most_workers = most_workers or sys.maxsize
        self._nodes: dict[str, _Node] = {}
        self._seats: set[_Seat] = set()
        self._idle: list[_Seat] = []
        self._pending: dict[Any, _Seat | _Node] = {}
        self._refusal = ""
        self._polled = -math.inf
        self._last_staffed = time.monotonic()
        self._said_waiting = False

    @property
    def workers(self) -> int:
        return max(1, len(self._seats))

    @property
    def has_idle_worker(self) -> bool:
        return bool(self._idle)

    def submit(self, shard: Shard) -> None:
        seat = self._idle.pop()
        seat.shard = shard
        self._pending[seat.actor.run.remote(shard)] = seat

    def collect(self) -> list[tuple[Shard, Outcome | Lost]]:
        if time.monotonic() - self._polled > _NODE_POLL_SECONDS:
            self._poll_nodes()
        if not self._pending:
            time.sleep(_POLL_SECONDS)
            return []
        references = list(self._pending)
        if not ray.wait(references, timeout=_POLL_SECONDS)[0]:
            return []
        ended = []
        # A few at a time, so that the files held by the driver stay few however many workers there are.
        for reference in ray.wait(references, num_returns=min(16, len(references)), timeout=0)[0]:
            waiter = self._pending.pop(reference)
            try:
                answer = ray.get(reference)
            except ray.exceptions.RayError as error:
                answer = error
            if isinstance(waiter, _Node):
                self._vet(waiter, answer)
            elif waiter.shard:
                ended.append(self._finish(waiter, answer))
            else:
                self._greet(waiter, answer)
        return ended

    def close(self) -> None:
        for seat in self._seats:
            ray.kill(seat.actor)

    def _living_nodes(self) -> dict[str, Any]:
        return {node["NodeID"]: node for node in ray.nodes() if node["Alive"]}

    def _poll_nodes(self) -> None:
        self._polled, living = time.monotonic(), self._living_nodes()
        self._nodes = {key: node for key, node in self._nodes.items() if key in living}
        for key in living.keys() - self._nodes.keys():
            cores, gpus = (int(living[key]["Resources"].get(kind, 0)) for kind in ("CPU", "GPU"))
            shares = gpu_shares(cores, gpus, self._job.backend)
            name = f"{living[key]['NodeManagerHostname']} ({key[:8]})"
            node = self._nodes[key] = _Node(key, name, shares[::-1], vetted=self._same_machine)
            if cores and not shares:
                self._refuse(node, "backend=cupy needs a CUDA GPU, and Ray finds none there. Use backend=auto")
            elif shares and not node.vetted:
                finder = ray.remote(_build_finder()).options(num_cpus=0, scheduling_strategy=_on(node))
                self._pending[finder.remote()] = node
        for node in self._nodes.values():
            self._staff(node)
        self._give_up_if_hopeless()

    def _give_up_if_hopeless(self) -> None:
        if self._idle or any(seat.shard for seat in self._seats):
            self._last_staffed, self._said_waiting = time.monotonic(), False
            return
        hopeful = self._seats or any(node.vacancies for node in self._nodes.values())
        if not hopeful and any(node.refused for node in self._nodes.values()):
            raise InputError(f"No node can work on this run. {self._refusal}")
        waited = time.monotonic() - self._last_staffed
        if waited > self._patience:
            raise RunError(f"No worker has been free for {waited:.0f} s. Add nodes, or raise executor.wait.")
        if waited > 6 and not self._said_waiting:
            self._said_waiting = True
            hint = " On a node's first run, they compile the kernels." if self._seats else ""
            log.info("Waiting for workers, for up to %.0f s.%s", self._patience, hint)

    def _refuse(self, node: _Node, cause: str) -> None:
        node.vacancies, node.refused = [], True
        self._refusal = f"Node {node.name} is refused: {cause}."
        if not self._same_machine:
            log.warning("%s", self._refusal)

    def _vet(self, node: _Node, build: Any) -> None:
        ours = _build_finder()()
        if isinstance(build, Exception):
            self._refuse(node, f"it could not be asked for its version ({_gist(build)})")
        elif build != ours:
            self._refuse(node, f"of lexbatch it has {build}, and the driver {ours}. Install the same on every node")
        else:
            node.vetted = True
            self._staff(node)

    def _staff(self, node: _Node) -> None:
        hired = []
        while node.vetted and node.vacancies and len(self._seats) < self._most_workers:
            share = node.vacancies.pop()
            actor = RemoteWorker.options(num_cpus=1, num_gpus=share, scheduling_strategy=_on(node)).remote()  # type: ignore[attr-defined]
            hired.append(_Seat(node, share, actor))
            self._seats.add(hired[-1])
        if not node.warm_ups:
            node.warm_ups = [seat.actor.warm_up.remote(part, self._job) for part, seat in zip(WARM_UPS, cycle(hired))]
        for seat in hired:
            start = seat.actor.start.remote(self._job, seat.gpu_share, node.warm_ups, *self._start_arguments)
            self._pending[start] = seat

    def _greet(self, seat: _Seat, answer: Any) -> None:
        node = seat.node
        if isinstance(answer, str):
            node.failed_starts = 0
            self.backends.add(answer)
            self._idle.append(seat)
        elif isinstance(answer, ray.exceptions.RayError):
            self._dismiss(seat)
            node.failed_starts += 1
            if node.failed_starts >= _START_ATTEMPTS:
                self._refuse(node, f"its workers do not start ({_gist(answer)})")
        else:
            raise answer

    def _finish(self, seat: _Seat, answer: Any) -> tuple[Shard, Outcome | Lost]:
        shard, seat.shard = seat.shard, ()
        if isinstance(answer, Outcome):
            self._idle.append(seat)
            return shard, answer
        self._dismiss(seat)
        log.warning("A worker on %s was lost. Its shard will be run again.", seat.node.name)
        return shard, Lost(f"its worker died ({_gist(answer)})", with_node=seat.node.id not in self._living_nodes())

    def _dismiss(self, seat: _Seat) -> None:
        ray.kill(seat.actor)
        self._seats.remove(seat)
        if not seat.node.refused:
            seat.node.vacancies.append(seat.gpu_share)


def _on(node: _Node) -> NodeAffinitySchedulingStrategy:
    return NodeAffinitySchedulingStrategy(node.id, soft=False)


def _gist(error: Exception) -> str:
    cause = getattr(error, "cause", None)
    return f"{type(cause).__name__}: {cause}" if isinstance(cause, Exception) else type(error).__name__
