"""What passes between the driver and the pool of Ray's workers, which is usually in a child process."""

import os
from dataclasses import dataclass, field

from lexbatch.errors import RunError


@dataclass(frozen=True)
class PoolConfig:
    setup: object  # what each worker is sent before its first shard
    backend: str
    workers: int | None
    timeout: float  # The run fails after this many seconds without any worker.
    is_local: bool  # whether Ray is started for this run alone
    address: str
    folder: str = field(default_factory=os.getcwd)


@dataclass
class PoolStatus:
    """The pool's present size, and what has happened since its last status."""

    worker_counts: tuple[int, int] = (0, 0)  # on cores and on GPUs
    capacity: int = 0  # how many shards it takes at once for the cores
    under_way: float = 0.0  # the instances that running shards have done so far
    # For each shard that has ended: its key, and its pickled Outcome or the fields of a Lost.
    ended: list[tuple[int, bytes | tuple[str, bool]]] = field(default_factory=list)
    notes: list[tuple[int, str]] = field(default_factory=list)  # with their levels for logging


class RayFailedError(RunError):
    """Ray itself has failed. `executor=auto` shows only the cause, its argument, since it goes on without Ray."""

    def __str__(self) -> str:
        return f"{self.args[0]} executor=inline runs without it."
