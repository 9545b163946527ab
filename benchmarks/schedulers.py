"""What lexbatch adds to the time of a user's scheduler: that of one which blocks every channel, in each form."""

import time

import numba
import numpy as np
from workloads import print_table

from lexbatch.backend import NUMPY
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import find_solver
from lexbatch.workload.draw import draw
from lexbatch.workload.model import model_of

MODEL = model_of(64, "circular", "bernoulli", k=3, sessions=12, fibers=16, load=1.0)  # the default sweep
INSTANCES = NUMPY.batch_size // MODEL.size  # in a batch, as in a sweep
BATCHES = 5
PASSES = 5

SCHEDULERS = {
    "Python": lambda graph, sessions: np.full(len(sessions), -1),
    "Python, asking for all": lambda graph, sessions, wavelengths, weights, rng: np.full(len(sessions), -1),
    "Numba": numba.njit(lambda start, stop, reach, sessions, outputs: np.full(len(sessions), -1)),
    "Numba, asking for all": numba.njit(
        lambda start, stop, reach, sessions, outputs, wavelengths, weights, rng: np.full(len(sessions), -1)
    ),
}


def seconds_per_instance(solver, batches):
    started = time.process_time()
    for batch in batches:
        solver.run(Problem(batch))
    return (time.process_time() - started) / (INSTANCES * BATCHES)


def main():
    batches = [draw(MODEL, 0, number * INSTANCES, (number + 1) * INSTANCES) for number in range(BATCHES)]
    solvers = {name: find_solver(function) for name, function in SCHEDULERS.items()} | {"`wlex`": find_solver("wlex")}
    passes = [[seconds_per_instance(solver, batches) for solver in solvers.values()] for _ in range(PASSES)]
    rows = ((name, f"{seconds * 1e6:.2f} µs") for name, seconds in zip(solvers, np.min(passes, axis=0), strict=True))
    print_table("A scheduler that does nothing, beside `wlex`", ["form", "time per instance"], rows)


if __name__ == "__main__":
    main()
