"""Call a scheduler from Python, once for each instance."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np

from lexbatch.graph import Batch
from lexbatch.solvers.contract import SchedulerError
from lexbatch.solvers.per_instance import collect_matchings, instances
from lexbatch.solvers.schedulers.calling import raised
from lexbatch.solvers.schedulers.generators import instance_generator
from lexbatch.solvers.schedulers.parameters import Scheduler


def run_interpreted(scheduler: Scheduler, batch: Batch) -> np.ndarray:
    return collect_matchings(batch, answers(scheduler, batch))


def answers(scheduler: Scheduler, batch: Batch) -> Iterator[Any]:
    arrays = {name: array.astype(np.int64) for name, array in scheduler.per_channel(batch).items()}
    shared, per_instance = scheduler.shared(batch), scheduler.per_instance(batch)
    leading: Iterator[tuple[Any, ...]] = repeat((), len(batch)) if scheduler.on_arrays else instances(batch)
    for position, (channels, positional) in enumerate(zip(batch.spans(), leading, strict=True)):
        named = shared | {name: array[channels] for name, array in arrays.items()} if scheduler.asks else shared
        for name, array in per_instance.items():
            named[name] = array[position] if array.ndim > 1 else array.item(position)
        if "rng" in scheduler.asks:
            named["rng"] = instance_generator(batch.seed, batch.first_instance + position)
        try:
            answer = scheduler.function(*positional, **named)
        except (Exception, SystemExit) as error:
            raise SchedulerError(raised(error), position) from error
        yield answer
