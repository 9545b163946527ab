"""What a run does without, so that nobody waits: its report, one core for compiling, and unpacked sums."""

import os
import subprocess
import sys
import tracemalloc

import pytest
from runs import inline, summary_of

import lexbatch
from lexbatch.cli.main import main
from lexbatch.report import background
from lexbatch.statistics import summary
from lexbatch.store.folder import Folder
from lexbatch.store.stored_results import open_verified

pytestmark = pytest.mark.usefixtures("in_tmp")


def test_without_a_report_nothing_is_drawn_nothing_stale_stays_and_it_can_be_drawn_later(monkeypatch, capsys):
    def drawn():
        return sorted(path.name for path in run.rglob("*") if path.suffix in (".html", ".png"))

    with monkeypatch.context() as patch:
        patch.setattr(background, "_start", lambda: pytest.fail("a drawing process was started"))
        run = lexbatch.run(instances=5, solvers="wlex", report=False, output="run")
    assert drawn() == []
    assert len(summary_of(run)) == 1
    assert main(["check", "run"]) == 0
    assert main(["report", "run"]) == 0
    assert {"blocking.png", "report.html"} <= set(drawn())
    capsys.readouterr()
    assert main(["instances=9", "solvers=wlex", "report=false", "output=run"]) == 0
    assert drawn() == []
    assert "Report" not in capsys.readouterr().out


def test_a_point_is_held_in_a_few_kilobytes_and_summaries_do_not_depend_on_their_parts(monkeypatch):
    run = inline("sweep.load=range(0.5,1.5,0.005) instances=20 report=false")
    tracemalloc.start()
    manifest, stored_results = open_verified(Folder(run))
    stored_results.add("another file", [])
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held / 200 < 6000
    whole = [make(manifest, stored_results) for make in (summary.summarise, summary.summarise_classes)]
    monkeypatch.setattr(summary, "_POINTS_AT_ONCE", 70)
    assert whole == [lexbatch.load_summary(run, by_class) for by_class in (False, True)]


FIRST_RUN = """
import lexbatch
from lexbatch.checker import grading
from lexbatch.sweep import warm_up
from lexbatch.sweep.shard import Job

job = Job(0, ("wlex",), "numpy", frozenset())
warm_up.compile_beside(job)._child.wait()
assert warm_up.compile_beside(job) is None
warm_up._compile_checker(job)
assert grading._judge.on_host.dispatcher.stats.cache_hits and not grading._judge.on_host.dispatcher.stats.cache_misses
"""


@pytest.mark.processes
def test_on_a_first_run_a_child_compiles_the_checker(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "numba")}
    subprocess.run([sys.executable, "-c", FIRST_RUN], env=environment, check=True, timeout=300)
