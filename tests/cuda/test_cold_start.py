"""A first start under `backend=auto`, in processes that all have the mock device and begin without Numba's cache."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

COLD_START = """
import time
from numba.cuda import dispatcher
from lexbatch.sweep.gpu import routes
from lexbatch.sweep.gpu.samples import sample_segment
from lexbatch.sweep.shard import Job
from lexbatch.sweep.worker import Worker
from lexbatch.workload.model import model_of

dispatcher.compile_cuda = None  # Only the child may compile.
job = Job(0, ("first_fit",), "auto", frozenset([False]), core_seconds=1e9)
shard = (sample_segment("point", model_of(8, "fanout", "uniform", k=3), 5),)

stopped = Worker(job)
stopped.close()
assert stopped.gpu._precompiler.has_ended and routes.must_compile_kernels()

worker, notes = Worker(job), []
while not notes or not worker.gpu._precompiler.has_ended:
    notes.append(worker.run(shard).backend_note)
    time.sleep(0.5)
assert notes[0] == "numpy, while the GPU's kernels compile", notes
assert worker.run(shard).spans[0].point_sums.backends == {"cupy"}, worker.gpu.note
assert not routes.must_compile_kernels()
"""


@pytest.mark.usefixtures("mock")
def test_a_child_compiles_while_the_worker_goes_on(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import mock_gpu; mock_gpu.install()")
    path = os.pathsep.join(map(str, (tmp_path, Path(__file__).parent)))
    environment = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(tmp_path / "numba")}
    subprocess.run([sys.executable, "-c", COLD_START], env=environment, check=True, timeout=900)


@pytest.mark.usefixtures("mock")
def test_the_manuals_command_runs_a_sweep_on_the_mock(tmp_path):
    command = [sys.executable, Path(__file__).with_name("mock_gpu"), "lexbatch", "backend=cupy", "instances=200"]
    assert "launches" in subprocess.check_output(command, cwd=tmp_path, text=True, timeout=900)
