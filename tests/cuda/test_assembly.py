"""What numba-cuda's compiler makes of the solvers and the checker."""

import re
import subprocess
from pathlib import Path
from unittest.mock import patch

import pytest
from numba.cuda import dispatcher

from lexbatch.backend import open_cupy
from lexbatch.checker.grading import judge
from lexbatch.launch import cuda
from lexbatch.solvers.registry import SOLVERS, Problem
from lexbatch.sweep.gpu.routes import WholeRoute
from lexbatch.sweep.gpu.samples import sample_nodes, sample_policies, sample_segment, sample_segments, sample_sequences
from lexbatch.sweep.shard import Job
from lexbatch.sweep.stages import Stages
from lexbatch.workload.draw import draw_on
from lexbatch.workload.model import model_of

pytestmark = pytest.mark.filterwarnings("error:.*Grid size")

ARCHITECTURES = 75, 80, 86, 89, 90, 100, 120
ROUTINES = (
    *("_deal", "_fill", "_fit", "_judge", "_match", "_serve"),
    *("_book", "_choose_cells", "_count_waits", "_enter", "_list_free_cells", "_release"),
    *("_audit", "_grow", "_serve_most", "_spend"),
    *("_deal_claims", "_fill_claims", "_judge_within", "_share"),
)
EMPTY = sample_segment("empty", model_of(4, "fanin", "bernoulli", k=3, sessions=2, load=1e-9), 2)


def kernels_for(segments, find=cuda._kernel):
    """By routine, the kernels that the solvers, the states and the checks launch on these segments."""
    backend, found = open_cupy(), {}

    def find_and_note(routine, value_types):
        found.setdefault(routine.function.__name__, set()).add(kernel := find(routine, value_types))
        return kernel

    with patch.object(cuda, "_kernel", find_and_note):
        for segment in segments:
            if segment.model.is_sequence or segment.model.policies or segment.model.switch.budget is not None:
                WholeRoute(Stages(Job(0, ("first_fit", "wlex"), "cupy", frozenset()))).make(segment, backend)
                continue
            batch = cuda.on_device(draw_on(backend, segment.model, 0, 0, len(segment), segment.trace), backend)
            names = [name for name in SOLVERS if SOLVERS[name].on_device and (batch.complete or name != "round_robin")]
            judge(batch, backend.xp.stack([SOLVERS[name].run(Problem(batch)) for name in names]))
    return found


@pytest.fixture(scope="module")
def kernels(installed_mock):
    kinds = sample_segments, sample_sequences, sample_nodes, sample_policies
    return kernels_for([*sample_segments(8, 1), *(segment for kind in kinds for segment in kind(8, 3)), EMPTY])


def ptx_of(kernels, routine):
    (kernel,) = kernels[routine]
    (ptx,) = kernel.inspect_asm().values()
    return ptx


def test_each_routine_is_compiled_once_for_all_models(kernels):
    assert {routine: len(found) for routine, found in kernels.items()} == dict.fromkeys(ROUTINES, 1)


@pytest.mark.parametrize("routine", ROUTINES)
def test_a_kernel_has_no_floating_point(kernels, routine):
    """Numba turns a uint64 that meets an int64 into a float64, which most GPUs are slow at."""
    assert re.findall(r"^.*\.f(?:16|32|64)\b.*", ptx_of(kernels, routine), re.MULTILINE) == []


@pytest.mark.parametrize("routine", ROUTINES)
def test_a_kernel_assembles_without_spills(kernels, routine, tmp_path):
    ptxas = Path(*pytest.importorskip("nvidia.cuda_nvcc", reason="ptxas comes with CUDA 12").__path__, "bin", "ptxas")
    (source := tmp_path / "kernel.ptx").write_text(ptx_of(kernels, routine))
    for architecture in ARCHITECTURES:
        command = [ptxas, "--verbose", f"--gpu-name=sm_{architecture}", source, "--output-file", tmp_path / "cubin"]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, report


def test_a_later_process_loads_the_kernels_from_the_cache(kernels):
    with patch.object(dispatcher, "compile_cuda", side_effect=AssertionError("compiled again")):
        loaded = kernels_for([EMPTY], find=cuda._kernel.__wrapped__)
    assert loaded["_judge"] != kernels["_judge"]
    # Names have serial numbers, and another process may have written the cache last.
    assert len({re.sub(r"_Z\w+", "", ptx_of(each, "_judge")) for each in (loaded, kernels)}) == 1
