"""Continuing a run: what is mended, what is added, and what is refused with nothing touched."""

import json
import shutil
from pathlib import Path

import pytest
from runs import ROOT, inline, limit_shards, manifest_of, result_files, rows_of, snapshot, summary_of

import lexbatch
from lexbatch.errors import InputError

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

SWEEP = "sweep.wavelengths=8 sweep.k=[1,3] instances=100"


@pytest.fixture
def run(in_tmp, no_report, monkeypatch):
    limit_shards(monkeypatch, 4000)
    return inline(SWEEP)


def assert_continues(run, settings):
    """The files that are there stay as they are, and the rest is what an undisturbed run has."""
    before = snapshot(run / "results")
    assert rows_of(inline(settings)) == rows_of(inline(settings, "undisturbed"))
    assert before.items() <= snapshot(run / "results").items()
    for ours, theirs in zip(summary_of(run), summary_of("undisturbed"), strict=True):
        untimed = [name for name in ours if not name.endswith("_seconds")]
        assert [ours[name] for name in untimed] == pytest.approx([theirs[name] for name in untimed])


@pytest.mark.parametrize(
    "change", ["", "instances=170", "sweep.k=[5,3,1] sweep.load=[1,2]", "solvers=[wlex,lex,matching]", "backend=numpy"]
)
def test_a_run_continues(run, change):
    assert_continues(run, f"{SWEEP} {change}")


def test_a_report_does_not_outlive_its_rows(run):
    (run / "report.html").touch()
    inline(f"{SWEEP} instances=101")
    assert not (run / "report.html").exists()


def test_deleted_files_are_made_again(run):
    for path in (*result_files(run)[::2], run / "summary.parquet"):
        path.unlink()
    assert_continues(run, SWEEP)


@pytest.mark.parametrize(
    "spoil",
    [lambda content: b"", lambda content: content[:-1], lambda content: content[:900], lambda content: content[900:]],
    ids=["empty", "a byte short", "no footer", "no start"],
)
def test_a_truncated_file_is_set_aside_and_made_again(run, spoil):
    expected, victim = rows_of(run), result_files(run)[0]
    victim.write_bytes(spoiled := spoil(victim.read_bytes()))
    assert rows_of(inline(SWEEP)) == expected
    assert [path.read_bytes() for path in (run / "set-aside").iterdir()] == [spoiled]


def test_a_copied_file_does_not_count_twice(run):
    expected = rows_of(run)
    shutil.copy(result_files(run)[0], run / "results" / "copy.parquet")
    assert rows_of(inline(SWEEP)) == expected


def test_a_moved_run_continues_and_replays(run):
    point = summary_of(run)[0]["point"]
    sessions = lexbatch.replay(run, point, 5)[1]
    run.rename("elsewhere")
    assert rows_of(inline(f"{SWEEP} instances=101", "elsewhere")).num_rows == 606
    assert (lexbatch.replay("elsewhere", point, 5)[1] == sessions).all()


def assert_refused(settings, reason, output="run"):
    before = snapshot(".")
    with pytest.raises(InputError, match=reason):
        inline(settings, output)
    assert snapshot(".") == before


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("seed=1", "it has seed=0, not 1"),
        ("solvers=[wlex]", r"it has solvers=\[matching,lex,wlex\]"),
        ("precision=0.5", "it has precision=null"),
        ("rows=false", "it has rows=true"),
        ("instances=99", "at least instances=100"),
        ("sweep.k=3", "which this sweep lacks"),
    ],
)
def test_another_sweep_is_refused(run, change, reason):
    assert_refused(f"{SWEEP} {change}", reason)


def test_a_newer_format_is_refused(run):
    (run / "manifest.json").write_text(json.dumps(manifest_of(run) | {"format_version": 5, "new": 1}))
    assert_refused(SWEEP, "format version 5.*Upgrade")
    with pytest.raises(InputError, match="Upgrade"):
        lexbatch.load_results(run)


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("thesis.tex", "", r"holds something else \(thesis.tex\)"),
        ("manifest.json", '{"name": "a web app"}', "not lexbatch's"),
        ("manifest.json", "[", "damaged"),
    ],
)
def test_a_folder_that_holds_something_else_is_refused(name, content, reason):
    Path("run").mkdir()
    Path("run", name).write_text(content)
    assert_refused(SWEEP, reason)
    assert_refused(SWEEP, "is a file", f"run/{name}")


def test_another_runs_file_is_refused(run):
    shutil.copy(result_files(inline(f"{SWEEP} seed=1", "other"))[0], run / "results" / "theirs.parquet")
    assert_refused(SWEEP, "theirs.parquet does not belong")


@pytest.mark.parametrize(
    ("settings", "example", "extra_row"),
    [
        ("sweep.traffic=trace sweep.trace=mine.csv", "trace.csv", "0,1,Newcomer,0,1\n"),
        ("sweep.conversion=table sweep.table=mine.csv", "converter.csv", "0,15\n"),
    ],
)
def test_a_changed_input_file_is_refused_and_a_reordered_one_is_not(settings, example, extra_row):
    settings += " sweep.wavelengths=16 instances=20"
    header, *rows = (ROOT / "conf" / "examples" / example).read_text().splitlines(keepends=True)
    Path("mine.csv").write_text("".join([header, *rows]))
    run = inline(settings)
    Path("mine.csv").write_text("".join([header, *rows, extra_row]))
    assert_refused(settings.replace("=mine", "=./mine"), "content of mine.csv has changed")
    Path("mine.csv").write_text("".join([header, *reversed(rows)]))
    assert_continues(run, f"{settings} instances=30")
