"""Figures of a sweep whose exact losses lie far below its samples."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from runs import inline, summary_of

import lexbatch


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    sweep = "sweep.wavelengths=16 sweep.k=[1,3,5,16] sweep.delays=[0,1,2,3,4,6] sweep.load=0.8"
    return inline(f"{sweep} solvers=[wlex] instances=20 report=false", tmp_path_factory.mktemp("print") / "run")


def limits_in(figure):
    return [line for line in figure.axes[0].lines if line.get_marker() == "v"]


def test_the_axis_stays_near_the_samples(run):
    least = min(row["blocking"] for row in summary_of(run) if row["blocking"])
    assert least / 1e4 < lexbatch.plot(run, "delays", by="k").axes[0].get_ylim()[0] < least


def test_one_limit_stands_for_all_curves_that_saw_no_loss(run):
    (limits,) = limits_in(lexbatch.plot(run, "delays", by="k"))
    unseen = [row for row in summary_of(run) if row["blocking"] == 0 and row["k"] in (3, 5)]
    assert dict(limits.get_xydata()) == {
        delays: max(row["blocking_high"] for row in unseen if row["delays"] == delays)
        for delays in {row["delays"] for row in unseen}
    }


def test_no_limit_is_drawn_beside_an_exact_value(run):
    assert limits_in(lexbatch.plot(run, "delays", by="k", where={"k": [1, 16]})) == []


def test_the_legend_says_why_a_curve_is_not_there(run):
    figure = lexbatch.plot(run, "delays", by="k", where={"delays": [4, 6]})
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels[:4] == ["K = 1", "K = 3 (none seen)", "K = 5 (none seen)", "K = 16 (below the axis)"]


@pytest.mark.parametrize("choice", [{"x": "delays", "by": "k"}, {"x": "solver", "by": ["k", "delays"]}])
def test_a_column_figures_legend_takes_at_most_a_fifth(run, choice):
    figure = lexbatch.plot(run, width="column", **choice)
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert box.height <= figure.bbox.height / 5
    assert box.width <= figure.bbox.width


def test_the_tail_is_drawn_with_its_exact_values(run):
    rows = pq.read_table(run / "waits.parquet", filters=[("k", "=", 1), ("delays", "=", 6)]).to_pylist()
    lines = lexbatch.plot(run, "wait", "share", where={"k": 1, "delays": 6}).axes[0].lines
    for column in ("share", "share_exact"):
        expected = [row[column] for row in rows if row["class"] is None]
        assert any(np.array_equal(line.get_ydata(), expected) for line in lines)


def test_exact_values_that_are_not_drawn_leave_the_axis_alone(run):
    least = min(row["blocking"] for row in summary_of(run) if row["blocking"])
    assert lexbatch.plot(run, "k", by="delays").axes[0].get_ylim()[0] > least / 10


@pytest.mark.parametrize(
    ("settings", "titles"),
    [
        ("sweep.budget=[null,2]", ["no budget", "budget = 2"]),
        ("sweep.traffic=bursty sweep.slots=2 sweep.burst=[null,4]", ["no burst", "burst = 4"]),
    ],
)
def test_a_null_that_was_chosen_has_a_panel_of_its_own(tmp_path, settings, titles):
    run = inline(f"sweep.wavelengths=8 sweep.load=[0.5,0.9] {settings} instances=5 report=false", tmp_path / "run")
    assert [axes.get_title() for axes in lexbatch.plot(run, panels=titles[0].removeprefix("no ")).axes] == titles
