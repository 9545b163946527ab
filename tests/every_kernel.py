"""A program that compiles every kernel, and leaves runs in the current folder. It needs only the installed wheel."""

import gc
import pkgutil
from importlib import import_module

import numba
import numpy as np
from scipy import sparse

import lexbatch
from lexbatch.compiled import Kernel
from lexbatch.solvers.registry import SOLVERS


def in_python(graph, sessions, rng):
    match = np.full(len(sessions), -1)
    match[0] = rng.choice(graph.indices[: graph.indptr[1]])
    return match


@numba.njit
def compiled(start, stop, reach, rng):
    match = np.full(len(start), -1)
    match[0] = reach[rng.integers(start[0], stop[0])]
    return match


built_in = [name for name, solver in SOLVERS.items() if not solver.library]
limited = [name for name in built_in if name != "round_robin"]
classes = {"gold": {"load": 0.2, "weight": 3}, "rest": {"sessions": 5, "load": 0.4}}
lexbatch.run(solvers=built_in, conversion="full", skew=1, instances=300, output="full")
lexbatch.run(solvers=[*limited, compiled], traffic=["bursty", "waveband"], duty=0.9, instances=300, output="circular")
lexbatch.run(conversion=["fanin", "fanout"], traffic="uniform", instances=300, output="random")
lexbatch.run(classes=classes, sampling="rare", k=5, instances=300, output="rare")
states = [{"memory": 2, "delays": 2}, {"holding": 3}]
lexbatch.run(solvers=["first_fit", "wlex"], cases=states, warmup=3, slots=5, instances=30, output="sequences")
contracts = {"gold": {"load": 0.4, "guarantee": 9}, "rest": {"sessions": 6, "load": 0.8, "isps": 2}}
lexbatch.run(classes=contracts, conversion=["circular", "full"], instances=30, output="contracts")
lexbatch.run(solvers=[in_python], instances=20, executor="local", output="ray")
lexbatch.run(experiment="trace", output="trace")
lexbatch.run(experiment="own", load=1, instances=4, executor="inline", output="own")
size = 30_000
assert lexbatch.solve(sparse.eye_array(size, format="csr"), np.arange(size) % 3).matched == size
assert lexbatch.solve(sparse.eye_array(size, format="csr"), np.arange(size) % 3, "matching").matched == size
assert (
    lexbatch.solve(
        sparse.eye_array(size, format="csr"), np.arange(size) % 3, channel_wavelengths=np.zeros(size, int), budget=2
    ).matched
    == 3
)
assert lexbatch.solve_network([(node, node + 1) for node in range(size)], [0, 1], [0, 1], [size]).matched == 1

for module in pkgutil.walk_packages(lexbatch.__path__, "lexbatch."):
    if not module.name.endswith(("__main__", "cuda")):
        import_module(module.name)
kernels = [kernel for kernel in gc.get_objects() if isinstance(kernel, Kernel)]
assert [kernel.__qualname__ for kernel in kernels if kernel.dispatcher is None] == []
