"""lexbatch inside someone's program, in an awkward folder, and under the shell's limits."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import pytest
from processes import Process, command
from runs import inline, manifest_of, rows_of, summary_of

import lexbatch
from lexbatch.cli.main import main

pytestmark = pytest.mark.usefixtures("in_tmp")


@pytest.mark.usefixtures("no_report")
def test_runs_and_plots_from_threads():
    def trial(k):
        run = lexbatch.run(k=k, load=[0.5, 1], instances=20, executor="inline")
        return run, lexbatch.plot(run).content("png")

    before = dict.copy(matplotlib.rcParams)
    with ThreadPoolExecutor(4) as pool:
        runs, pictures = zip(*pool.map(trial, range(1, 5)), strict=True)
    assert dict.copy(matplotlib.rcParams) == before
    assert [summary_of(run)[0]["k"] for run in runs] == [1, 2, 3, 4]
    alone = trial(2)
    assert rows_of(runs[1]) == rows_of(alone[0])
    assert pictures[1] == alone[1]


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(("backend", "kept"), [("not_installed", "None"), ("pdf", "pdf")])
@pytest.mark.slow
def test_plot_needs_no_backend(backend, kept):
    script = (
        "import lexbatch; lexbatch.plot('run').savefig('a.png'); import os, matplotlib; "
        "print(os.environ['MPLBACKEND'], matplotlib.get_backend(auto_select=False))"
    )
    inline("instances=2")
    printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"MPLBACKEND": backend})
    assert printed.decode().split() == [backend, kept]


@pytest.mark.usefixtures("no_report")
def test_a_multirun_finishes_its_other_jobs_before_it_fails(capsys):
    settings = "-m sweep.wavelengths=8,16 solvers=[schedulers:raises_on_eight_wavelengths] instances=2"
    with pytest.raises(lexbatch.RunError, match=r"1 of the 2 jobs failed.\nsweep.wavelengths=8 .*\n.*eight"):
        inline(settings, "called")
    assert main([*settings.split(), "executor=inline", "output=command"]) == 1
    for root in ("called", "command"):
        assert [manifest_of(f"{root}/{job}")["state"] for job in (0, 1)] == ["failed", "complete"]


@pytest.mark.usefixtures("no_report")
def test_a_multirun_runs_its_other_jobs_when_one_is_refused(capsys):
    inline("-m sweep.k=1,3 instances=2")
    assert main(["-m", "sweep.k=1,2,3", "instances=2", "executor=inline", "output=run"]) == 2
    assert "1 of the 3 jobs failed.\nsweep.k=2 " in capsys.readouterr().err
    assert [summary_of(f"run/{job}")[0]["k"] for job in range(3)] == [1, 3, 3]


def test_a_report_that_a_driver_overtakes_leaves_the_finished_summary(monkeypatch, no_report, capsys):
    from lexbatch.statistics import summary

    inline("instances=2")
    partial, write = Path("run/summary.parquet").read_bytes(), summary.write_summaries

    def overtaken(*arguments):
        monkeypatch.setattr(summary, "write_summaries", write)
        inline("instances=5")
        return write(*arguments)

    monkeypatch.setattr(summary, "write_summaries", overtaken)
    assert main(["report", "run"]) == 0
    assert summary_of("run")[0]["instances"] == 5
    assert main(["check", "run"]) == 0
    Path("run/summary.parquet").write_bytes(partial)
    assert main(["check", "run"]) == 1
    assert "summary.parquet does not sum up the result files" in capsys.readouterr().out


@pytest.mark.processes
def test_files_with_the_names_of_standard_modules():
    for name in ("queue", "random", "fractions", "secrets", "heapq"):
        Path(f"{name}.py").write_text("raise SystemExit('This file is not the standard module.')")
    Path("sched.py").write_text("def idle(graph, sessions): return [-1] * len(sessions)")
    with command("solvers=[wlex,sched:idle] instances=5 executor=local output=run") as driver:
        assert driver.finish() == 0, driver.output
    assert summary_of("run")[1]["blocking"] == 1


@pytest.mark.processes
@pytest.mark.parametrize("limit", ["-n 16", "-n 8", "-v 600000", "-v 800000"])
def test_limits_give_a_report_or_a_short_error(limit):
    inline("+experiment=smoke", "warm")
    line = f'ulimit {limit}; exec "$0" -m lexbatch +experiment=smoke executor.workers=2 output=run'
    with Process(["sh", "-c", line, sys.executable], "log") as driver:
        status = driver.finish()
        assert driver.family() == []
    assert "Traceback" not in driver.output
    assert Path("run/report.html").exists() if status == 0 else f"`ulimit {limit[:2]}" in driver.output
    assert status == 0 or limit.startswith("-v")
