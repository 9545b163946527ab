"""Numbers that could mislead get a note, or are left out, and sound ones get none."""

import re
from pathlib import Path

import pytest
from runs import inline, manifest_of, summary_of

import lexbatch
from lexbatch.cli.main import main
from lexbatch.report import background
from lexbatch.report.charts.spec import Picture
from lexbatch.report.render import drawing

pytestmark = pytest.mark.usefixtures("in_tmp")

GOLD = (
    "sweep.conversion=full sweep.wavelengths=32 sweep.classes={gold:{load:0.4,weight:1e9},best:{sessions:%d,load:1.5}}"
)
LIGHTPATHS = "sweep.wavelengths=8 sweep.conversion=full sweep.load=0.8 sweep.holding=100 sweep.slots=20 instances=100"


def notes(settings):
    return " ".join(manifest_of(inline(f"solvers=[wlex] report=false {settings}"))["notes"])


@pytest.mark.parametrize(
    ("settings", "note"),
    [
        (GOLD % 40, "A weight is not a priority"),
        (f"{LIGHTPATHS} sweep.warmup=100", "warm-up is far shorter than the default"),
        (f"{LIGHTPATHS} sweep.warmup=100 instances=2000", "clearly misses its exact value"),
        ("sweep.memory=5 sweep.warmup=14 sweep.slots=1 instances=5", "warm-up is far shorter than the default"),
        ("sweep.conversion=pool instances=50", "could be far fairer"),
        ("sweep.holding=3 sweep.fibers=2 instances=5", "inputs never run out"),
    ],
)
def test_a_misleading_run_gets_its_note(settings, note):
    assert note in notes(settings)


@pytest.mark.parametrize(
    "settings",
    [
        GOLD % 4,
        f"{GOLD % 40} solvers=[matching]",
        f"{LIGHTPATHS} instances=400",
        "sweep.conversion=pool sweep.pool=0 instances=50",
        "sweep.wavelengths=8 sweep.load=range(0.7,1.7,0.01) instances=300",
    ],
)
def test_a_sound_run_gets_no_note(settings):
    assert notes(settings) == ""


def test_a_short_warm_up_is_not_answered_with_more_instances():
    assert "Raise instances" not in notes(f"{LIGHTPATHS} sweep.warmup=10")


def test_a_class_that_got_nothing_has_no_delay_and_no_interval():
    run = inline("sweep.delays=1 sweep.classes={idle:{load:1e-7},busy:{load:1}} instances=3 report=false")
    idle = next(row for row in lexbatch.load_summary(run, by_class=True).to_pylist() if row["class"] == "idle")
    assert {idle[name + end] for name in ("delay", "blocking") for end in ("", "_low", "_high")} == {None}


@pytest.mark.parametrize(
    ("column", "least", "most"),
    [
        ("jain", 1 / 3, 1),
        ("jain_diff", -1, 1),
        ("gini", 0, 1),
        ("min_satisfaction", 0, 1),
        ("blocking_diff", -1, 1),
        ("served_sessions", 0, 3),
        ("matched", 0, 6),
        ("delay", 0, 1),
    ],
)
def test_no_interval_leaves_the_range_of_its_quantity(column, least, most):
    tiny = "sweep.wavelengths=3 sweep.sessions=3 sweep.delays=1 sweep.slots=1 sweep.load=[1,2] instances=2"
    for row in summary_of(inline(f"{tiny} solvers=[first_fit,matching,wlex] report=false")):
        assert least <= row[f"{column}_low"] <= row[column] <= row[f"{column}_high"] <= most


@pytest.fixture
def page_of(monkeypatch):
    monkeypatch.setattr(background, "_start", lambda: None)
    monkeypatch.setattr(drawing, "render", lambda spec: Picture({"png": b""}, 1, ""))

    def rows_by_solver(settings):
        assert main([*settings.split(), "executor=inline", "output=run"]) == 0
        table = Path("run/report.html").read_text(encoding="utf-8").partition("<h2>Summary")[2]
        header, *rows = (re.findall(r"<t[hd][^>]*>([^<]*)</t", row) for row in table.split("<tr>")[1:])
        return {row[0]: dict(zip(header, row, strict=True)) for row in rows}

    return rows_by_solver


def test_the_counts_of_sequences_are_labelled_as_sums(page_of):
    headings = page_of("sweep.memory=2 instances=2")["wlex"].keys()
    assert {"matched per sequence", "conversions per sequence"} <= headings


def test_converters_are_a_need_only_under_solvers_that_save_them(page_of, capsys):
    rows = page_of("sweep.wavelengths=8 solvers=[wlex,wlex_min_conversions]")
    assert rows["wlex"]["converters, 99.9% of slots"] == "-"
    assert rows["wlex_min_conversions"]["converters, 99.9% of slots"].isdigit()
    on_terminal = {line.split()[0]: line.split()[-2] for line in capsys.readouterr().out.splitlines()[2:4]}
    assert on_terminal == {name: row["converters, 99.9% of slots"] for name, row in rows.items()}
