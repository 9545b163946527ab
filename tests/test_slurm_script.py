"""`jobs/slurm.sbatch` among stand-ins for Slurm, Ray and Python, which only record how they are called."""

import os
import subprocess
from pathlib import Path

import pytest
from runs import ROOT

pytestmark = [pytest.mark.processes, pytest.mark.usefixtures("in_tmp")]

STAND_INS = {
    "python": '[ "$1" = -c ] && echo 127.0.0.1 || until [ -s srun.log ]; do sleep 0.1; done',
    "ray": 'mkdir -p "$RAY_TMPDIR/ray"; echo up >"$RAY_TMPDIR/ray/ray_current_cluster"; exec sleep 60',
    "srun": "",
    "scancel": "",
}


def calls_of_a_job(**variables):
    """The arguments of the last call of each stand-in."""
    for name, action in STAND_INS.items():
        Path(name).write_text(f'#!/bin/sh\necho "$@" >{name}.log\n{action}\n')
        Path(name).chmod(0o755)
    environment = {
        "PATH": f"{Path.cwd()}:{os.environ['PATH']}",
        "SLURM_JOB_ID": str(os.getpid()),
        "SLURM_JOB_NUM_NODES": "2",
        "SLURM_CPUS_ON_NODE": "1",
        "SLURMD_NODENAME": "first",
    }
    subprocess.run(["bash", ROOT / "jobs/slurm.sbatch"], env=environment | variables, check=True, timeout=60)
    return {name: Path(f"{name}.log").read_text().split() for name in STAND_INS}


def test_a_job_gives_the_other_nodes_its_environment_and_ends_their_step():
    calls = calls_of_a_job()
    assert "--export=ALL" in calls["srun"]
    assert calls["scancel"][-1] == str(os.getpid())


def test_the_element_that_has_the_number_of_its_array_signals_only_itself():
    calls = calls_of_a_job(SLURM_ARRAY_JOB_ID=str(os.getpid()), SLURM_ARRAY_TASK_ID="3")
    assert calls["scancel"][-1] == f"{os.getpid()}_3"
