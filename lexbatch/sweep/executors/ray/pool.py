"""Shards as Ray tasks, which Ray is free to place, to queue, and to grow a cluster for.

A task holds its core for one shard only, so Ray can give other jobs their share. A GPU is held for the whole
run by an actor, because a process must keep to the device that it has compiled for and tested.
"""

import logging
import time
from dataclasses import dataclass
from typing import Any

import ray

from lexbatch.errors import InputError, RunError
from lexbatch.sweep.executors.ray.connection import WITHOUT_RAY, Report, Terms
from lexbatch.sweep.executors.ray.task import portable

_LOOK_SECONDS, _QUIET_SECONDS = 1.0, 6.0
_START_ATTEMPTS = 3
_MOST_QUEUED = 1000
_MOST_HEARD, _MOST_BYTES = 64, 16 << 20  # messages and their size, for one report


@dataclass
class _Task:
    key: int | None  # None for the call by which an actor gets ready
    shard: bytes | None
    actor: Any = None
    node: str | None = None  # known once the task has begun
    ready: bool = False  # Its worker has started, so a crash from now on may be the shard's doing.


class Pool:
    def __init__(self, terms: Terms) -> None:
        find_build, work, actor_class = portable()
        self._terms, self._build = terms, find_build()
        self._work: Any = ray.remote(work)
        self._actor_class: Any = ray.remote(actor_class)
        self._setup = [ray.put(terms.setup)]  # In a list, it is fetched only by a worker that asks for it.
        self._tasks: dict[Any, _Task] = {}
        self._idle: list[Any] = []  # actors
        self._nodes: dict[str, Any] = {}
        self._living: set[str] = set()
        self._just_gone: set[str] = set()
        self._refused: dict[str, str] = {}
        self._failed_starts: dict[str, int] = {}
        self._report = Report()
        self._cores = 0
        self._looked, self._said_waiting = 0.0, ""
        self._placed = self._worked = time.monotonic()  # when a task last had a core, and last had a worker too

    def submit(self, key: int, for_gpu: bool, shard: bytes) -> None:
        if for_gpu and not self._idle:
            self._report.ended.append((key, ("its GPU has gone", True)))
        else:
            self._launch(_Task(key, shard, self._idle.pop() if for_gpu else None))

    def report(self, timeout: float) -> Report:
        if time.monotonic() - self._looked > _LOOK_SECONDS:
            self._look()
        if not self._tasks:
            time.sleep(timeout)
        elif ray.wait(streams := list(self._tasks), timeout=timeout)[0]:
            for stream in ray.wait(streams, num_returns=min(_MOST_HEARD, len(streams)), timeout=0)[0]:
                if sum(len(answer) for _, answer in self._report.ended) < _MOST_BYTES:
                    self._hear(stream)
        report, self._report = self._report, Report()
        gpus = len(self._idle) + sum(task.actor is not None and task.key is not None for task in self._tasks.values())
        cores, cap = max(0, self._cores - gpus), None if self._terms.own else self._terms.workers
        # Queued tasks keep the cores from waiting for the driver, and are the demand that an autoscaler sees.
        room = min(cap - gpus, cores + _MOST_QUEUED) if cap else cores + max(2, cores // 4)
        report.room = 0 if self._terms.backend == "cupy" else room
        report.worker_counts = min(cores, report.room), gpus
        return report

    def close(self) -> None:
        for actor in self._idle:
            ray.kill(actor)
        for stream in list(self._tasks):
            self._drop(stream)

    def _options(self) -> dict[str, Any]:
        shunned = ",".join(sorted({*self._refused, *self._just_gone}))
        return {"num_cpus": 1, "label_selector": {"ray.io/node-id": f"!in({shunned})"} if shunned else {}}

    def _launch(self, task: _Task) -> None:
        work = task.actor.work if task.actor else self._work.options(max_retries=0, **self._options())
        self._tasks[work.remote(self._build, self._setup, task.shard, task.actor is not None)] = task

    def _drop(self, stream: Any) -> _Task:
        task = self._tasks.pop(stream)
        if task.actor:
            ray.kill(task.actor)
        else:
            ray.cancel(stream, force=True)
        return task

    def _hear(self, stream: Any) -> None:
        """A task says where it runs, then that its worker is ready, and then what came of its shard."""
        task = self._tasks[stream]
        try:
            message = ray.get(next(stream))
        except (ray.exceptions.RayError, StopIteration) as error:
            self._lose(stream, error)
            return
        if task.node is None:
            task.node, build = message
            if build != self._build:
                cause = f"of lexbatch it has {build}, and the driver {self._build}. Install the same on every node"
                self._refuse(task.node, cause)
                self._give_back(self._tasks.pop(stream), "its node was refused", free_retry=True)
        elif not task.ready:
            task.ready = True
            self._placed = self._worked = time.monotonic()
            self._failed_starts.pop(task.node, None)
        else:
            del self._tasks[stream]
            self._idle += [task.actor] if task.actor else []
            self._report.ended += [(task.key, message)] if task.key is not None else []

    def _lose(self, stream: Any, error: Exception | None) -> None:
        task, cause = self._drop(stream), getattr(error, "cause", None)
        gist = f"{type(cause).__name__}: {cause}" if isinstance(cause, Exception) else type(error).__name__
        gone = error is None or isinstance(error, ray.exceptions.NodeDiedError | ray.exceptions.ObjectLostError)
        if task.node and task.ready:
            self._note(logging.WARNING, f"A worker on {self._name(task.node)} was lost. Its shard will be run again.")
        elif task.node and not gone:
            self._failed_starts[task.node] = self._failed_starts.get(task.node, 0) + 1
            if self._failed_starts[task.node] >= _START_ATTEMPTS:
                self._refuse(task.node, f"its workers do not start ({gist})")
        self._give_back(task, f"its worker died ({gist})", free_retry=gone or not task.ready)

    def _give_back(self, task: _Task, cause: str, free_retry: bool) -> None:
        if task.key is not None:
            self._report.ended.append((task.key, (cause, free_retry)))

    def _note(self, level: int, text: str) -> None:
        if (level, text) not in self._report.notes:
            self._report.notes.append((level, text))

    def _name(self, node: str) -> str:
        return f"{self._nodes.get(node, {}).get('NodeManagerHostname', 'a new node')} ({node[:8]})"

    def _refuse(self, node: str, cause: str) -> None:
        if node not in self._refused:
            self._look_at_nodes()
            self._refused[node] = f"Node {self._name(node)} is refused: {cause}."
            self._note(logging.WARNING, self._refused[node])

    def _look_at_nodes(self) -> set[str]:
        """Returns the living."""
        self._nodes = {node["NodeID"]: node for node in ray.nodes()}
        return {key for key, node in self._nodes.items() if node["Alive"]}

    def _look(self) -> None:
        living, terms = self._look_at_nodes(), self._terms
        self._looked = time.monotonic()
        usable = [self._nodes[key]["Resources"] for key in living - self._refused.keys()]
        self._cores, gpus = (int(sum(node.get(kind, 0) for node in usable)) for kind in ("CPU", "GPU"))
        if not self._cores and (refused := living & self._refused.keys()):
            raise InputError(f"No node can work on this run. {self._refused[min(refused)]}")
        if terms.backend == "cupy" and terms.own and not gpus:
            raise InputError("backend=cupy needs a CUDA GPU, and Ray finds none here. Use backend=auto.")
        self._free_stuck_tasks(living)
        if terms.backend == "cupy" and not terms.own:
            gpus = min(terms.workers or gpus + 1, gpus + _MOST_QUEUED)  # The excess is for an autoscaler to see.
        actors = len(self._idle) + sum(task.actor is not None for task in self._tasks.values())
        # Ray shares out a node's cores among those who wait, all but the last, which may stay with the tasks.
        crowded = any(node.get("GPU", 0) >= node.get("CPU", 0) for node in usable if "GPU" in node)
        options = self._options() | {"num_gpus": 1, "num_cpus": int(not crowded)}
        for _ in range(0 if terms.backend == "numpy" else min(gpus, terms.workers or gpus) - actors):
            self._launch(_Task(None, None, self._actor_class.options(**options).remote()))
        self._mind_patience()

    def _free_stuck_tasks(self, living: set[str]) -> None:
        # For minutes, Ray holds tasks up behind its requests to a node that was cut off. Shunning that node
        # puts them in a new queue.
        gone, self._living = self._living - living, living
        self._just_gone = gone or self._just_gone
        for stream, task in list(self._tasks.items()):
            if task.node in self._nodes and task.node not in living:
                self._lose(stream, None)
            elif task.node is None and task.actor is None and (gone or self._idle):
                self._drop(stream)
                # An idle GPU takes what is queued, since other jobs may hold every core.
                self._launch(_Task(task.key, task.shard, self._idle.pop() if self._idle else None))

    def _mind_patience(self) -> None:
        now, terms, tasks = time.monotonic(), self._terms, self._tasks.values()
        if self._idle or any(task.ready for task in tasks):
            self._placed = self._worked = now
        elif any(task.node for task in tasks):
            self._placed = now
        waited = now - self._placed
        lacking = "GPU" if terms.backend == "cupy" else "worker"
        if waited > terms.patience and terms.own:
            raise RunError(f"Ray has started no worker for {waited:.0f} s. {WITHOUT_RAY}")
        if waited > terms.patience:
            raise RunError(
                f"No {lacking} has been free for {waited:.0f} s. "
                "Add nodes, or wait longer with executor=cluster executor.wait=SECONDS."
            )
        waiting = ""
        if waited > _QUIET_SECONDS:
            waiting = f"Waiting for a free {lacking}, for up to {terms.patience:.0f} s."
        elif self._placed - self._worked > 2 * _QUIET_SECONDS:
            waiting = "Workers are starting. On a node's first run they compile the kernels, which happens once."
        if waiting and waiting != self._said_waiting:
            self._note(logging.INFO, waiting)
        self._said_waiting = waiting
