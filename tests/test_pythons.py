"""The wheel on each Python of this machine that it claims: every kernel compiles, and the rows are the same."""

import os
import re
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from packaging.specifiers import SpecifierSet
from runs import ROOT, rows_of

pytestmark = [pytest.mark.pythons, pytest.mark.usefixtures("in_tmp")]


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def find_pythons():
    """One for each minor version, from pyenv and from PATH."""
    claimed = SpecifierSet(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["requires-python"])
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    folders = [*pyenv.glob("versions/*/bin"), *(Path(own) for own in os.get_exec_path() if "shims" not in own)]
    paths = [
        path for folder in folders for path in folder.glob("python3.*") if re.fullmatch(r"python3\.\d+", path.name)
    ]
    return {path.name: path for path in reversed(paths) if path.name.removeprefix("python") in claimed}


def test_every_python_gives_the_rows_of_the_oldest():
    call(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", Path.cwd(), cwd=ROOT)
    (wheel,), pythons = Path().glob("*.whl"), find_pythons()

    def try_out(name):
        call(sys.executable, "-m", "uv", "venv", "--python", pythons[name], f"{name}/venv")
        call(sys.executable, "-m", "uv", "pip", "install", "--python", f"{name}/venv", wheel)
        environment = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": ""}
        call(Path(name, "venv/bin/python").absolute(), "-P", ROOT / "tests/every_kernel.py", cwd=name, env=environment)
        runs = sorted(Path(name).glob("*/manifest.json"))
        return {run.parent.name: rows_of(run.parent).drop_columns("trace") for run in runs}

    with ThreadPoolExecutor(2) as pool:
        rows = dict(zip(sorted(pythons), pool.map(try_out, sorted(pythons)), strict=True))
    print("Tried:", *rows)
    oldest, *_ = rows.values()
    assert len(oldest) >= 6
    assert [(name, run) for name in rows for run in oldest if rows[name][run] != oldest[run]] == []
