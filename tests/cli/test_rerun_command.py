"""`lexbatch rerun`."""

import shlex
import shutil
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from runs import ROOT, inline, limit_shards, manifest_of, rows_of, snapshot

import lexbatch
from lexbatch.cli.main import main
from lexbatch.sweep.driver import dispatch

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

FILES = {
    "trace.csv": "slot,session,wavelength\n"
    + "".join(f"{slot},{name},{(slot + place) % 4}\n" for slot in range(40) for place, name in enumerate("AABAB")),
    "table.csv": "from,to\n0,0\n1,0\n2,2\n3,4\n",
    "weights.csv": "session,weight\nA,1\nB,3\n",
}
SETTINGS = (
    "sweep.wavelengths=6 sweep.traffic=trace sweep.trace=trace.csv sweep.conversion=table sweep.table=table.csv "
    "sweep.weights=weights.csv solvers=[wlex] title=Mine"
)


def rerun(line):
    return main(["rerun", *line.split(), "executor=inline"])


@pytest.fixture
def run(in_tmp):
    """A run that has moved, of files that have since been deleted or changed."""
    for name, text in FILES.items():
        Path(name).write_text(text)
    inline(f"{SETTINGS} instances=5", "first").rename("run")
    inline(SETTINGS, "whole")
    Path("trace.csv").write_text("slot,session,wavelength\n0,B,1\n")
    Path("table.csv").unlink()
    Path("weights.csv").unlink()
    return Path("run").absolute()


def test_the_same_rows_go_to_a_new_folder(run):
    before = snapshot(run)
    assert rerun(run.as_uri()) == 0
    (new,) = Path("outputs").iterdir()
    assert rows_of(new) == rows_of(run)
    assert manifest_of(new)["config"] | {"output": "first"} == manifest_of(run)["config"]
    assert snapshot(run) == before


@pytest.mark.parametrize("output", ["run", "new"])
def test_a_stopped_rerun_prints_the_command_that_continues_it(run, output, monkeypatch, capsys):
    store = dispatch.store

    def store_and_stop(*arguments):
        store(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as stopping:
        limit_shards(stopping, 50)
        stopping.setattr(dispatch, "store", store_and_stop)
        assert rerun(f"run instances=null output={output}") == 130
    assert len(rows_of(output)) < 40
    assert main(shlex.split(capsys.readouterr().err.partition("To continue: ")[2])[3:]) == 0
    assert rows_of(output) == rows_of("whole")


def test_a_named_file_is_read_afresh_and_keeps_its_sessions_weights(run):
    assert rerun("run sweep.trace=trace.csv seed=4 output=new") == 0
    (row,) = rows_of("new").to_pylist()
    assert row["seed"] == 4
    assert row["session_requests"] == [1]
    assert row["min_weighted_allocation"] == pytest.approx(1 / 3)


def test_a_file_that_moved_before_the_run_was_continued_is_found(run):
    Path("moved.csv").write_text(FILES["trace.csv"])
    assert rerun("run sweep.trace=moved.csv instances=6 output=run") == 0
    Path("moved.csv").unlink()
    assert rerun("run instances=null output=run") == 0
    assert rows_of(run) == rows_of("whole")


def test_refusals_name_the_fix(run, capsys):
    Path("other.csv").write_text("slot,session,wavelength\n0,C,1\n")
    (min(Path("whole/inputs").iterdir())).write_bytes(b"")
    for line, expected in {
        "run sweep.wavelengths=3": "trace.csv spans 4 wavelengths",
        "run sweep.wavelengths=4": "table.csv spans 5 wavelengths",
        "run sweep.first_wavelength=1": "sweep.trace=FILE",
        "run unit=THz": "sweep.trace=FILE",
        "run sweep.trace=other.csv": "no weight for session 'C'",
        "run +experiment=smoke": "Leave out the experiment",
        "whole": "is missing or damaged. Give the file itself",
        "nowhere": "holds no lexbatch run",
    }.items():
        assert rerun(line) == 2
        assert expected in capsys.readouterr().err
    assert main(["rerun"]) == 2
    assert not Path("outputs").exists()


@pytest.mark.parametrize("stored", ["format_1", "format_2/rows", "format_2/sums", "format_2/scheduler"])
def test_released_runs_repeat_and_continue(stored):
    shutil.copytree(ROOT / "tests" / stored, "run")
    shutil.copy(ROOT / "tests/format_2/of_release_2.py", ".")
    old = pq.read_table("run/results").sort_by([(name, "ascending") for name in ("point", "instance", "solver")])
    blocking = lexbatch.load_summary("run")["blocking"].to_pylist()
    assert rerun("run output=new") == 0
    assert lexbatch.load_summary("new")["blocking"].to_pylist() == pytest.approx(blocking)
    if len(old):
        assert rows_of("new").select(old.column_names).to_pylist() == old.to_pylist()
    assert rerun("run instances=6 output=run") == 0
    assert main(["check", "run"]) == 0
    assert set(lexbatch.load_summary("run")["instances"].to_pylist()) == {6}
    sys.modules.pop("of_release_2", None)


def test_a_field_of_a_stored_class_can_be_changed():
    inline("sweep.classes={a:{load:0.2,weight:2},b:{load:0.5}} solvers=[wlex] instances=2")
    assert rerun("run sweep.classes.a.load=range(0.1,0.3,0.1) output=new") == 0
    assert lexbatch.load_summary("new")["load"].to_pylist() == [0.6, 0.7]


def test_a_function_that_cannot_be_imported_is_explained(capsys):
    lexbatch.run(solvers=[lambda graph, sessions: [-1] * len(sessions)], instances=1, executor="inline", output="run")
    assert rerun("run") == 2
    assert "Call lexbatch.run again" in capsys.readouterr().err
    assert rerun("run solvers=[wlex]") == 0


def test_a_changed_scheduler_is_noted(capsys):
    source = "def idle(graph, sessions):\n    return [-1] * len(sessions)\n"
    Path("of_rerun.py").write_text(source)
    inline("solvers=[of_rerun:idle] instances=1")
    for text, is_noted in ((source, False), (source.replace("[-1] *", "[-1 for _ in 'a'] *"), True)):
        Path("of_rerun.py").write_text(text)
        del sys.modules["of_rerun"]
        assert rerun("run") == 0
        assert ("has changed since the run" in capsys.readouterr().err) == is_noted
