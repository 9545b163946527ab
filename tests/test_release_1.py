"""A program written against the first release, 4ae4e40, and a run folder written by it.

This file uses only what that release offered, and passes on it. It is never edited to make a change pass.
"""

import json
import runpy
import shlex
import shutil
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lexbatch

ROOT = Path(__file__).parents[1]
GRAPH, SESSIONS = np.eye(3)[[0, 0, 1, 1, 2]], ["A", "B", "B", "C", "C"]
KEYS = {
    pa.int64(): "wavelengths k sessions fibers first_wavelength seed",
    pa.float64(): "load skew duty band",
    pa.string(): "point conversion traffic trace table solver",
}
ROW_COLUMNS = {
    pa.int64(): "instance slot",
    pa.string(): "fiber",
    pa.int32(): "requests matched served_sessions min_allocation max_discrepancy",
    pa.float64(): "min_satisfaction jain gini",
    pa.bool_(): "is_maximum is_lex is_wlex maxmin_exists",
    pa.list_(pa.int32()): "session_requests session_allocations",
}
PAIRED = "blocking matched served_sessions min_allocation min_satisfaction max_discrepancy jain gini"
ESTIMATES = f"{PAIRED} {PAIRED.replace(' ', '_diff ')}_diff requests is_maximum is_lex is_wlex maxmin_exists misplaced"
SUMMARY_COLUMNS = {
    pa.int64(): "instances",
    pa.bool_(): "complete hit_cap",
    pa.string(): "backend",
    pa.float64(): " ".join(
        [f"{name} {name}_low {name}_high" for name in ESTIMATES.split()]
        + [f"{stage}_seconds" for stage in ("solver", "draw", "solve", "check", "measure", "encode")]
    ),
}


@pytest.fixture(autouse=True)
def among_the_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "conf" / "examples", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.fixture
def command(monkeypatch, capsys):
    def run(line, status=0):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["lexbatch", *shlex.split(line)])
        with pytest.raises(SystemExit) as ended:
            runpy.run_module("lexbatch", run_name="__main__")
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.out

    return run


def assert_has(schema, *groups):
    for kind, names in (pair for group in groups for pair in group.items()):
        assert {name: schema.field(name).type for name in names.split()} == dict.fromkeys(names.split(), kind)


def rows(run):
    return sorted(lexbatch.load_results(run).to_table().to_pylist(), key=lambda row: (row["point"], row["instance"]))


def test_names_stay_in_their_modules():
    homes = {
        "errors": "InputError RunError",
        "solvers.solve": "solve Result",
        "solvers.verify": "verify Verdict",
        "solvers.network": "solve_network NetworkResult",
        "solvers.bottleneck": "Bottleneck Bottlenecks",
        "store.reading": "load_results replay",
        "sweep.api": "run",
        "workload.request_graph": "request_graph",
    }
    for module, names in homes.items():
        for name in names.split():
            found = getattr(import_module(f"lexbatch.{module}"), name)
            assert name[0].isupper() or (getattr(lexbatch, name) is found and name in lexbatch.__all__)
    errors = import_module("lexbatch.errors")
    assert issubclass(errors.InputError, ValueError)
    assert issubclass(errors.RunError, RuntimeError)
    assert isinstance(lexbatch.__version__, str)


def test_the_reader_that_the_manual_names():
    assert len(import_module("lexbatch.inputs.trace").read_trace("trace.csv", 16)) == 400


def test_functions_by_position_and_by_keyword():
    weights = dict.fromkeys("ABC", 1)
    for result in (
        lexbatch.solve(GRAPH, SESSIONS, "lex", weights),
        lexbatch.solve(graph=GRAPH, sessions=SESSIONS, solver="wlex", weights=weights),
    ):
        arrays = result.match, result.sessions, result.requests, result.allocations, result.discrepancies
        assert [own.tolist() for own in arrays] == [[0, -1, 1, -1, 2], ["A", "B", "C"], [1, 2, 2], [1, 1, 1], [0, 1, 1]]
    short = result.bottlenecks()["B"]
    assert (short.sessions.tolist(), short.channels.tolist(), short.outputs.tolist()) == (["A", "B"], [0, 1], [0])
    assert (result.matched, result.explain()[:20]) == (3, "Session B has 1 of 2")
    verdict = lexbatch.verify(GRAPH, SESSIONS, [-1, 0, -1, 1, 2], None)
    assert (verdict.valid, verdict.maximum, verdict.lex, verdict.wlex) == (True, True, False, False)
    assert (verdict.maxmin_exists, verdict.witness[0], verdict.reason[:9]) == (None, (0, 0), "Session A")
    assert lexbatch.request_graph([0], 4, "interval", 3, None, 0).toarray().tolist() == [[1, 1, 0, 0]]
    routed = lexbatch.solve_network([("a", "t"), ("b", "t")], ["a", "a", "b"], [1, 1, 2], ["t"], "wlex", None)
    assert (routed.allocations.tolist(), routed.paths[2], routed.matched) == ([1, 1], ["b", "t"], 2)
    with pytest.raises(ValueError, match="no solver"):
        lexbatch.solve(GRAPH, SESSIONS, "best")


@pytest.mark.parametrize(
    "solver",
    [
        *("matching", "lex", "wlex", "first_fit", "round_robin", "published_lex", "published_wlex"),
        *("flow_lex", "flow_wlex", "published_flow_lex", "published_flow_wlex"),
    ],
)
def test_solvers(solver):
    assert lexbatch.solve(np.ones((3, 2)), [0, 0, 1], solver).matched == 2


def test_the_solve_command(command):
    flags = "--wavelengths 21-28 --conversion interval --k 3 --solver wlex --weights weights.csv --explain --json"
    answer = json.loads(command(f"solve requests.csv {flags} --out match.parquet"))
    assert (answer["solver"], answer["outputs"], answer["requests"], answer["matched"]) == ("wlex", 8, 12, 6)
    assert answer["session_requests"].keys() == answer["allocations"].keys() == answer["discrepancies"].keys()
    assert {"valid", "maximum", "lex", "wlex", "maxmin_exists"} <= answer["verdict"].keys()
    assert {"short", "sessions", "channels", "outputs"} <= answer["bottlenecks"][0].keys()
    assert {"channel", "session", "wavelength", "output"} <= set(pq.read_schema("match.parquet").names)
    for arguments in (
        "edges.csv",
        "matrix.mtx --sessions sessions.csv",
        "slot.csv --wavelengths 16 --table converter.csv",
    ):
        assert json.loads(command(f"solve {arguments} --json"))["verdict"]["wlex"]
    command("solve absent.csv", status=2)


def test_keys_flags_and_experiments(command):
    for name in ("audit", "blocking", "cluster", "conversion", "fairness", "paper", "scaling", "smoke", "trace"):
        assert "solvers:" in command(f"+experiment={name} --cfg job --resolve")
    for executor in ("executor.workers=2", "executor=local executor.workers=1", "executor=inline"):
        assert "executor:" in command(f"{executor} -c job")
    assert "wait: 5" in command("executor=cluster executor.address=auto executor.wait=5 executor.workers=3 -c job")
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/mine.yaml").write_text("# @package _global_\ninstances: 7\n")
    assert command("-m -cd own +experiment=mine seed=1,2 --cfg job").count("instances: 7") == 2
    assert "sweep" in command("--help")
    assert lexbatch.__version__ in command("--version")
    command("sweep.k=0", status=2)


def test_a_run_its_files_and_its_columns(command):
    Path("of_release_1.py").write_text("def idle(g, s, spare=0):\n    return [-1] * len(s)\n")
    sweep = (
        "wavelengths=16 conversion=circular k=3 traffic=[bursty,waveband,trace] sessions=3 load=0.5 skew=1 fibers=8 "
        "duty=0.5 band=0.5 trace=trace.csv table=null first_wavelength=0 cases=[]"
    )
    others = "solvers=[matching,wlex,of_release_1:idle] instances=4 seed=5 precision=0.5 backend=numpy title=Mine"
    run = lexbatch.run([*(f"sweep.{own}" for own in sweep.split()), *others.split(), "executor=inline", "output=run"])
    assert run == Path("run").absolute()
    assert_has(lexbatch.load_results(run).schema, KEYS, ROW_COLUMNS)
    assert_has(pq.read_table(run / "results").schema, KEYS, ROW_COLUMNS)
    assert_has(pq.read_schema(run / "summary.parquet"), KEYS, SUMMARY_COLUMNS)
    totals = {pa.string(): "point solver session", pa.int64(): "requests allocation"}
    assert_has(pq.read_schema(run / "session_totals.parquet"), totals)
    assert all((run / name).exists() for name in ("report.html", "figures/blocking.png", "figures/blocking.pdf"))
    manifest = json.loads((run / "manifest.json").read_text())
    assert (manifest["state"], manifest["config"]["seed"], manifest["config"]["sweep"]["k"]) == ("complete", 5, 3)
    assert {"format_version", "command", "versions", "backends", "failures"} <= manifest.keys()
    assert manifest["points"][0]["id"] == "w16_circular_k3_bursty_s3_load0.5_skew1_fibers8_duty0.5"
    assert [len(entry["session_labels"]) > 1 for entry in manifest["inputs"].values()] == [True]
    span = json.loads(pq.read_metadata(next(run.glob("results/*.parquet"))).metadata[b"lexbatch"])["spans"][0]
    assert {"solver_seconds", "stage_seconds", "backends"} <= span["tally"].keys()
    assert len(rows(run)) == 3 * 4 * 3


def test_a_run_of_format_1_opens_replays_and_continues(command):
    shutil.copytree(ROOT / "tests" / "format_1", "run")
    stored = rows("run")
    assert len(stored) == 12
    for row in stored:
        graph, sessions = lexbatch.replay("run", row["point"], row["instance"])
        result = lexbatch.solve(graph, sessions)
        assert sorted(result.requests) == sorted(filter(None, row["session_requests"]))
        assert sorted(filter(None, result.allocations)) == sorted(filter(None, row["session_allocations"]))
    assert "wlex" in command("report run")
    made_by = json.loads(Path("run/manifest.json").read_text())["command"].removeprefix("python -m lexbatch")
    command(f"{made_by} instances=4 executor=inline output=run")
    assert [row for row in rows("run") if row["instance"] < 3] == stored
    assert pq.read_table("run/summary.parquet")["instances"].to_pylist() == [4] * 4
