"""The wheel as a user gets it today, with the newest packages that it allows, on the Pythons of this machine."""

import os
import re
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
from packaging.specifiers import SpecifierSet
from runs import ROOT, rows_of, summary_of

pytestmark = [pytest.mark.pythons, pytest.mark.usefixtures("in_tmp")]


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def find_pythons():
    """One for each minor version that the wheel claims, from pyenv and from PATH."""
    claimed = SpecifierSet(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["requires-python"])
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    folders = [*pyenv.glob("versions/*/bin"), *(Path(own) for own in os.get_exec_path() if "shims" not in own)]
    paths = [
        path for folder in folders for path in folder.glob("python3.*") if re.fullmatch(r"python3\.\d+", path.name)
    ]
    return {path.name: path for path in reversed(paths) if path.name.removeprefix("python") in claimed}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder, cwd=ROOT)
    return next(folder.glob("*.whl"))


def install(python, requirement):
    """Make an environment in a folder named after the interpreter, and return a function that runs Python there."""
    venv = Path(python.name, "venv").absolute()
    call(sys.executable, "-m", "uv", "venv", "--python", python, venv)
    call(sys.executable, "-m", "uv", "pip", "install", "--python", venv, requirement)
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": ""}
    return partial(call, venv / "bin/python", "-P", cwd=venv.parent, env=environment)


def test_every_python_compiles_every_kernel_and_gives_the_rows_of_the_oldest(wheel):
    pythons = find_pythons()

    def try_out(name):
        install(pythons[name], wheel)(ROOT / "tests/every_kernel.py")
        runs = sorted(Path(name).glob("*/manifest.json"))
        return {run.parent.name: rows_of(run.parent).drop_columns("trace") for run in runs}

    with ThreadPoolExecutor(2) as pool:
        rows = dict(zip(sorted(pythons), pool.map(try_out, sorted(pythons)), strict=True))
    print("Tried:", *rows)
    oldest, *_ = rows.values()
    assert len(oldest) >= 6
    assert [(name, run) for name in rows for run in oldest if rows[name][run] != oldest[run]] == []


@pytest.mark.skipif(sys.platform != "linux", reason="the mock device needs Linux")
def test_the_cuda_extra_gives_the_rows_of_the_host_on_the_newest_python(wheel):
    """`make test-cuda` holds its packages to the versions that the mock knows, and so would miss a new release."""
    name, newest = max(find_pythons().items())
    python = install(newest, f"{wheel}[cuda12]")
    sweep = "lexbatch sweep.wavelengths=8 instances=50 executor=inline report=false"
    python("-m", *sweep.split(), "backend=numpy", "output=host")
    printed = python(ROOT / "tests/cuda/mock_gpu", *sweep.split(), "backend=cupy", "output=device")
    print("Tried the extra cuda12 on", name)
    assert "launches" in printed
    assert {row["backend"] for row in summary_of(f"{name}/device")} == {"cupy"}
    assert rows_of(f"{name}/device") == rows_of(f"{name}/host")
