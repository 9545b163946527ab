"""What passes between the driver and a worker."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lexbatch.parts.traffic.recording import Recording
from lexbatch.store.files.columns import OwnColumns
from lexbatch.store.files.result_file import Span
from lexbatch.store.sums import BASELINE
from lexbatch.workload.model import Model
from lexbatch.workload.point import Point

MOST_VALUES = 1 << 22  # A worker holds at most this many numbers in unencoded rows, which bounds its memory.
_VALUES_PER_ROW = 20


@dataclass(frozen=True)
class Job:
    """What all shards of a run share."""

    seed: int
    solvers: tuple[str, ...]  # in the order of their names, which is the order of an instance's rows
    backend: str
    completeness: frozenset[bool]  # whether there are points with full conversion, and points without
    direct_output: str | None = None  # a URI that workers write to themselves
    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)  # all of the user's functions, by name
    rows: bool = True  # whether files hold a row for each instance, or only sums
    baseline: str = BASELINE  # the solver with which the others' differences are summed, if it is among them
    core_seconds: float = 0.0  # a guess at how long one core would take over the whole run
    examples: tuple[Model, ...] = ()  # one of each kind among its points that needs kernels of its own
    metrics: dict[str, str] = field(default_factory=dict)  # the kind of each of the user's metrics
    own_columns: OwnColumns = ()

    @property
    def schedulers(self) -> dict[str, Callable[..., Any]]:
        return {name: function for name, function in self.functions.items() if name in self.solvers}


@dataclass(frozen=True)
class Segment:
    """Instances `start` to `stop` - 1 of one point, with all that a worker needs to draw them."""

    point: Point
    model: Model
    start: int
    stop: int
    trace: Recording | None = None  # the window of these instances
    failures: int = 0
    for_gpu: bool = False  # It was sized for the speed of a GPU.

    def __len__(self) -> int:
        return self.stop - self.start

    def __str__(self) -> str:
        return f"point {self.point.id}, instances {self.start} to {self.stop - 1}"

    @property
    def values_each(self) -> int:
        """About how many numbers a solver's row for one instance holds."""
        return _VALUES_PER_ROW + 2 * self.model.sessions

    def with_code(self, job: Job) -> "Segment":
        """Ready to run the user's functions. It can then no longer be pickled."""
        return (
            replace(self, model=self.point.with_code(self.model, job.functions, job.metrics)) if job.functions else self
        )

    def part(self, start: int, stop: int) -> "Segment":
        trace = self.trace.window(start - self.start, stop - self.start) if self.trace else None
        return replace(self, start=start, stop=stop, trace=trace)


# One task for a worker, and one result file. Small points share a shard.
Shard = tuple[Segment, ...]


class FirstAnswers(NamedTuple):
    """What users' schedulers gave for the first slot of the first few instances that a worker solved."""

    start: int
    stop: int
    point: str
    matchings: dict[str, np.ndarray]


@dataclass
class Outcome:
    spans: list[Span] = field(default_factory=list)  # the instances of each segment that succeeded
    content: bytes | None = None  # their file, unless the worker has written it
    errors: dict[int, str] = field(default_factory=dict)  # by the segment's index in the shard
    fatal: Exception | None = None  # the whole run must stop
    unwritten: str = ""  # why the worker could not write the file, although it kept trying
    on_gpu: bool = False  # whether the worker was using a GPU when the shard ended
    backend_note: str = ""  # which backend that was and why, for the user
    first_answers: FirstAnswers | None = None


@dataclass(frozen=True)
class Lost:
    """The shard came back without an outcome."""

    cause: str
    free_retry: bool  # The loss does not count as an attempt, since the shard cannot have caused it.


Ended = tuple[Shard, Outcome | Lost]


class WorkerCounts(NamedTuple):
    cpus: int
    gpus: int = 0
