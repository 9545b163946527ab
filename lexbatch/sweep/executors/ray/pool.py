"""Shards as Ray tasks, which Ray is free to index, to queue, and to grow a cluster for.

A task holds its core for one shard only, so Ray can give other jobs their share. A GPU is running for the whole
run by an actor, because a process must keep to the device that it has compiled for and tested.
"""

import logging
import time
from dataclasses import dataclass
from typing import Any

import ray

from lexbatch.errors import InputError, RunError
from lexbatch.sweep.executors.ray.messages import PoolConfig, PoolStatus, RayFailedError
from lexbatch.sweep.executors.ray.task import version_independent_tasks

_POLL_SECONDS, _QUIET_SECONDS = 1.0, 6.0
_START_ATTEMPTS = 3
_MOST_QUEUED = 1000
_MOST_MESSAGES, _MOST_BYTES = 64, 16 << 20  # the most that one status carries


@dataclass
class _Task:
    key: int | None  # None for the call by which an actor gets ready
    shard: bytes | None
    actor: Any = None
    node: str | None = None  # known once the task has begun
    ready: bool = False  # Its worker has started, so a crash from now on may be the shard's doing.
    under_way: float = 0.0  # the instances that it has done


class Pool:
    def __init__(self, config: PoolConfig) -> None:
        find_build, work, actor_class = version_independent_tasks(config.folder, config.is_local)
        self._config, self._build = config, find_build()
        self._work: Any = ray.remote(work)
        self._actor_class: Any = ray.remote(actor_class)
        self._setup = [ray.put(config.setup)]  # In a list, it is fetched only by a worker that asks for it.
        self._tasks: dict[Any, _Task] = {}
        self._idle: list[Any] = []  # actors
        self._nodes: dict[str, Any] = {}
        self._living: set[str] = set()
        self._just_gone: set[str] = set()
        self._refused: dict[str, str] = {}
        self._failed_starts: dict[str, int] = {}
        self._status = PoolStatus()
        self._cores = 0
        self._polled, self._said_waiting = 0.0, ""
        self._placed = self._worked = time.monotonic()  # when a task last had a core, and last had a worker too

    def submit(self, key: int, for_gpu: bool, shard: bytes) -> None:
        if for_gpu and not self._idle:
            self._status.ended.append((key, ("its GPU has gone", True)))
        else:
            self._launch(_Task(key, shard, self._idle.pop() if for_gpu else None))

    def status(self, timeout: float) -> PoolStatus:
        if time.monotonic() - self._polled > _POLL_SECONDS:
            self._poll_cluster()
        if not self._tasks:
            time.sleep(timeout)
        elif ray.wait(streams := list(self._tasks), timeout=timeout)[0]:
            for stream in ray.wait(streams, num_returns=min(_MOST_MESSAGES, len(streams)), timeout=0)[0]:
                if sum(len(answer) for _, answer in self._status.ended) < _MOST_BYTES:
                    self._read_message(stream)
        status, self._status = self._status, PoolStatus()
        gpus = len(self._idle) + sum(task.actor is not None and task.key is not None for task in self._tasks.values())
        cores, cap = max(0, self._cores - gpus), None if self._config.is_local else self._config.workers
        # Queued tasks keep the cores from waiting for the driver, and are the demand that an autoscaler sees.
        capacity = min(cap - gpus, cores + _MOST_QUEUED) if cap else cores + max(2, cores // 4)
        status.capacity = 0 if self._config.backend == "cupy" else capacity
        status.worker_counts = min(cores, status.capacity), gpus
        status.under_way = sum(task.under_way for task in self._tasks.values())
        return status

    def close(self) -> None:
        for actor in self._idle:
            ray.kill(actor)
        for stream in list(self._tasks):
            self._drop(stream)

    def _options(self) -> dict[str, Any]:
        excluded = ",".join(sorted({*self._refused, *self._just_gone}))
        return {"num_cpus": 1, "label_selector": {"ray.io/node-id": f"!in({excluded})"} if excluded else {}}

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

    def _read_message(self, stream: Any) -> None:
        """A task says where it runs, that its worker is ready, perhaps how far it is, and what came of its shard."""
        task = self._tasks[stream]
        try:
            message = ray.get(next(stream))
        except (ray.exceptions.RayError, StopIteration) as error:
            self._handle_loss(stream, error)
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
        elif isinstance(message, float):
            task.under_way = message
        else:
            del self._tasks[stream]
            if task.actor:
                self._idle.append(task.actor)
            if task.key is not None:
                self._status.ended.append((task.key, message))

    def _handle_loss(self, stream: Any, error: Exception | None) -> None:
        task, cause = self._drop(stream), getattr(error, "cause", None)
        detail = f"{type(cause).__name__}: {cause}" if isinstance(cause, Exception) else type(error).__name__
        gone = error is None or isinstance(error, ray.exceptions.NodeDiedError | ray.exceptions.ObjectLostError)
        if task.node and task.ready:
            self._note(logging.WARNING, f"A worker on {self._name(task.node)} was lost. Its shard will be run again.")
        elif task.node and not gone:
            self._failed_starts[task.node] = self._failed_starts.get(task.node, 0) + 1
            if self._failed_starts[task.node] >= _START_ATTEMPTS:
                self._refuse(task.node, f"its workers do not start ({detail})")
        self._give_back(task, f"its worker died ({detail})", free_retry=gone or not task.ready)

    def _give_back(self, task: _Task, cause: str, free_retry: bool) -> None:
        if task.key is not None:
            self._status.ended.append((task.key, (cause, free_retry)))

    def _note(self, level: int, text: str) -> None:
        if (level, text) not in self._status.notes:
            self._status.notes.append((level, text))

    def _name(self, node: str) -> str:
        return f"{self._nodes.get(node, {}).get('NodeManagerHostname', 'a new node')} ({node[:8]})"

    def _refuse(self, node: str, cause: str) -> None:
        if node not in self._refused:
            self._living_nodes()
            self._refused[node] = f"Node {self._name(node)} is refused: {cause}."
            self._note(logging.WARNING, self._refused[node])

    def _living_nodes(self) -> set[str]:
        """Refresh the table of nodes, and return the ids of those that are alive."""
        self._nodes = {node["NodeID"]: node for node in ray.nodes()}
        return {key for key, node in self._nodes.items() if node["Alive"]}

    def _poll_cluster(self) -> None:
        living, config = self._living_nodes(), self._config
        self._polled = time.monotonic()
        usable = [self._nodes[key]["Resources"] for key in living - self._refused.keys()]
        self._cores, gpus = (int(sum(node.get(kind, 0) for node in usable)) for kind in ("CPU", "GPU"))
        if not self._cores and (refused := living & self._refused.keys()):
            raise InputError(f"No node can work on this run. {self._refused[min(refused)]}")
        if config.backend == "cupy" and config.is_local and not gpus:
            raise InputError("backend=cupy needs a CUDA GPU, and Ray finds none here. Use backend=auto.")
        self._free_stuck_tasks(living)
        if config.backend == "cupy" and not config.is_local:
            gpus = min(config.workers or gpus + 1, gpus + _MOST_QUEUED)  # One too many makes an autoscaler add.
        actors = len(self._idle) + sum(task.actor is not None for task in self._tasks.values())
        # Tasks may keep a node's last core for ever, so where actors would need every core, they ask for none.
        crowded = any(node.get("GPU", 0) >= node.get("CPU", 0) for node in usable if "GPU" in node)
        options = self._options() | {"num_gpus": 1, "num_cpus": int(not crowded)}
        for _ in range(0 if config.backend == "numpy" else min(gpus, config.workers or gpus) - actors):
            self._launch(_Task(None, None, self._actor_class.options(**options).remote()))
        self._check_waiting()

    def _free_stuck_tasks(self, living: set[str]) -> None:
        # For minutes, Ray holds tasks up behind its requests to a node that was cut off. Excluding that node
        # puts them in a new queue.
        gone, self._living = self._living - living, living
        self._just_gone = gone or self._just_gone
        for stream, task in list(self._tasks.items()):
            if task.node in self._nodes and task.node not in living:
                self._handle_loss(stream, None)
            elif task.node is None and task.actor is None and (gone or self._idle):
                self._drop(stream)
                # An idle GPU takes what is queued, since other jobs may hold every core.
                self._launch(_Task(task.key, task.shard, self._idle.pop() if self._idle else None))

    def _check_waiting(self) -> None:
        now, config, tasks = time.monotonic(), self._config, self._tasks.values()
        if self._idle or any(task.ready for task in tasks):
            self._placed = self._worked = now
        elif any(task.node for task in tasks):
            self._placed = now
        waited = now - self._placed
        lacking = "GPU" if config.backend == "cupy" else "worker"
        if waited > config.timeout and config.is_local:
            raise RayFailedError(f"Ray has started no worker for {waited:.0f} s.")
        if waited > config.timeout:
            raise RunError(
                f"No {lacking} has been free for {waited:.0f} s. "
                "Add nodes, or wait longer with executor=cluster executor.wait=SECONDS."
            )
        waiting = ""
        if waited > _QUIET_SECONDS:
            waiting = f"Waiting for a free {lacking}, for up to {config.timeout:.0f} s."
        elif self._placed - self._worked > 2 * _QUIET_SECONDS:
            waiting = "Workers are starting. On a node's first run they compile the kernels, which happens once."
        if waiting and waiting != self._said_waiting:
            self._note(logging.INFO, waiting)
        self._said_waiting = waiting
