"""Every kernel goes through numba-cuda's real compiler, linker and launcher. Only the driver is a stand-in."""

import ctypes
import re
import subprocess
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from cuda.core._kernel_arg_handler import ParamHolder
from numba.cuda import config, dispatcher
from numba.cuda.cudadrv import devices, driver
from simulator import forget_kernels
from stand_in import cupy as stand_in

from lexbatch.backend import Backend
from lexbatch.checker.grading import judge
from lexbatch.launch import cuda
from lexbatch.solvers.registry import SOLVERS, Problem
from lexbatch.sweep.gpu.samples import sample_segment, sample_segments
from lexbatch.workload.draw import draw_on
from lexbatch.workload.model import Model

pytestmark = [pytest.mark.xdist_group("assembly"), pytest.mark.filterwarnings("error:.*Grid size")]

ARCHITECTURES = 75, 80, 86, 89, 90, 100, 120
ROUTINES = "_deal", "_fill", "_fit", "_judge", "_match"
EMPTY = Model(4, "fanin", "bernoulli", k=3, sessions=2, load=1e-9)
DEVICE = Backend("cupy", stand_in, 1 << 18)


def solve_and_judge(segment):
    batch = cuda.on_device(draw_on(DEVICE, segment.model, 0, 0, len(segment), segment.trace), DEVICE)
    names = [name for name, solver in SOLVERS.items() if solver.on_device and (batch.complete or name != "round_robin")]
    judge(batch, stand_in.stack([SOLVERS[name].run(Problem(batch)) for name in names], axis=0))


@pytest.fixture(scope="module")
def launches(tmp_path_factory):
    """By routine, the kernel and the parameters of each launch that the solvers and the checker make on any model."""
    context, found = mock.MagicMock(device=SimpleNamespace(compute_capability=(7, 5), id=0)), {}
    launch = dispatcher._Kernel.launch

    def note_launch(kernel, *arguments):
        with mock.patch.object(dispatcher, "launch") as to_driver:
            launch(kernel, *arguments)
        routine = re.search(r"(_[a-z]+)_[0-9a-f]{16}", kernel.entry_name)[1]  # with its fingerprint
        found.setdefault(routine, []).append((kernel, to_driver.call_args.args[3:]))

    forget_kernels()
    with (
        mock.patch.object(devices._runtime, "get_or_create_context", return_value=context),
        mock.patch.object(devices._runtime, "ensure_context", nullcontext),
        mock.patch.object(driver, "_to_core_stream", lambda stream: stream),
        mock.patch.object(dispatcher, "LaunchConfig"),
        mock.patch.object(dispatcher._Kernel, "launch", note_launch),
        mock.patch.object(config, "CACHE_DIR", str(tmp_path_factory.mktemp("kernels"))),
    ):
        for segment in (*sample_segments(8, 1), *sample_segments(8, 3), sample_segment("empty", EMPTY, 2)):
            solve_and_judge(segment)
        yield found
    forget_kernels()


def ptx_of(launches, routine):
    return launches[routine][0][0].inspect_asm(None)


def test_each_routine_is_compiled_once_for_all_models(launches):
    assert {name: len({kernel for kernel, _ in own}) for name, own in launches.items()} == dict.fromkeys(ROUTINES, 1)


@pytest.mark.parametrize("routine", ROUTINES)
def test_a_launch_passes_what_the_kernel_declares(launches, routine):
    entry = re.search(r"\.entry [^(]*\((.*?)\)", ptx_of(launches, routine), re.DOTALL)[1]
    declared = [int(bits) // 8 for bits in re.findall(r"\.param \.[a-z](\d+)", entry)]
    assert sum(declared) <= 4096
    for _, parameters in launches[routine]:
        ParamHolder(parameters)  # It refuses what the driver could not be given.
        assert [{bool: 1, int: 8}.get(type(value)) or ctypes.sizeof(value) for value in parameters] == declared


@pytest.mark.parametrize("routine", ROUTINES)
def test_a_kernel_assembles_without_spills(launches, routine, tmp_path):
    ptxas = Path(*pytest.importorskip("nvidia.cuda_nvcc", reason="ptxas comes with CUDA 12").__path__, "bin", "ptxas")
    (source := tmp_path / "kernel.ptx").write_text(ptx_of(launches, routine))
    for architecture in ARCHITECTURES:
        command = [ptxas, "--verbose", f"--gpu-name=sm_{architecture}", source, "--output-file", tmp_path / "cubin"]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, report


def test_a_later_process_loads_the_kernels_from_the_cache(launches):
    forget_kernels()
    with mock.patch.object(dispatcher, "compile_cuda", side_effect=AssertionError("compiled again")):
        solve_and_judge(sample_segment("again", EMPTY, 2))
    (compiled, _), *_, (loaded, _) = launches["_judge"]
    assert loaded is not compiled
    assert loaded.inspect_asm(None) == compiled.inspect_asm(None)
