"""Where shards run. This package is the only one that knows Ray.

The process that holds a connection to Ray imports it too, and must start quickly, so nothing slow is imported here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from lexbatch.settings.executor import ExecutorSettings
    from lexbatch.sweep.shard import Ended, Job, Shard, WorkerCounts


class Executor(Protocol):
    @property
    def worker_counts(self) -> WorkerCounts: ...

    @property
    def under_way(self) -> float:
        """The instances that are done in shards that have not ended. Half a sequence counts as a half."""

    def offer(self, cut: Callable[[bool], Shard]) -> bool:
        """Take one shard from `cut`, which is told whether it is for a GPU, or return False if there is no room."""

    def collect(self) -> list[Ended]:
        """The shards that have ended. It returns soon even if none has."""

    def close(self) -> None: ...


def open_executor(settings: ExecutorSettings, job: Job, seconds_left: Callable[[WorkerCounts], float]) -> Executor:
    """`seconds_left` says how long some workers would take over the shards that are not yet handed out."""
    if settings.name == "inline":
        from lexbatch.sweep.executors.threads import Threads

        return Threads(job, 1)
    if settings.name == "auto":
        from lexbatch.sweep.executors.auto import Auto

        return Auto(settings, job, seconds_left)
    from lexbatch.sweep.executors.ray.executor import RayExecutor

    return RayExecutor(settings, job)
