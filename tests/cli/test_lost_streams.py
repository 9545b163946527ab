"""Commands whose standard output or error is closed or full."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from runs import manifest_of

pytestmark = [
    pytest.mark.processes,
    pytest.mark.usefixtures("in_tmp"),
    pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux"),
]

WITHOUT_REPORT = (
    "import sys, lexbatch.sweep.driver.drive as driver; from lexbatch.cli.main import main; "
    "driver._report = lambda *arguments: None; sys.exit(main())"
)


def shell(arguments, redirection, **streams):
    line = f'"$0" -c "$1" {arguments} {redirection}'
    return subprocess.run(["sh", "-c", line, sys.executable, WITHOUT_REPORT], text=True, **streams)


@pytest.mark.parametrize("redirection", [">/dev/full 2>&-", "2>&1"], ids=["full and closed", "a pipe without a reader"])
def test_a_run_does_not_fail(redirection):
    reader, writer = os.pipe()
    os.close(reader)
    done = shell("instances=5 solvers=[first_fit] output=run", redirection, stdout=writer)
    os.close(writer)
    assert done.returncode == 0
    assert manifest_of("run")["state"] == "complete"


def test_an_answer_that_cannot_be_printed_is_an_error():
    done = shell("size --target 0.1 --wavelengths 8 --load 0.5", ">/dev/full", stderr=subprocess.PIPE)
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1
    assert "No space left" in done.stderr
