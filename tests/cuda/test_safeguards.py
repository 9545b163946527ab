"""Each safeguard catches a kernel that was made wrong on purpose."""

import subprocess
import sys
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numba.cuda
import numpy as np
import pytest
from gpus import SMALL, assert_same_results, backends_of
from runs import inline, manifest_of

from lexbatch.backend import open_cupy
from lexbatch.checker import grading as checker
from lexbatch.compiled import NONE
from lexbatch.errors import RunError
from lexbatch.kernels import first_fit, water_filling
from lexbatch.launch import cuda
from lexbatch.launch.routine import Arrays, Routine, Single
from lexbatch.sweep.gpu import memory, routes
from lexbatch.sweep.gpu.samples import sample_segment
from lexbatch.sweep.shard import Job
from lexbatch.sweep.stages import Stages
from lexbatch.workload.model import model_of

pytestmark = pytest.mark.gpu


class Unused(NamedTuple):
    word: Single


@Routine
def _block_all(number: int, batch: Arrays, work: Unused, matches: np.ndarray) -> None:
    for channel in range(batch.offsets[number], batch.offsets[number + 1]):
        matches[channel] = NONE


@Routine
def _overshoot(number: int, batch: Arrays, work: Unused, matches: np.ndarray) -> None:
    if number == 2:
        matches[batch.offsets[number]] = 1 << 30


@Routine
def _pass_all(number: int, batch: Arrays, work: Unused, grades: np.ndarray) -> None:
    for which in range(len(grades)):
        grades[which, number] = checker.WLEX


def spoil(monkeypatch, victim, wrong, place=-1, when=lambda batch: True):
    """After each launch of `victim`, launch `wrong` on its argument at `place`."""
    launch = cuda.Launcher.launch

    def spoilt(launcher, routine, batch, *arguments):
        launch(launcher, routine, batch, *arguments)
        if routine is victim and when(batch):
            launch(launcher, wrong, batch, arguments[place])

    monkeypatch.setattr(cuda.Launcher, "launch", spoilt)


def assert_dropped_and_refused(sweep, settings, cause):
    dropped = sweep(f"{settings} backend=auto", "dropped")
    assert_same_results(dropped, inline(f"{settings} backend=numpy", "host"))
    (note,) = manifest_of(dropped)["backends"]
    assert note.startswith("numpy, because the GPU was dropped: ")
    assert cause in note
    assert backends_of(dropped) == {"numpy"}
    with pytest.raises(RunError, match="The GPU cannot be used") as raised:
        sweep(f"{settings} backend=cupy", "refused")
    assert cause in str(raised.value)
    assert not list(Path("refused").glob("results/*.parquet"))


DIFFERS = "it differs from the host in session_allocations"


@pytest.mark.parametrize(
    ("when", "cause"),
    [
        (lambda batch: True, f"on point sample, instances 0 to 36, {DIFFERS}"),
        (lambda batch: batch.outputs == 6, f"instances 0 to 39, {DIFFERS}"),
        (lambda batch: batch.first_instance == 80, f"instances 80 to 119, {DIFFERS}. `lexbatch doctor`"),
    ],
    ids=["at the start", "on one model", "in mid-run"],
)
def test_a_wrong_kernel_whose_results_are_valid_is_caught_by_the_host(sweep, monkeypatch, when, cause):
    monkeypatch.setattr(memory, "MOST_INSTANCES", 40)
    spoil(monkeypatch, first_fit._fit, _block_all, when=when)
    assert_dropped_and_refused(sweep, f"{SMALL} solvers=[first_fit] instances=120", cause)


def test_a_wrong_solver_is_caught_by_the_checker_on_the_device(sweep, monkeypatch):
    spoil(monkeypatch, water_filling._fill, _block_all, when=lambda batch: batch.outputs == 6)
    assert_dropped_and_refused(sweep, f"{SMALL} solvers=[wlex] instances=5", "a result on it failed the checker")


@pytest.mark.parametrize("state", [{"memory": 3}, {"holding": 2.0}, {"delays": 2}], ids=str)
@pytest.mark.parametrize("slot", [4, 19])
def test_a_fault_that_is_read_later_names_its_own_slot(gpu, monkeypatch, state, slot):
    model = model_of(9, "circular", "uniform", k=3, slots=20, **state)
    slots = count(-model.warmup)
    spoil(monkeypatch, water_filling._fill, _overshoot, when=lambda batch: next(slots) == slot)
    route = routes.WholeRoute(Stages(Job(0, ("wlex",), "cupy", frozenset())))
    with pytest.raises(RunError, match=f"wlex on slot {slot} of instance 2 of .* it is not a valid matching"):
        route.make(sample_segment("spoilt", model, 5), open_cupy())


def test_a_checker_that_passes_everything_is_caught_beside_a_sound_solver(sweep, monkeypatch):
    spoil(monkeypatch, checker._judge, _pass_all, place=-4)
    assert_dropped_and_refused(sweep, f"{SMALL} solvers=[wlex] instances=5", "it differs from the host in grade")


def test_a_kernel_that_fails_to_compile(sweep, monkeypatch):
    def fail(*arguments, **keywords):
        raise RuntimeError("no compiler\nand a page of details")

    monkeypatch.setattr(cuda, "_kernel", cuda._kernel.__wrapped__)  # It forgets the kernels that it has.
    monkeypatch.setattr(numba.cuda, "jit", fail)
    settings = f"{SMALL} solvers=[first_fit] instances=5"
    assert_dropped_and_refused(sweep, settings, "it raised RuntimeError: no compiler. ")


# In its third batch, a solver's kernel is given an array that is too short for its results.
FAULTY_RUN = """
import sys
from lexbatch.cli.main import main
from lexbatch.launch import cuda
from lexbatch.report import page
from lexbatch.sweep.gpu import device, memory

def faulty(launcher, routine, batch, *arguments, launch=cuda.Launcher.launch):
    matches = launcher.xp.empty(1, "uint32") if batch.first_instance == 80 else arguments[-1]
    launch(launcher, routine, batch, *arguments[:-1], matches)

cuda.Launcher.launch, memory.MOST_INSTANCES, page.write_report = faulty, 40, lambda *arguments: None
device._WORTH_SECONDS, device.Gpu._keep_faster = 0, lambda *arguments, **keywords: None
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.usefixtures("mock", "in_tmp")
@pytest.mark.parametrize(("backend", "status"), [("auto", 0), ("cupy", 1)])
def test_a_kernels_fault_is_reported_in_one_line(backend, status):
    inline(f"{SMALL} solvers=[first_fit] instances=1 backend=cupy", "compiled")
    Path("faulty.py").write_text(FAULTY_RUN)
    settings = f"{SMALL} solvers=[first_fit] instances=120 backend={backend} executor.workers=1 output=run"
    command = [sys.executable, Path(__file__).with_name("mock_gpu"), "faulty.py", *settings.split()]
    ended = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert ended.returncode == status, ended.stdout
    assert ended.stdout.count("cudaErrorIllegalAddress") == 1, ended.stdout
    assert "Traceback" not in ended.stdout
