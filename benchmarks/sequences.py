"""What a slot of a sequence costs under `wlex`, beside a single instance and beside a simulation in plain Python."""

import time

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching
from workloads import print_table

from lexbatch.sweep.gpu.samples import sample_segment
from lexbatch.sweep.shard import Job
from lexbatch.sweep.worker import Worker
from lexbatch.workload.model import model_of

PASSES, INSTANCES, SLOTS = 3, 1024, 300
WAVELENGTHS, FIBERS, SESSIONS = 64, 16, 12
STATES = {
    "a single slot": {},
    "`memory=16`": {"memory": 16},
    "`memory=256`": {"memory": 256},
    "`holding=1.5`": {"holding": 1.5},
    "`holding=10`": {"holding": 10.0},
    "`delays=8`": {"delays": 8},
    "`delays=80`": {"delays": 80},
}


def lexbatch_seconds(worker, state):
    """For each slot of an instance, all stages together."""
    lengths = {"warmup": SLOTS // 2, "slots": SLOTS // 2} if state else {}
    model = model_of(WAVELENGTHS, "circular", "bernoulli", k=3, sessions=SESSIONS, fibers=FIBERS, **state, **lengths)
    segment = sample_segment("default", model, INSTANCES * SLOTS // model.steps)
    (span,) = worker.run((segment,)).spans
    return span.point_sums.stage_seconds.total() / (INSTANCES * SLOTS)


def script_seconds(holding=1.0, delays=0, memory=0):
    """A maximum matching on the free cells. It is blind to sessions and to delay, and checks nothing."""
    rng, started = np.random.default_rng(0), time.perf_counter()
    booked, served = np.zeros((delays + 1, WAVELENGTHS), bool), np.zeros(SESSIONS, int)
    for _ in range(SLOTS * 5):
        booked[0] &= rng.random(WAVELENGTHS) > 1 / holding
        booked = np.roll(booked, -1, axis=0)
        arrivals = np.repeat(np.arange(WAVELENGTHS), rng.binomial(FIBERS, 1 / holding / FIBERS, WAVELENGTHS))
        outputs = (arrivals[:, None] + [-1, 0, 1]) % WAVELENGTHS
        cells = (outputs[:, None, :] + WAVELENGTHS * np.arange(delays + 1)[:, None]).reshape(-1, 3 * delays + 3)
        free = ~booked.ravel()[cells]
        arrays = np.ones(free.sum()), cells[free], np.r_[0, free.sum(axis=1).cumsum()]
        match = maximum_bipartite_matching(sparse.csr_array(arrays, shape=(len(cells), booked.size)), "column")
        booked.ravel()[match[match >= 0]] = True
        served += np.bincount(rng.integers(0, SESSIONS, len(match))[match >= 0], minlength=SESSIONS)
    return (time.perf_counter() - started) / (SLOTS * 5)


def main():
    worker = Worker(Job(0, ("wlex",), "numpy", frozenset([False]), rows=False))
    passes = [
        [(lexbatch_seconds(worker, state), script_seconds(**state)) for state in STATES.values()] for _ in range(PASSES)
    ]
    best = np.min(passes, axis=0)
    rows = (
        (name, f"{ours * 1e6:.1f} µs", f"{ours / best[0, 0]:.2f}x", f"{script * 1e6:.0f} µs")
        for name, (ours, script) in zip(STATES, best, strict=True)
    )
    print_table("A slot at the default point", ["state", "lexbatch", "over a single slot", "Python and SciPy"], rows)


if __name__ == "__main__":
    main()
