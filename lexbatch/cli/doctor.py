"""`lexbatch doctor`: what this machine has, whether its GPU gives the host's results, and how fast each route is."""

import argparse
from collections.abc import Iterable, Iterator
from time import perf_counter

from lexbatch.backend import NUMPY, Backend, NoDeviceError, open_cupy
from lexbatch.errors import InputError
from lexbatch.solvers.registry import SOLVERS
from lexbatch.solvers.solve import solve
from lexbatch.solvers.verify import verify
from lexbatch.store.manifest import package_versions
from lexbatch.store.sums import PointSums
from lexbatch.sweep.cores import usable_cores
from lexbatch.sweep.gpu import routes
from lexbatch.sweep.gpu.device import failure
from lexbatch.sweep.gpu.memory import MOST_INSTANCES
from lexbatch.sweep.gpu.routes import DrawingRoute, Route, WholeRoute, compare_checkers
from lexbatch.sweep.gpu.samples import sample_nodes, sample_policies, sample_segment, sample_segments, sample_sequences
from lexbatch.sweep.shard import Job, Segment
from lexbatch.sweep.stages import Stages
from lexbatch.sweep.worker import Worker
from lexbatch.workload.draw import draw
from lexbatch.workload.model import Model, model_of

_WAVELENGTHS, _INSTANCES = 256, 200  # of the comparison
_TIMED_SECONDS = 0.2  # On a core, the timed instances grow in number until they take this long.
_TIMED_SOLVERS = ("lex", "matching", "wlex")
_TIMED = {
    "the default sweep (64 wavelengths, circular, K = 3)": model_of(
        64, "circular", "bernoulli", k=3, sessions=12, fibers=16
    ),
    "the paper's (1,024 wavelengths, fanout, K = 4)": model_of(1024, "fanout", "uniform", k=4, sessions=12),
}
_STAGES = ("draw", "solve", "check", "measure")


def _describe_gpus() -> Backend | None:
    try:
        backend = open_cupy()
    except NoDeviceError as error:
        print(f"GPUs: none usable, because {error}. Runs will use NumPy.")
        return None
    runtime = backend.xp.cuda.runtime
    devices = [runtime.getDeviceProperties(number) for number in range(runtime.getDeviceCount())]
    print("GPUs:", ", ".join(f"{gpu['name'].decode()} ({gpu['totalGlobalMem'] / 2**30:.0f} GiB)" for gpu in devices))
    if not routes.has_kernels():
        print("numba-cuda is not installed, so the GPU can only draw. It comes with the extra cuda12 or cuda13.")
    return backend


def _job(solvers: Iterable[str]) -> Job:
    return Job(2**63 - 1, tuple(sorted(solvers)), "numpy", frozenset(), rows=False)


def _routes(solvers: Iterable[str]) -> Iterator[tuple[str, Route]]:
    stages = Stages(_job(solvers))
    yield "GPU draws", DrawingRoute(stages)
    if routes.has_kernels():
        yield "GPU does all", WholeRoute(stages)


def _can_run(name: str, model: Model) -> bool:
    try:
        model.check_solver(name, SOLVERS[name])
    except InputError:
        return False
    return True


def _compare(segment: Segment, gpu: Backend) -> str | None:
    """What the GPU does wrong on either route, with all the solvers that it can run on this model."""
    solvers = {name for name, solver in SOLVERS.items() if solver.on_device}
    for name, route in _routes(name for name in solvers if _can_run(name, segment.model)):
        if segment.model.is_sequence and isinstance(route, DrawingRoute):
            continue
        expected = route.make(segment, NUMPY)
        try:
            route.compare(route.make(segment, gpu), expected, gpu)
            if isinstance(route, WholeRoute):
                compare_checkers(segment, gpu)
        except Exception as error:
            gpu.release_memory()
            return f"where the {name}, {failure(error)}"
    return None


def _agrees(gpu: Backend) -> bool:
    print(f"\nThe GPU against the host, on {_INSTANCES} instances of {_WAVELENGTHS} wavelengths")
    print("The first time, this waits for the GPU's kernels to compile.", flush=True)
    causes = []
    kinds = (sample_nodes, sample_policies, sample_sequences) if routes.has_kernels() else ()
    for segment in (segment for kind in (sample_segments, *kinds) for segment in kind(_WAVELENGTHS, _INSTANCES)):
        causes.append(cause := _compare(segment, gpu))
        print(f"{segment.point.id:<29}{f'DIFFER: {cause}' if cause else 'equal'}", flush=True)
    return not any(causes)


def _on_one_core(model: Model) -> PointSums:
    worker, instances = Worker(_job(_TIMED_SOLVERS), 0), _INSTANCES
    while True:
        sums = worker.run((sample_segment("timed", model, instances),)).spans[0].point_sums
        if sums.stage_seconds.total() >= _TIMED_SECONDS:
            return sums
        instances *= 4


def _on_gpu(model: Model, route: Route, gpu: Backend) -> PointSums:
    """A full batch, since a smaller one may leave most of the GPU idle."""
    instances = route.batch_instances(sample_segment("timed", model, MOST_INSTANCES), gpu)
    while True:
        segment = sample_segment("timed", model, instances)
        try:
            route.make(segment, gpu)  # The first time, CuPy may compile, and its pool has to grow.
            started, made = perf_counter(), route.make(segment, gpu)
            return route.finish(made, segment, gpu, perf_counter() - started).sums
        except MemoryError:
            if instances == 1:
                raise
        instances //= 2


def _print_rate(name: str, sums: PointSums) -> None:
    seconds = [*(sums.stage_seconds[stage] for stage in _STAGES), sums.stage_seconds.total()]
    figures = [*(sums.instances / each for each in seconds), sums.instances]
    print(f"{name:<13}" + "".join(f"{figure:>13,.0f}" for figure in figures), flush=True)


def _print_rates(gpu: Backend | None) -> None:
    print(f"\nInstances per second, with the solvers {', '.join(_TIMED_SOLVERS)} and without rows")
    for title, model in _TIMED.items():
        print(f"\n{title}\n{'':<13}" + "".join(f"{heading:>13}" for heading in (*_STAGES, "all stages", "timed on")))
        _print_rate("one core", _on_one_core(model))
        if gpu:
            for name, route in _routes(_TIMED_SOLVERS):
                _print_rate(name, _on_gpu(model, route, gpu))


def main(arguments: list[str]) -> int:
    argparse.ArgumentParser("lexbatch doctor", description="Check this machine, and its GPU if it has one.").parse_args(
        arguments
    )
    print("Versions:", ", ".join(f"{name} {version}" for name, version in package_versions().items()))
    print(f"Cores: {usable_cores()}")
    gpu = _describe_gpus()
    graph, sessions = draw(model_of(256, "fanout", "uniform", k=4, sessions=12), 0, 0, 1).instance(slice(None))
    solves = verify(graph, sessions, solve(graph, sessions).match).wlex
    print(f"Solver: wlex {'passes' if solves else 'FAILS'} the checker.")
    agrees = gpu is None or _agrees(gpu)
    if solves:
        _print_rates(gpu if agrees else None)
    return 0 if solves and agrees else 1
