"""`lexbatch doctor`: what this machine has, and whether its GPU gives NumPy's results."""

import argparse
import time

from lexbatch.backend import NUMPY, Backend, NoDeviceError, open_cupy
from lexbatch.solvers.solve import solve
from lexbatch.solvers.verify import verify
from lexbatch.store.manifest import package_versions
from lexbatch.sweep.device import difference, draw_and_measure, sample_models
from lexbatch.sweep.executors.cores import usable_cores
from lexbatch.workload.draw import draw
from lexbatch.workload.model import Model
from lexbatch.workload.trace import Trace

_WAVELENGTHS, _INSTANCES = 256, 200


def _timed(backend: Backend, model: Model, trace: Trace | None) -> str:
    draw_and_measure(backend, model, trace, _INSTANCES)  # CuPy compiles its kernels on first use.
    started = time.perf_counter()
    draw_and_measure(backend, model, trace, _INSTANCES)
    return f"{(time.perf_counter() - started) / _INSTANCES * 1e6:9.1f}"


def _describe_gpus() -> Backend | None:
    try:
        backend = open_cupy()
    except NoDeviceError as error:
        print(f"GPUs: none usable, because {error}. Runs will use NumPy.")
        return None
    runtime = backend.xp.cuda.runtime
    devices = [runtime.getDeviceProperties(number) for number in range(runtime.getDeviceCount())]
    print("GPUs:", ", ".join(f"{gpu['name'].decode()} ({gpu['totalGlobalMem'] / 2**30:.0f} GiB)" for gpu in devices))
    return backend


def main(arguments: list[str]) -> int:
    argparse.ArgumentParser("lexbatch doctor", description="Check this machine, and its GPU if it has one.").parse_args(
        arguments
    )
    print("Versions:", ", ".join(f"{name} {version}" for name, version in package_versions().items()))
    print(f"Cores: {usable_cores()}")
    gpu = _describe_gpus()
    graph, sessions = draw(Model(_WAVELENGTHS, "fanout", "uniform", k=4, sessions=12), 0, 0, 1).instance(slice(None))
    healthy = verify(graph, sessions, solve(graph, sessions).match).wlex
    print(f"Solver: wlex {'passes' if healthy else 'FAILS'} the checker.")
    print(f"\nMicroseconds to draw and measure an instance of {_WAVELENGTHS} wavelengths")
    print(f"{'traffic':<11}{'conversion':<11}{'numpy':>9}" + (f"{'cupy':>9}  results" if gpu else ""))
    for model, trace in sample_models(_WAVELENGTHS, _INSTANCES):
        line = _timed(NUMPY, model, trace)
        if gpu and (cause := difference(gpu, model, trace, _INSTANCES)):
            line, healthy = f"{line}{'-':>9}  DIFFER ({cause})", False
        elif gpu:
            line += f"{_timed(gpu, model, trace)}  equal"
        print(f"{model.traffic:<11}{model.conversion:<11}{line}")
    return 0 if healthy else 1
