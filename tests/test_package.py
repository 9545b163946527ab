"""The package as it is installed, away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from runs import ROOT, summary_of

pytestmark = pytest.mark.usefixtures("in_tmp")


def python(*arguments, cwd=None, **environment):
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, cwd=cwd, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.processes
def test_the_wheel_runs_from_any_folder():
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", Path.cwd(), cwd=ROOT)
    (wheel,) = Path().glob("*.whl")
    python("-m", "pip", "install", "--no-deps", "--no-index", "--no-compile", "--target", "site", wheel)
    site = str(Path("site").absolute())
    arguments = "+experiment=trace sweep.conversion=none solvers=[first_fit] executor=inline output=run"
    python("site/bin/lexbatch", *arguments.split(), PYTHONPATH=site)
    (row,) = summary_of("run")
    assert row["trace"].startswith(site)
    assert Path("run/report.html").exists()


def test_solve_loads_little():
    script = "import sys, numpy, lexbatch; lexbatch.solve(numpy.eye(2), [0, 1]); print(*sys.modules)"
    assert not {"ray", "hydra", "omegaconf", "matplotlib", "pyarrow"} & set(python("-c", script).split())
