"""No number comes from a damaged file, and no loss of one strands the others."""

import json
import shlex
import shutil
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest
from runs import ROOT, inline, limit_shards, manifest_of, result_files, rows_of, snapshot, summary_of

import lexbatch
from lexbatch.cli.main import main
from lexbatch.store.folder import Folder

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

SWEEP = "sweep.wavelengths=8 sweep.k=[1,3] instances=100"


@pytest.fixture
def run(in_tmp, no_report, monkeypatch):
    limit_shards(monkeypatch, 8000)
    return inline(SWEEP)


@pytest.fixture
def format_1(in_tmp):
    """The settings that made the run, which is now in `run`."""
    shutil.copytree(ROOT / "tests" / "format_1", "run")
    shutil.copytree(ROOT / "conf" / "examples", ".", dirs_exist_ok=True)
    return " ".join(shlex.split(manifest_of("run")["command"])[3:])


def flips(path, count):
    """Leaves one bit of the file flipped at a time, the first and the last among them."""
    intact = path.read_bytes()
    for bit in (0, 8 * len(intact) - 1, *np.random.default_rng(0).integers(8 * len(intact), size=count).tolist()):
        path.write_bytes(intact[: bit // 8] + bytes([intact[bit // 8] ^ 1 << bit % 8]) + intact[bit // 8 + 1 :])
        yield bit
    path.write_bytes(intact)


def untimed(run):
    summary = lexbatch.load_summary(run)
    return summary.select([name for name in summary.column_names if not name.endswith("_seconds")])


@pytest.mark.parametrize("rows", ["true", "false"])
def test_every_flipped_bit_is_found(rows):
    run = inline(f"{SWEEP} rows={rows}")
    victim = result_files(run)[0]
    for _ in flips(victim, 300):
        with pytest.raises(RuntimeError, match=f"{victim.name} is damaged"):
            lexbatch.load_summary(run)
    assert main(["check", "run"]) == 0


def test_a_damaged_file_is_named_left_out_and_made_again(run, capsys):
    expected, victim = rows_of(run), result_files(run)[0]
    for number, _ in enumerate(flips(victim, 1), 1):
        with pytest.raises(RuntimeError, match=victim.name):
            lexbatch.load_results(run)
        assert main(["check", "run"]) == 1
        assert f"{victim.name} is damaged" in capsys.readouterr().out
        assert main(["report", "run"]) == 0
        assert f"{victim.name} is damaged" in capsys.readouterr().err
        assert sum(row["instances"] for row in summary_of(run)) < expected.num_rows
        shutil.copytree(run, copy := Path(f"copy{number}"))
        assert rows_of(inline(SWEEP, copy)) == expected
        assert [path.read_bytes() for path in copy.glob("set-aside/*")] == [victim.read_bytes()]
        assert main(["check", str(copy)]) == 0


def test_a_flip_in_format_1_is_found_or_changes_nothing(format_1):
    (victim,), expected, found = result_files("run"), (rows_of("run"), untimed("run")), 0
    for bit in flips(victim, 150):
        try:
            assert (rows_of("run"), untimed("run")) == expected, bit
        except RuntimeError as error:
            found += victim.name in str(error)
    assert found > 75


def test_a_deleted_file_is_pointed_out(run, capsys, caplog):
    result_files(run)[0].unlink()
    assert main(["report", "run"]) == 0
    assert "instances are missing: a result file is deleted" in capsys.readouterr().err
    assert main(["check", "run"]) == 1
    caplog.clear()
    lexbatch.load_results(run)
    assert "instances are missing" in caplog.text


def test_a_copied_file_is_not_read_twice(run):
    expected = rows_of(run)
    shutil.copy(result_files(run)[0], run / "results" / "copy.parquet")
    assert rows_of(run) == expected
    assert main(["check", "run"]) == 1


@pytest.mark.parametrize("name", ["summary.parquet", "class_summary.parquet", "inputs/*.npz", "manifest.json"])
def test_check_names_the_other_files_too(name, capsys):
    (victim,) = inline("+experiment=trace instances=3").glob(name)
    victim.write_bytes(victim.read_bytes().replace(b"wavelength", b"wavelengtx", 1))
    before = snapshot("run")
    assert main(["check", "run"]) == 1
    assert victim.name in capsys.readouterr().out
    assert snapshot("run") == before
    assert main(["check", "nowhere"]) == 2


SPOILT_MANIFESTS = {
    "lost": lambda path, fields: path.unlink(),
    "empty": lambda path, fields: path.write_text(""),
    "cut short": lambda path, fields: path.write_text(json.dumps(fields)[:300]),
    "no seed": lambda path, fields: path.write_text(json.dumps(fields).replace('"seed": 0, ', "")),
    "another seed": lambda path, fields: path.write_text(json.dumps(fields).replace('"seed": 0', '"seed": 1')),
    "another value": lambda path, fields: path.write_text(json.dumps(fields).replace('"load": 1.0', '"load": 1.1')),
    "no versions": lambda path, fields: path.write_text(json.dumps(fields | {"versions": {}})),
    "a point short": lambda path, fields: path.write_text(json.dumps(fields | {"points": fields["points"][1:]})),
}


@pytest.mark.parametrize("spoil", SPOILT_MANIFESTS.values(), ids=SPOILT_MANIFESTS)
def test_the_same_command_recovers_a_run_from_its_files(run, spoil):
    files, expected = snapshot(run / "results"), untimed(run)
    spoil(run / "manifest.json", manifest_of(run))
    with pytest.raises(ValueError, match="recovers the run"):
        lexbatch.load_results(run)
    before = snapshot(run)
    for other in ("seed=1", "sweep.k=3", "instances=99"):
        with pytest.raises(ValueError, match=r"not of this sweep|at least instances"):
            inline(f"{SWEEP} {other}")
    assert snapshot(run) == before
    assert untimed(inline(SWEEP)) == expected
    assert snapshot(run / "results") == files


@pytest.mark.parametrize("spoil", SPOILT_MANIFESTS.values(), ids=SPOILT_MANIFESTS)
def test_a_run_of_format_1_is_recovered_too(format_1, spoil):
    expected = rows_of("run")
    spoil(Path("run/manifest.json"), manifest_of("run"))
    assert rows_of(inline(format_1)) == expected


def test_after_format_1_is_continued_all_files_have_the_same_columns(format_1):
    assert lexbatch.load_summary("run", by_class=True).num_rows > 24
    old = rows_of("run")
    assert old["conversions"].null_count == old["sampling"].null_count == 12
    run = inline(f"{format_1} instances=5")
    assert {tuple(pq.read_schema(path)) for path in result_files(run)} == {tuple(old.schema)}
    shapes = (
        pd.read_parquet("run/results").shape,
        pl.read_parquet("run/results").shape,
        duckdb.read_parquet("run/results/*.parquet").shape,
    )
    assert set(shapes) == {(20, old.num_columns)}
    assert manifest_of(run)["format_version"] == 4
    assert main(["check", "run"]) == 0


@pytest.mark.parametrize("writes", range(4))
def test_a_migration_survives_a_kill_at_any_write(format_1, monkeypatch, writes):
    expected, write, allowed = rows_of("run"), Folder.write, iter(range(writes))

    def dying(folder, name, content):
        if next(allowed, None) is None:
            Path("run/.partial").mkdir(exist_ok=True)
            Path("run/.partial/half").write_bytes(content[:50])
            raise SystemExit
        write(folder, name, content)

    with monkeypatch.context() as patched, pytest.raises(SystemExit):  # noqa: PT012
        patched.setattr(Folder, "write", dying)
        inline(format_1)
    assert rows_of("run") == expected
    assert rows_of(inline(format_1)) == expected
    assert pq.read_table("run/results").schema == expected.schema


def test_check_misses_neither_summary(run):
    (run / "class_summary.parquet").unlink()
    assert main(["check", "run"]) == 1


def test_a_file_that_is_gone_from_format_1_is_missed_under_a_precision_too(format_1, capsys):
    fields = manifest_of("run")
    Path("run/manifest.json").write_text(json.dumps(fields | {"config": fields["config"] | {"precision": 0.1}}))
    pq.write_table(lexbatch.load_summary("run"), "run/summary.parquet")
    assert main(["check", "run"]) == 0
    result_files("run")[0].unlink()
    assert main(["check", "run"]) == 1
    assert "12 of the run's 12 instances are missing" in capsys.readouterr().out


def test_check_says_that_a_run_is_unfinished(capsys):
    def stops_at_load_2(point, rng):
        while True:
            if point.load == 2 and rng.random() < 0.01:
                raise ValueError
            yield [0], [0]

    with pytest.raises(lexbatch.RunError):
        lexbatch.run(traffic=stops_at_load_2, load=[1, 2], solvers=["wlex"], executor="inline", output="run")
    assert main(["check", "run"]) == 0
    assert "The run is unfinished: its state is failed" in capsys.readouterr().out
