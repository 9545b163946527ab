"""What a user's own parts cost, in CPU time: traffic beside its bare generator, and the others beside their twins."""

import time
from collections import deque
from itertools import islice

import numpy as np
from workloads import print_table

from lexbatch.backend import NUMPY
from lexbatch.draws.streams import Streams
from lexbatch.sweep.shard import Job, Segment
from lexbatch.sweep.stages import Stages
from lexbatch.workload.point import Point

KEYS = {"wavelengths": 64, "conversion": "circular", "k": 3, "traffic": "bernoulli", "sessions": 12, "fibers": 16}
INSTANCES, SLOTS, PASSES = 500, 100, 7


def poisson(point, rng):
    while True:
        count = rng.poisson(point.wavelengths)
        yield rng.integers(point.sessions, size=count), rng.integers(point.wavelengths, size=count)


def memory(allocations, state):
    last = state.setdefault("last", deque())
    last.append(allocations)
    state["total"] = state.get("total", 0) + allocations - (last.popleft() if len(last) > 16 else 0)
    return state["total"]


def served(allocations):
    return (allocations > 0).sum(axis=1)


def served_in_slot(allocations, slot):
    return (allocations > 0).sum(axis=1)


FUNCTIONS = {f"own:{each.__name__}": each for each in (poisson, memory, served, served_in_slot)}


def segment_of(job, instances, **keys):
    point = Point("", KEYS | keys, instances)
    point = Point("", point.values, instances, observed=point.observe({}, FUNCTIONS))
    return Segment(point, point.model(), 0, instances).with_code(job)


def sweep(metric=None, slots=SLOTS, **keys):
    job = Job(0, ("wlex",), "numpy", frozenset(), functions=FUNCTIONS, metrics={metric: "int"} if metric else {})
    stages, segment = Stages(job), segment_of(job, INSTANCES * SLOTS // slots, slots=slots, **keys)
    return lambda: stages.on_host(segment, segment.model.instances_in(NUMPY.batch_size))


def traffic(slots):
    """The bare generators, and the same with all that lexbatch does to turn their slots into channels."""
    model = segment_of(Job(0, (), "numpy", frozenset(), functions=FUNCTIONS), 1, traffic="own:poisson").model
    batches, rng = SLOTS // slots, np.random.default_rng(0)

    def bare():
        for _ in range(batches * INSTANCES):
            deque(islice(poisson(model.point, rng), slots), 0)

    def whole():
        for _ in range(batches):
            source = model.traffic.start(None)
            for slot in range(slots):
                source(Streams(NUMPY, 0, 0, INSTANCES, True, slot))

    return bare, whole


def microseconds(*works):
    """For one slot of one instance: the least of several passes, in which the works take turns."""

    def timed(work):
        started = time.process_time()
        work()
        return time.process_time() - started

    return np.min([[timed(work) for work in works] for _ in range(PASSES)], axis=0) * 1e6 / (INSTANCES * SLOTS)


def main():
    times = {f"{slots}": microseconds(*traffic(slots)) for slots in (SLOTS, 1)}
    rows = ((name, f"{bare:.1f} µs", f"{whole - bare:.1f} µs") for name, (bare, whole) in times.items())
    print_table("Traffic of 64 channels, for each slot", ["slots in an instance", "generator", "lexbatch adds"], rows)
    times = {
        "`memory=16` as a policy": microseconds(sweep(memory=16), sweep(policy="own:memory")),
        "`served_sessions` as a metric": microseconds(sweep(slots=1), sweep("own:served", slots=1)),
        "the same in each slot": microseconds(sweep(), sweep("own:served_in_slot")),
    }
    rows = ((name, f"{twin:.2f} µs", f"{own:.2f} µs", f"{own / twin:.2f}") for name, (twin, own) in times.items())
    print_table("A sweep with `wlex`, for each slot", ["part", "built in", "your own", "ratio"], rows)


if __name__ == "__main__":
    main()
