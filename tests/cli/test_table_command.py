"""`lexbatch table`."""

import csv
import io
import shlex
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
        assert (float(row["load"]), row["solver"]) == (exact["load"], exact["solver"])
        half_width = (exact["blocking_high"] - exact["blocking_low"]) / 2
        assert half_width / 10 < 10 ** -len(row["blocking"].partition(".")[2]) <= half_width
        assert [float(row[name]) for name in names] == pytest.approx(
            [exact[name] for name in names], abs=half_width / 2
        )


def test_a_rare_loss_is_a_plain_fraction(table):
    inline("sweep.conversion=full sweep.load=0.3 sweep.sampling=rare solvers=[wlex] instances=300")
    (row,) = table("run --format csv")
    exact = lexbatch.exact_blocking(64, "full", load=0.3)
    assert (float(row["blocking"]), row["jain"]) == (pytest.approx(exact, rel=0.2, abs=0), "")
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
    }.items():
        assert main(["table", "run", *line.split()]) == 2
        assert expected in capsys.readouterr().err
