"""The routes through a GPU and the choice between them, on a strict stand-in for CuPy with the host's kernels.

The launch code and the guards against wrong kernels are tested in tests/cuda.
"""

import ctypes.util
import inspect
import re
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from gpus import EVERY_MODEL, assert_same_results, backends_of, has_gpu, use_stand_in
from runs import inline, manifest_of, rows_of, sums_of
from stand_in import cupy as stand_in

import lexbatch
from lexbatch.backend import NUMPY, open_cupy
from lexbatch.cli import doctor
from lexbatch.cli.main import main
from lexbatch.errors import InputError, RunError
from lexbatch.sweep.gpu import device, memory, routes
from lexbatch.sweep.gpu.samples import sample_segment
from lexbatch.sweep.shard import Job
from lexbatch.sweep.stages import Stages
from lexbatch.sweep.worker import Worker
from lexbatch.workload.model import model_of

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

MODEL = model_of(16, "circular", "bernoulli", k=3, sessions=4, fibers=4)
JOB = Job(0, ("matching", "wlex"), "auto", frozenset([False]))


@pytest.fixture
def fake_gpu(monkeypatch):
    """The stand-in's settings, and `launched`: the instances of each launch."""

    def launch(routine, batch, *arguments):
        settings.launched.append(len(batch))
        values = batch.offsets, *batch.rows, batch.session, batch.outputs, batch.sessions, *arguments
        routine.on_host(*(value if isinstance(value, int) else value._data for value in values))

    def launcher(batch):
        most = int(np.diff(batch.offsets._data).max())
        return SimpleNamespace(xp=stand_in, launch=launch, fitted_to=launcher, most_channels=most)

    settings = use_stand_in(monkeypatch)
    settings.launched = []
    monkeypatch.setattr(routes, "has_kernels", lambda: True)
    monkeypatch.setattr(routes, "must_compile_kernels", lambda: False)
    monkeypatch.setattr(routes, "for_kernels", lambda batch, backend: replace(batch, device=launcher(batch)))
    return settings


@pytest.fixture
def without_kernels(fake_gpu, monkeypatch):
    monkeypatch.setattr(routes, "has_kernels", lambda: False)


@pytest.fixture
def real_cupy_without_device():
    pytest.importorskip("cupy")
    if has_gpu():
        pytest.skip("there is a CUDA device")


def new_worker(share=1, **settings):
    return Worker(replace(JOB, **settings), share)


def backends(worker, instances, name="point"):
    return set(sums_of(worker, sample_segment(name, MODEL, instances)).backends)


def keywords_of(function):
    """Compiled functions state their signatures only in their docstrings."""
    if type(function).__name__ == "ufunc":
        return set(re.findall(r"^\s*(out) \(", type(function).__call__.__doc__, re.MULTILINE))
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:
        return set(re.findall(r"(\w+)=", function.__doc__.splitlines()[0]))


def test_the_stand_in_offers_nothing_that_cupy_lacks():
    real = pytest.importorskip("cupy")
    for owner, offered in ((real, stand_in.FUNCTIONS), (real.ndarray, stand_in.METHODS)):
        for name, keywords in offered.items():
            function = getattr(owner, name)
            assert not keywords or keywords <= keywords_of(function), name
    for name in ("asarray", "asnumpy", "int32", "int64", "uint8", "uint32", "uint64", "float64", "fuse"):
        assert hasattr(real, name)
    assert all(hasattr(real.cuda, name) for name in vars(stand_in.cuda))
    assert all(hasattr(real.ndarray, name) for name in vars(stand_in.ndarray) if not name.startswith("_"))
    assert all(hasattr(real.cuda.runtime, name) for name in vars(stand_in.cuda.runtime))
    assert all(hasattr(real.cuda.MemoryPool, name) for name in vars(stand_in.get_default_memory_pool()))
    assert issubclass(real.cuda.memory.OutOfMemoryError, MemoryError)


@pytest.mark.parametrize(
    "misuse",
    [
        "a + np.arange(4)",
        "np.arange(4) + a",
        "a[np.arange(2)]",
        "a[[0, 1]]",
        "xp.where(np.ones(4, bool), a, a)",
        "np.asarray(a)",
        "np.maximum(a, a)",
        "np.arange(4)[a]",
        "bool(a.max())",
        "range(a.max())",
        "a[a + 1]",
        "a.take(a - 1)",
        "a.__setitem__(a // 2, a)",
        "a + a.astype(xp.uint64)",
        "a >> 64",
        "(a / 2).sum()",
        "xp.argsort(a)",
        "xp.sort(a, stable=True)",
        "xp.maximum.accumulate(a)",
        "xp.add.at(a, a, 1)",
        "xp.lexsort((a, a))",
        "xp.bincount(a)",
    ],
)
def test_the_stand_in_refuses(misuse):
    names = {"np": np, "xp": stand_in, "a": stand_in.arange(4)}
    with pytest.raises((TypeError, IndexError, ValueError, AttributeError)):
        eval(misuse, names)


@pytest.mark.parametrize("has_kernels", [True, False])
def test_every_model_gives_numpys_results(fake_gpu, monkeypatch, has_kernels):
    monkeypatch.setattr(routes, "has_kernels", lambda: has_kernels)
    settings = f"{EVERY_MODEL} sweep.skew=1.5 sweep.load=1.3 instances=12"
    on_device = inline(f"{settings} backend=cupy", "device")
    assert_same_results(on_device, inline(f"{settings} backend=numpy", "host"))
    assert backends_of(on_device) == {"cupy"}
    assert bool(fake_gpu.launched) == has_kernels
    assert ("numba-cuda is not installed" in manifest_of(on_device)["backends"][0]) != has_kernels


@pytest.mark.parametrize(
    "settings",
    [
        "solvers=[wlex,flow_wlex]",
        "sweep.wavelengths=70000 sweep.conversion=fanin sweep.traffic=uniform sweep.k=2",  # with keys of 64 bits
    ],
)
def test_other_solvers_and_large_instances_are_drawn_there_and_solved_here(fake_gpu, settings):
    on_device = inline(f"{settings} instances=2 backend=cupy")
    assert rows_of(on_device) == rows_of(inline(f"{settings} instances=2 backend=numpy", "host"))
    assert backends_of(on_device) == {"cupy"}
    assert 2 not in fake_gpu.launched


def test_a_trace_with_one_huge_slot_is_solved_here(fake_gpu):
    lines = [f"{slot},a,0,{20_000 if slot == 7 else 1}\n" for slot in range(50)]
    Path("trace.csv").write_text("slot,session,wavelength,count\n" + "".join(lines))
    assert backends_of(inline("sweep.traffic=trace sweep.trace=trace.csv backend=cupy")) == {"cupy"}
    assert set(fake_gpu.launched) == {device._SAMPLE_INSTANCES}


@pytest.mark.usefixtures("fake_gpu")
def test_a_run_is_continued_on_the_other_backend():
    for instances, backend in ((20, "cupy"), (40, "numpy"), (60, "cupy")):
        mixed = inline(f"instances={instances} backend={backend}")
    assert_same_results(mixed, inline("instances=60 backend=numpy", "host"))
    assert backends_of(mixed) == {"cupy", "numpy"}


@pytest.mark.usefixtures("fake_gpu")
@pytest.mark.parametrize("rows", [True, False])
def test_without_rows_only_sums_cross(rows):
    route, gpu = routes.WholeRoute(Stages(replace(JOB, rows=rows))), open_cupy()

    def numbers_to_host(instances):
        stand_in.crossings.clear()
        route.make(sample_segment("point", MODEL, instances), gpu)
        return stand_in.crossings["numbers to host"]

    assert (numbers_to_host(640) > numbers_to_host(40)) == rows


def test_batches_follow_the_free_memory_or_the_users_limit(fake_gpu):
    fake_gpu.free_bytes = 2**22
    assert backends(new_worker(backend="cupy"), 1000) == {"cupy"}
    assert max(fake_gpu.launched) == 2**22 * 3 // 4 // memory.bytes_each(MODEL, 2, 16, MODEL.traffic.busiest + 6)
    fake_gpu.pool_limit = 2**20
    assert open_cupy().memory == 2**20


@pytest.mark.parametrize("model", [model_of(4096, "fanout", "uniform", k=8), model_of(4096, "fanin", "uniform", k=8)])
def test_no_batch_has_more_edges_than_32_bits_can_number(model):
    assert 4096 * 8 * memory.instances_that_fit(sample_segment("large", model, 10**6), 3, 10**12) < 2**31


def test_an_instance_that_never_fits_is_named_or_left_to_the_host(fake_gpu, monkeypatch):
    monkeypatch.setattr(device, "_WORTH_SECONDS", 0)
    fake_gpu.largest_array = 20_000
    with pytest.raises(RunError, match=r"w4096_.*instances 0 to 3: OutOfMemoryError"):
        inline("sweep.wavelengths=4096 instances=4 backend=cupy")
    assert backends_of(inline("sweep.wavelengths=4096 instances=4", "other")) == {"numpy"}


@pytest.mark.parametrize("slowness", [0.1, 10])
def test_the_faster_backend_is_kept(fake_gpu, monkeypatch, slowness):
    def timed(route, segment, backend):
        return route.make(segment, backend), len(segment) * (1 if backend is NUMPY else slowness)

    monkeypatch.setattr(device, "_timed", timed)
    worker, last = new_worker(), {"cupy" if slowness < 1 else "numpy"}
    assert [backends(worker, 50) for _ in range(3)] == [{"cupy"}, {"cupy"}, last]
    assert ("numpy is faster" in worker.gpu.note) == (slowness > 1)
    assert backends(worker, 50, "another short point") == last
    assert backends(worker, 500) == {"cupy"}  # A much larger batch gets a new chance.
    demanded = new_worker(backend="cupy")
    assert [backends(demanded, 50) for _ in range(3)] == [{"cupy"}] * 3


def test_a_short_run_does_not_start_the_gpu_until_it_has_proved_long(fake_gpu, monkeypatch):
    worker = new_worker(None)
    assert backends(worker, 5) == {"numpy"}
    assert fake_gpu.launched == []
    assert "short run" in worker.gpu.note
    assert new_worker(None, core_seconds=1e6).gpu.backend.name == "cupy"
    later = device.time.monotonic() + 60
    monkeypatch.setattr(device.time, "monotonic", lambda: later)
    assert backends(worker, 5) == {"cupy"}
    assert new_worker(0).gpu.note == "numpy, because the worker has no GPU"


def test_compiling_is_counted_and_the_worker_uses_the_host_meanwhile(fake_gpu, monkeypatch):
    child, started = SimpleNamespace(has_ended=False), []
    monkeypatch.setattr(routes, "must_compile_kernels", lambda: True)
    monkeypatch.setattr(device, "Precompiler", lambda job: started.append(job) or child)
    monkeypatch.setattr(device, "usable_cores", lambda: 1)
    brief = new_worker(None, core_seconds=30)
    assert backends(brief, 5) == {"numpy"}
    assert started == []
    assert "does not repay compiling" in brief.gpu.note
    long = new_worker(None, core_seconds=300)
    assert backends(long, 5) == {"numpy"}
    assert backends(long, 5) == {"numpy"}
    assert len(started) == 1
    assert fake_gpu.launched == []
    child.has_ended = True
    assert backends(long, 5) == {"cupy"}
    assert backends(new_worker(None, backend="cupy"), 5) == {"cupy"}
    assert len(started) == 1


def test_auto_gives_the_gpu_to_one_thread_and_starts_no_ray(fake_gpu, monkeypatch):
    monkeypatch.setattr(device, "_WORTH_SECONDS", 0)
    monkeypatch.setattr("lexbatch.sweep.executors.auto.RayExecutor", None)
    settings = "sweep.wavelengths=16 instances=30000"
    run = lexbatch.run([*settings.split(), "executor=auto", "executor.workers=2", "output=run"])
    assert backends_of(run) == {"cupy", "numpy"}
    assert rows_of(run) == rows_of(inline(f"{settings} backend=numpy", "host"))


@pytest.mark.parametrize("has_kernels", [True, False])
def test_a_gpu_that_differs_is_dropped_or_refused(fake_gpu, monkeypatch, has_kernels):
    monkeypatch.setattr(routes, "has_kernels", lambda: has_kernels)
    fake_gpu.faulty = True
    worker = new_worker()
    assert worker.gpu.note.startswith("numpy, because the GPU was dropped: on point sample")
    assert backends(worker, 5) == {"numpy"}
    with pytest.raises(RunError, match="The GPU cannot be used: on point sample"):
        inline("instances=5 backend=cupy")
    assert rows_of("run").num_rows == 0


@pytest.mark.usefixtures("without_kernels")
def test_wrong_draws_are_caught_in_mid_run(monkeypatch):
    worker, take = new_worker(backend="cupy"), stand_in.ndarray.take
    assert backends(worker, 100) == {"cupy"}

    def spoilt(table, at, **axis):  # Only the table of each wavelength's edges has this type.
        return take(table, at // 2 if table.dtype == np.uint32 else at, **axis)

    monkeypatch.setattr(stand_in.ndarray, "take", spoilt)
    with pytest.raises(RunError, match=r"differs from the host in edges\. The 100 instances that it did before"):
        backends(worker, 100)


def test_sums_that_go_wrong_only_in_a_large_batch_are_caught(fake_gpu, monkeypatch):
    einsum = stand_in.einsum
    monkeypatch.setattr(stand_in, "einsum", lambda how, *x: einsum(how, *(own[..., :9000] for own in x)))
    worker = new_worker(backend="cupy")
    assert backends(worker, 100) == {"cupy"}
    with pytest.raises(RunError, match="differs from the host in the sums of"):
        backends(worker, 9001)


@pytest.mark.parametrize("faulty", [False, True])
def test_doctor_compares_every_model_and_times_every_route(fake_gpu, monkeypatch, capsys, faulty):
    for name, value in {"_WAVELENGTHS": 16, "_INSTANCES": 6, "_TIMED_SECONDS": 0}.items():
        monkeypatch.setattr(doctor, name, value)
    fake_gpu.free_bytes = 2**24
    fake_gpu.faulty = faulty
    assert main(["doctor"]) == faulty
    printed = capsys.readouterr().out
    assert printed.count("DIFFER" if faulty else " equal\n") == 63
    timed = re.findall(r"^(\w[\w ]+?)(?: +[\d,]+){6}$", printed, re.MULTILINE)
    assert timed == ["one core", *["GPU draws", "GPU does all"] * (not faulty)] * 2


@pytest.mark.usefixtures("real_cupy_without_device")
def test_without_a_driver_auto_falls_back_and_cupy_is_an_error(monkeypatch, capsys):
    assert new_worker().gpu.note.startswith("numpy, because CuPy found no working CUDA GPU")
    with pytest.raises(InputError, match="backend=cupy cannot be used: CuPy found no working"):
        inline("instances=5 backend=cupy")
    monkeypatch.setattr(doctor, "_TIMED_SECONDS", 0)
    assert main(["doctor"]) == 0
    assert re.search(r"numba \d.*\nCores: \d+\nGPUs: none usable", capsys.readouterr().out)


@pytest.mark.usefixtures("real_cupy_without_device")
@pytest.mark.skipif(ctypes.util.find_library("cuda") is not None, reason="there is a driver")
def test_without_a_driver_cupy_is_not_even_imported(monkeypatch):
    monkeypatch.delitem(sys.modules, "cupy")
    assert "no NVIDIA driver" in new_worker(None, core_seconds=1e6).gpu.note
    assert "cupy" not in sys.modules


def test_without_cupy_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert all("cuda12" in new_worker(share).gpu.note for share in (None, 1))


def with_xp(xp, allocations, state):
    state["level"] = xp.maximum(state.get("level", 0) + allocations - 1, 0)
    return state["level"] - 2


def with_numpy(allocations):
    return np.maximum(allocations, 1)


def starved(requests, allocations):
    return ((requests > 0) & (allocations == 0)).sum(axis=1)


def one_channel():
    while True:
        yield [0], [0]


@pytest.mark.parametrize(
    ("part", "backend", "note"),
    [
        ({"policy": with_xp}, "cupy", "agrees with the host"),
        ({"policy": with_numpy}, "numpy", "with_numpy raised TypeError"),
        ({"traffic": one_channel}, "numpy", "your own traffic"),
    ],
)
def test_a_users_array_code_runs_on_the_device_or_falls_back_with_a_note(fake_gpu, part, backend, note):
    settings = {"wavelengths": 4, "slots": 3, "warmup": 1, "instances": 6, "executor": "inline", "metrics": [starved]}
    on_device, on_host = (lexbatch.run(**settings, **part, backend=name, output=name) for name in ("cupy", "numpy"))
    assert rows_of(on_device) == rows_of(on_host)
    assert set(lexbatch.load_summary(on_device)["backend"].to_pylist()) == {backend}
    assert note in manifest_of(on_device)["backends"][-1]
