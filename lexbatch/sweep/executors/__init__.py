"""Where shards run. This package is the only one that knows Ray."""

from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from lexbatch.settings.executor import ExecutorSettings
from lexbatch.sweep.executors.inline import Inline
from lexbatch.sweep.interrupts import Interrupts
from lexbatch.sweep.shard import Job, Lost, Outcome, Shard


class Executor(Protocol):
    """A worker holds one shard at a time, which bounds the shards in flight."""

    backends: set[str]  # which ones the workers use, and why

    @property
    def workers(self) -> int: ...

    @property
    def has_idle_worker(self) -> bool: ...

    def submit(self, shard: Shard) -> None: ...

    def collect(self) -> list[tuple[Shard, Outcome | Lost]]:
        """The shards that have ended. It returns soon even if none has."""


def open_executor(settings: ExecutorSettings, job: Job, interrupts: Interrupts) -> AbstractContextManager[Executor]:
    if settings.name == "inline":
        return nullcontext(Inline(job, interrupts))
    from lexbatch.sweep.executors.ray_start import open_pool

    return open_pool(settings, job, interrupts)
