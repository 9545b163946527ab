"""Whole sweeps through the real launch code: on the simulator with the stand-in for CuPy, and on a device if any."""

from pathlib import Path
from typing import NamedTuple

import numba.cuda
import numpy as np
import pytest
from gpus import EVERY_MODEL, EXAMPLES, assert_same_results, backends_of, has_gpu, use_stand_in
from runs import inline, manifest_of, rows_of
from simulator import RaceError, forget_kernels, use_simulator

from lexbatch.backend import open_cupy
from lexbatch.checker import grading as checker
from lexbatch.cli import doctor
from lexbatch.cli.main import main
from lexbatch.compiled import NONE
from lexbatch.errors import RunError
from lexbatch.kernels import first_fit, water_filling
from lexbatch.launch import cuda
from lexbatch.launch.routine import Arrays, Routine, Single
from lexbatch.sweep.gpu import device
from lexbatch.sweep.gpu.samples import sample_segments
from lexbatch.workload.draw import draw_on
from lexbatch.workload.model import Model

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

SOLVERS = "solvers=[first_fit,lex,matching,wlex]"
SMALL = "sweep.wavelengths=6 sweep.sessions=3 sweep.fibers=3"


@pytest.fixture
def simulated(monkeypatch):
    use_stand_in(monkeypatch)
    use_simulator(monkeypatch)
    forget_kernels()
    yield
    forget_kernels()


@pytest.fixture
def real():
    if not has_gpu():
        pytest.skip("there is no CUDA device")


@pytest.fixture(params=["simulated", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request, monkeypatch):
    request.getfixturevalue(request.param)
    monkeypatch.setattr(device, "_WORTH_SECONDS", 0)
    monkeypatch.setattr(device.Gpu, "_keep_faster", lambda *arguments, **keywords: None)


@pytest.fixture
def launches(gpu, monkeypatch):
    """The instances of each launch."""
    sizes, launch = [], cuda.Launcher.launch

    def counted(launcher, routine, batch, *arguments):
        launch(launcher, routine, batch, *arguments)
        sizes.append(len(batch))

    monkeypatch.setattr(cuda.Launcher, "launch", counted)
    return sizes


def same_on_both(settings):
    on_device = inline(f"{settings} backend=cupy", "device")
    assert_same_results(on_device, inline(f"{settings} backend=numpy", "host"))
    assert backends_of(on_device) == {"cupy"}
    return on_device


@pytest.mark.parametrize(
    ("settings", "instances"),
    [
        (f"{EVERY_MODEL} {SOLVERS} sweep.sessions=4 sweep.skew=1 sweep.load=1.3", 2),
        (f"{SMALL} sweep.conversion=full sweep.load=1.5 solvers=[first_fit,lex,matching,round_robin,wlex]", 9),
        (f"{SMALL} {SOLVERS} sweep.conversion=fanout", 2 * cuda.THREADS_PER_BLOCK + 5),
        (f"{SMALL} sweep.conversion=[full,interval,circular] sweep.load=0.2 sweep.sampling=rare", 6),
        (
            "sweep.wavelengths=8 sweep.conversion=[full,circular,fanin] "
            "sweep.classes={a:{sessions:1,load:0.8,weight:0.7},b:{sessions:3,load:0.9,weight:2}}",
            7,
        ),
        (f"sweep.wavelengths=16 sweep.traffic=trace sweep.trace={EXAMPLES / 'trace.csv'} rows=false", 25),
    ],
    ids=["every model", "five solvers", "a last block that is not full", "rare", "weighted classes", "no rows"],
)
def test_a_sweep_gives_numpys_results(launches, settings, instances):
    same_on_both(f"{settings} instances={instances}")
    assert instances in launches


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize(("load", "some"), [(1e-9, False), (0.15, True)])
def test_instances_without_channels(load, some):
    run = same_on_both(f"{SMALL} {SOLVERS} sweep.conversion=[full,circular,fanin,fanout] sweep.load={load} instances=9")
    requests = rows_of(run)["requests"].to_numpy()
    assert (requests.min(), requests.max() > 0) == (0, some)


def test_running_out_of_memory_halves_the_batch(launches, monkeypatch):
    xp, empty = open_cupy().xp, open_cupy().xp.empty

    def scarce(shape, dtype=float):
        if np.ndim(shape) and len(shape) == 3 and shape[-1] > 40:  # as scratch is shaped
            raise MemoryError
        return empty(shape, dtype=dtype)

    monkeypatch.setattr(xp, "empty", scarce)
    same_on_both(f"{SMALL} solvers=[first_fit] instances=90")
    assert launches[-6:] == [22] * 4 + [2] * 2


@pytest.mark.usefixtures("gpu")
def test_doctor(monkeypatch, capsys):
    for name, value in {"_INSTANCES": 2, "_TIMED_SECONDS": 0, "_TIMED": {"small": Model(4, "none", "uniform")}}.items():
        monkeypatch.setattr(doctor, name, value)
    monkeypatch.setattr(doctor, "sample_segments", lambda _, instances: list(sample_segments(8, instances))[::6])
    assert main(["doctor"]) == 0
    printed = capsys.readouterr().out
    assert (printed.count(" equal\n"), "\nGPU does all " in printed) == (8, True)


class Unused(NamedTuple):
    word: Single


@Routine
def _block_all(number: int, batch: Arrays, work: Unused, matches: np.ndarray) -> None:
    for channel in range(batch.offsets[number], batch.offsets[number + 1]):
        matches[channel] = NONE


@Routine
def _pass_all(number: int, batch: Arrays, work: Unused, grades: np.ndarray) -> None:
    for which in range(len(grades)):
        grades[which, number] = checker.WLEX


@Routine
def _all_write_one_word(number: int, batch: Arrays, work: Unused, matches: np.ndarray) -> None:
    matches[0] = number


def spoil(monkeypatch, victim, wrong, place=-1, when=lambda batch: True):
    """After each launch of `victim`, launch `wrong` on its argument at `place`."""
    launch = cuda.Launcher.launch

    def spoilt(launcher, routine, batch, *arguments):
        launch(launcher, routine, batch, *arguments)
        if routine is victim and when(batch):
            launch(launcher, wrong, batch, arguments[place])

    monkeypatch.setattr(cuda.Launcher, "launch", spoilt)


def assert_dropped_and_refused(settings, cause):
    dropped = inline(f"{settings} backend=auto", "dropped")
    assert_same_results(dropped, inline(f"{settings} backend=numpy", "host"))
    (note,) = manifest_of(dropped)["backends"]
    assert note.startswith("numpy, because the GPU was dropped: ")
    assert cause in note
    assert backends_of(dropped) == {"numpy"}
    with pytest.raises(RunError, match="The GPU cannot be used") as raised:
        inline(f"{settings} backend=cupy", "refused")
    assert cause in str(raised.value)
    assert not list(Path("refused").glob("results/*.parquet"))


DIFFERS = "it differs from the host in session_allocations"


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize(
    ("when", "cause"),
    [
        (lambda batch: True, f"on point sample, instances 0 to 36, {DIFFERS}"),
        (lambda batch: batch.outputs == 6, f"instances 0 to 39, {DIFFERS}"),
        (lambda batch: batch.first_instance == 80, f"instances 80 to 119, {DIFFERS}. `lexbatch doctor`"),
    ],
    ids=["at the start", "on one model", "in mid-run"],
)
def test_a_wrong_kernel_whose_results_are_valid_is_caught_by_the_host(monkeypatch, when, cause):
    monkeypatch.setattr(device, "_MOST_INSTANCES", 40)
    spoil(monkeypatch, first_fit._fit, _block_all, when=when)
    assert_dropped_and_refused(f"{SMALL} solvers=[first_fit] instances=120", cause)


@pytest.mark.usefixtures("gpu")
def test_a_wrong_solver_is_caught_by_the_checker_on_the_device(monkeypatch):
    spoil(monkeypatch, water_filling._fill, _block_all, when=lambda batch: batch.outputs == 6)
    assert_dropped_and_refused(f"{SMALL} solvers=[wlex] instances=5", "a result on it failed the checker")


@pytest.mark.usefixtures("gpu")
def test_a_checker_that_passes_everything_is_caught_beside_a_sound_solver(monkeypatch):
    spoil(monkeypatch, checker._judge, _pass_all, place=-4)
    assert_dropped_and_refused(f"{SMALL} solvers=[wlex] instances=5", "it differs from the host in grade")


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize("step", ["jit", "synchronize"])
def test_a_kernel_that_fails_to_compile_or_to_run(monkeypatch, step):
    def fail(*arguments, **keywords):
        raise RuntimeError(f"no {step}\nand a page of details")

    forget_kernels()
    monkeypatch.setattr(numba.cuda, step, fail)
    assert_dropped_and_refused(f"{SMALL} solvers=[first_fit] instances=5", f"it raised RuntimeError: no {step}. ")


@pytest.mark.usefixtures("simulated")
def test_two_threads_that_write_one_word_would_fail_every_simulated_test():
    backend = open_cupy()
    batch = cuda.on_device(draw_on(backend, Model(4, "none", "uniform"), 0, 0, 2), backend)
    with pytest.raises(RaceError):
        _all_write_one_word(batch, batch.session.copy())
