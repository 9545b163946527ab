"""`lexbatch.plot` and `lexbatch plot`."""

import io
import re
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from PIL import Image
from runs import inline, summary_of

import lexbatch
from lexbatch.cli.main import main
from lexbatch.report import background, page
from lexbatch.report.columns import with_derived_columns

SWEEP = "sweep.wavelengths=16 sweep.sessions=3 sweep.load=[0.3,0.9,1.2] instances=60"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "write_report", lambda *arguments: None)
        patch.setattr(background, "_start", lambda: None)
        return [
            inline(f"{SWEEP} sweep.k=[2,5] sweep.conversion=[circular,full]", folder / "a" / "run"),
            inline(f"{SWEEP} sweep.k=2 seed=1 solvers=[wlex,first_fit]", folder / "b" / "run"),
        ]


def drawn(figure):
    """The line of each entry in the legend, found by its style alone."""

    def style(line):
        return line.get_color(), line.get_marker(), line.get_markerfacecolor()

    lines, (legend,) = {style(line): line for line in figure.axes[0].lines}, figure.legends
    pairs = zip(legend.get_texts(), legend.legend_handles, strict=True)
    return {text.get_text(): lines[style(handle)] for text, handle in pairs if style(handle) in lines}


def column(run, name, **fixed):
    return [row[name] for row in summary_of(run) if fixed.items() <= row.items()]


def test_values_and_intervals_are_the_summarys(runs):
    figure = lexbatch.plot(runs[0], x="load", y="jain", where={"k": np.int64(5)})
    lines = drawn(figure)
    assert list(lines) == ["matching", "lex = wlex"]
    assert list(lines["matching"].get_ydata()) == column(runs[0], "jain", k=5, solver="matching")
    band = set(figure.axes[0].collections[0].get_paths()[0].vertices[:, 1])
    assert band == {end for name in ("jain_low", "jain_high") for end in column(runs[0], name, k=5, solver="matching")}


def test_every_column_can_be_drawn(runs):
    summary = lexbatch.load_summary(runs[1])
    names = summary.column_names[summary.column_names.index("instances") :]
    numeric = [
        name for name in names if str(summary[name].type) in ("double", "int64") and not summary[name].null_count
    ]
    assert len(numeric) > 30
    for name in (name for name in numeric if not name.endswith(("_low", "_high"))):
        lines = lexbatch.plot(runs[1], y=name, where={"solver": "wlex"}, log_y=False).axes[0].lines
        (marked,) = (line for line in lines if line.get_marker() == "o")
        assert list(marked.get_ydata()) == pytest.approx(column(runs[1], name, solver="wlex"))


def test_runs_are_told_apart_and_a_solver_keeps_its_style(runs):
    lines = drawn(lexbatch.plot(runs, y="jain", where={"k": 2, "solver": ["wlex", "first_fit"]}))
    assert list(lines) == ["wlex, a/run", "wlex, b/run", "first_fit, b/run"]
    assert list(lines["wlex, b/run"].get_ydata()) == column(runs[1], "jain", solver="wlex")
    (alone,) = lexbatch.plot({"mine": runs[1]}, y="gini", where={"solver": "wlex"}).axes[0].lines
    wlex = [alone, lines["wlex, a/run"], lines["wlex, b/run"]]
    assert len({(line.get_color(), line.get_marker()) for line in wlex}) == 1
    assert wlex[1].get_linestyle() != wlex[2].get_linestyle()


@pytest.mark.usefixtures("in_tmp", "no_report")
def test_a_function_from_a_notebook_goes_by_its_own_name():
    def nobody(graph, sessions):
        return np.full(len(sessions), -1)

    nobody.__module__, nobody.__qualname__ = "__main__", "nobody"
    run = lexbatch.run(wavelengths=4, load=[1, 2], solvers=["wlex", nobody], instances=5, executor="inline")
    for name in ("nobody", nobody):
        lines = drawn(lexbatch.plot(run, y="matched", where={"solver": ["wlex", name]}))
        assert list(lines["nobody"].get_ydata()) == [0, 0]


def test_by_class(runs):
    figure = lexbatch.plot(runs[1], y="allocation", by="class", where={"solver": "wlex"})
    assert list(drawn(figure)) == ["session = 0", "session = 1", "session = 2"]
    total = sum(line.get_ydata() for line in drawn(figure).values())
    assert total == pytest.approx(column(runs[1], "matched", solver="wlex"))


def test_a_rule_without_k_gets_its_own_curve_or_level(runs):
    assert list(drawn(lexbatch.plot(runs[0], y="matched", by="k"))) == ["circular, K = 2", "circular, K = 5", "full"]
    level = drawn(lexbatch.plot(runs[0], x="k", y="matched", where={"load": 0.1 * 9}))["full"]
    assert list(level.get_ydata()) == column(runs[0], "matched", conversion="full", load=0.9, solver="wlex") * 2


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"y": "jain"}, r"differ in k \(2, 5\)"),
        ({"y": "jain", "by": "k"}, r"differ in solver \(matching, lex = wlex\)"),
        ({"x": "solver", "where": {"k": 2}}, r"differ in load \(0.3, 0.9, 1.2\)"),
        ({"y": "blokking"}, "Did you mean blocking"),
        ({"x": "sweep.load"}, "Did you mean load"),
        ({"by": "colour"}, "no key 'colour'"),
        ({"y": "backend"}, "no column 'backend'"),
        ({"y": "jain", "by": "class"}, "no column by class 'jain'"),
        ({"y": "allocation"}, "by class only"),
        ({"y": "min_weighted_allocation"}, "null at all"),
        ({"x": "duty"}, "reads the key duty"),
        ({"by": "load"}, "named twice"),
        ({"where": {"k": 4}}, "No point has k=4. It has the values 2, 5."),
        ({"where": {"k": 2, "conversion": "full"}}, "together"),
        ({"y": "max_discrepancy_diff", "by": "k", "where": {"solver": "matching"}, "log_y": True}, "logarithmic"),
        ({"width": 0}, "2 to 40 inches"),
    ],
)
def test_short_errors(runs, choice, message):
    with pytest.raises(ValueError, match=message):
        lexbatch.plot(runs[0], **choice)


def test_a_column_figure_shows_in_a_notebook_and_keeps_its_style(runs):
    before = dict(dict.items(matplotlib.rcParams))
    figure, saved = lexbatch.plot(runs[0], by="k", width="column"), io.BytesIO()
    with matplotlib.rc_context({"font.size": 30, "pdf.fonttype": 3}):
        figure.savefig(saved, format="pdf")
    assert b"/Type3" not in saved.getvalue()
    assert b"/MediaBox [ 0 0 252 " in saved.getvalue()
    assert Image.open(io.BytesIO(figure._repr_png_())).width == 525
    assert dict(dict.items(matplotlib.rcParams)) == before
    ticks = figure.axes[0].get_yticklabels(which="both")
    assert {text.get_fontsize() for text in (*ticks, *figure.legends[0].get_texts())} == {8}
    assert all(re.fullmatch("10⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", text.get_text()) for text in ticks)
    assert figure.bbox.contains(*figure.legends[0].get_window_extent().p0)


@pytest.mark.parametrize(("ending", "magic"), [("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89PNG")])
def test_the_command(runs, tmp_path, ending, magic):
    options = f"--y jain --by solver --where k=2 load=0.3,0.9 --width 3.5 --out {tmp_path}/f.{ending}"
    assert main(["plot", *map(str, runs), *options.split()]) == 0
    assert (tmp_path / f"f.{ending}").read_bytes().startswith(magic)


@pytest.mark.parametrize(
    ("options", "message"),
    [("--out f.jpg", "must end in"), ("--where k --out f.pdf", "KEY=VALUE"), ("--y jain --out f.pdf", "differ in k")],
)
@pytest.mark.usefixtures("in_tmp")
def test_the_commands_errors(runs, capsys, options, message):
    assert main(["plot", str(runs[0]), *options.split()]) == 2
    assert message in capsys.readouterr().err


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "lexbatch", "plot", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--where" in done.stdout
    assert not re.search("numpy|pyarrow|matplotlib", done.stderr)


def test_a_note_of_the_command_says_note_once(tmp_path, capsys, no_report):
    run = inline("sweep.cases=[{k:1,skew:0},{k:3,skew:1}] instances=2", tmp_path / "run")
    capsys.readouterr()
    assert main(["plot", str(run), "--x", "k", "--out", str(tmp_path / "figure.png")]) == 0
    assert capsys.readouterr().err == "note: skew changes along with k.\n"


def test_the_interval_of_a_complement_has_its_ends_in_order(runs):
    summary = with_derived_columns(lexbatch.load_summary(runs[1]))
    assert all(row["not_lex_low"] <= row["not_lex"] <= row["not_lex_high"] for row in summary.to_pylist())


def test_a_difference_without_a_baseline_is_refused_with_the_fix(tmp_path):
    run = lexbatch.run(solvers=["lex", "wlex"], instances=2, report=False, output=tmp_path / "run")
    with pytest.raises(ValueError, match="with baseline= set to one of them"):
        lexbatch.plot(run, y="jain_diff")
