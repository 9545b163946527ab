"""`lexbatch table`."""

import csv
import io
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from runs import inline, limit_shards, result_files

import lexbatch
from lexbatch.cli.escaping import escape_latex, escape_markdown
from lexbatch.cli.main import main

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")


@pytest.fixture
def table(capsys):
    def printed(line):
        capsys.readouterr()
        assert main(["table", *shlex.split(line)]) == 0
        out = capsys.readouterr().out
        return list(csv.DictReader(io.StringIO(out))) if "--format csv" in line else out

    return printed


def test_csv_has_every_row_with_the_digits_of_its_interval(table):
    run = inline("sweep.wavelengths=8 sweep.load=range(0.5,2,0.05) solvers=[matching,wlex] instances=300")
    rows = table("run --columns blocking,matched_diff --format csv")
    names = [name + end for name in ("blocking", "matched_diff") for end in ("", "_low", "_high")]
    assert list(rows[0]) == ["load", "solver", *names, "complete", "hit_cap"]
    for row, exact in zip(rows, lexbatch.load_summary(run).to_pylist(), strict=True):
        assert float(row["load"]) == exact["load"]
        assert row["solver"] == exact["solver"]
        half_width = (exact["blocking_high"] - exact["blocking_low"]) / 2
        assert half_width / 10 < 10 ** -len(row["blocking"].partition(".")[2]) <= half_width
        assert [float(row[name]) for name in names] == pytest.approx(
            [exact[name] for name in names], abs=half_width / 2
        )


def test_a_rare_loss_is_a_plain_fraction(table):
    inline("sweep.conversion=full sweep.load=0.3 sweep.sampling=rare solvers=[wlex] instances=300")
    (row,) = table("run --format csv")
    exact = lexbatch.exact_blocking(64, "full", load=0.3)
    assert float(row["blocking"]) == pytest.approx(exact, rel=0.2, abs=0)
    assert row["jain"] == ""
    mantissa, exponent = row["blocking"].split("e")
    assert rf"wlex   & ${mantissa}\times10^{{{exponent}}}$ [$" in table("run --format latex")


def test_labels_are_escaped_and_a_key_that_is_null_in_some_rows_is_shown(table):
    Path("t.csv").write_text('slot,session,wavelength\n0,=1+1,0\n0,"a|b, &c",0\n')
    Path("w_1.csv").write_text('session,weight\n=1+1,1\n"a|b, &c",2\n')
    inline("sweep.traffic=trace sweep.trace=t.csv sweep.weights=[null,w_1.csv] solvers=[wlex]")
    assert [(row["weights"], row["class"]) for row in table("run --by-class --format csv")] == [
        (weights, label) for weights in ("", "w_1.csv") for label in ("'=1+1", "a|b, &c")
    ]
    assert r"| w_1.csv | wlex   | a\|b, \&c |" in table("run --by-class")
    assert r"w\_1.csv & wlex   & a\textbar{}b, \&c &" in table("run --by-class --format latex")


@pytest.mark.parametrize(("is_terminal", "label"), [(False, "Łódź".encode()), (True, b"?\xf3d?")])
def test_output_is_utf8_unless_it_goes_to_a_terminal(monkeypatch, is_terminal, label):
    Path("t.csv").write_text("slot,session,wavelength\n0,Łódź,0\n", encoding="utf-8")
    inline("sweep.traffic=trace sweep.trace=t.csv solvers=[wlex]")
    written = io.BytesIO()
    written.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written, encoding="cp1252"))
    assert main(["table", "run", "--by-class", "--format", "csv"]) == 0
    assert label in written.getvalue()


def test_a_share_just_under_one_is_not_shown_as_one(table):
    slots = [f"{slot},a,0" for slot in range(250)] + ["0,a,0"] * 40 + ["0,b,1"]
    Path("t.csv").write_text("\n".join(["slot,session,wavelength", *slots]))
    inline("sweep.traffic=trace sweep.trace=t.csv sweep.wavelengths=2 sweep.conversion=full solvers=[first_fit]")
    (row,) = table("run --columns is_lex --format csv")
    assert row["is_lex"] == "0.996"


def test_escapes():
    assert escape_latex(r"[5%] \x{$#}--^") == r"{[}5\%] \textbackslash{}x\{\$\#\}-{}-\textasciicircum{}"
    assert escape_markdown(r"__main__:a_b <i>*[x]\`") == r"\_\_main\_\_:a_b \<i\>\*\[x\]\\\`"


def test_points_that_hit_the_cap_or_are_unfinished_are_marked(table, monkeypatch):
    limit_shards(monkeypatch, 1000)
    run = inline("sweep.sessions=2 solvers=[wlex] instances=400 precision=0.001")
    assert "hit the cap" in table("run --format latex")
    assert [row["hit_cap"] for row in table("run --by-class --format csv")] == ["true", "true"]
    result_files(run)[0].unlink()
    assert table("run --by-class").count("unfinished") == 2
    assert [row["complete"] for row in table("run --format csv")] == ["false"]


def test_refusals_name_the_fix(capsys):
    inline("sweep.sessions=65 solvers=[wlex] instances=2")
    for line, expected in {
        "--columns blockng": "Did you mean blocking?",
        "--where sweep.k=3": "Did you mean k?",
        "--where k=4": "It has the values 3",
        "--by-class": "no results by class",
        "--digits 0": "1 to 15",
        "--across lod": "Did you mean load?",
    }.items():
        assert main(["table", "run", *line.split()]) == 2
        assert expected in capsys.readouterr().err


def cells_of(markdown):
    heading, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in markdown.splitlines()[:-2])
    return [dict(zip(heading, row, strict=True)) for row in rows]


def test_digits_are_significant_digits(table):
    (exact,) = lexbatch.load_summary(inline("solvers=[wlex] instances=30")).to_pylist()
    (row,) = table("run --columns blocking,matched,instances --digits 4 --format csv")
    for name in ("blocking", "blocking_low", "matched_high"):
        assert row[name] == f"{exact[name]:#.4g}"
    assert row["instances"] == "30"


def test_across_has_the_same_cells_in_a_column_for_each_value(table):
    cases = "[{k:1,load:[0.5,1]},{k:3,load:1}]"
    inline(f"sweep.wavelengths=8 sweep.cases={cases} solvers=[wlex] instances=30")
    long = {(row["k"], row["load"]): row["blocking"] for row in cells_of(table("run --columns blocking"))}
    assert cells_of(table("run --columns blocking --across k")) == [
        {"load": "0.5", "solver": "wlex", "blocking k=1": long["1", "0.5"], "blocking k=3": "-"},
        {"load": "1", "solver": "wlex", "blocking k=1": long["1", "1"], "blocking k=3": long["3", "1"]},
    ]
    assert [row["blocking k=3_low"] != "" for row in table("run --across k --format csv")] == [False, True]


def test_a_column_has_one_style_and_keys_that_follow_are_left_out(table):
    inline("sweep.wavelengths=8 sweep.conversion=full sweep.load=0.6 sweep.delays=[0,1,3] solvers=[wlex] instances=3")
    rows = cells_of(table("run --columns blocking_exact,delay_p99"))
    assert list(rows[0]) == ["delays", "solver", "blocking_exact", "delay_p99"]
    assert ["e-" in row["blocking_exact"] for row in rows] == [True] * 3
    assert float(rows[0]["blocking_exact"]) == pytest.approx(lexbatch.exact_blocking(8, "full", load=0.6), rel=1e-5)
    assert rows[0]["delay_p99"] == "0 [0, 0]"
    assert "warmup" in table("run --format csv")[0]
    assert list(cells_of(table("run --across wait"))[0])[:3] == ["delays", "solver", "share wait=1"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, as in Debian's texlive-latex-base")
def test_the_latex_compiles_without_any_package(table):
    labels = [r"[a]*\x{$#}%&_", '*<b>|~^`""--', "Zoë"]
    rows = [f'{slot},"{label}",0' for slot in range(9) for label in labels]
    Path("t.csv").write_text("\n".join(["slot,session,wavelength", *rows]), encoding="utf-8")
    inline("sweep.traffic=trace sweep.trace=t.csv sweep.k=[1,3] solvers=[first_fit,wlex]")
    inline("sweep.conversion=full sweep.load=[0.3,1] solvers=[wlex] instances=9", "rare")
    lines = (
        "run --by-class",
        "run --across class",
        "run --by-class --across solver",
        "rare --columns blocking_exact --digits 2",
    )
    tables = "\n".join(table(f"{line} --format latex") for line in lines)
    Path("t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}", encoding="utf-8")
    compiled = subprocess.run(["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"], capture_output=True)
    assert compiled.returncode == 0, compiled.stdout.decode(errors="replace")
    assert Path("t.pdf").read_bytes().startswith(b"%PDF")
