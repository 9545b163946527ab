"""A precision holds for each named class, except in runs that were finished before it had to."""

import pytest
from runs import inline, rows_of, summary_of

import lexbatch
from lexbatch.cli.main import main
from lexbatch.statistics import stopping
from lexbatch.store import manifest

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

SWITCH = "sweep.wavelengths=8 solvers=[matching] precision=0.1"
CLASSES = f"{SWITCH} sweep.classes={{big:{{load:0.9}},small:{{load:0.05}}}}"


def widest(run):
    rows = lexbatch.load_summary(run, by_class=True).to_pylist()
    return max((row["blocking_high"] - row["blocking_low"]) / 2 / row["blocking"] for row in rows)


def state(run):
    (row,) = lexbatch.load_summary(run).to_pylist()
    return row["complete"], row["hit_cap"]


@pytest.mark.parametrize("sampling", ["plain", "rare"])
def test_a_point_stops_when_its_smallest_class_is_precise_or_is_marked(sampling):
    settings = f"{CLASSES} sweep.sampling={sampling}"
    run = inline(f"{settings} instances=100000")
    assert 0.08 < widest(run) <= 0.1
    assert state(run) == (True, False)
    capped = inline(f"{settings} instances={summary_of(run)[0]['instances'] // 2}", "capped")
    (total,) = summary_of(capped)
    assert (total["blocking_high"] - total["blocking_low"]) / 2 < 0.1 * total["blocking"]
    assert state(capped) == (True, True)


def test_single_sessions_do_not_hold_a_point_up():
    run = inline(f"{SWITCH} sweep.skew=1 instances=100000")
    assert widest(run) > 0.2
    assert state(run) == (True, False)


def test_a_run_of_format_2_is_finished_until_it_is_continued(monkeypatch, capsys):
    settings = f"{CLASSES} instances=100000"
    with monkeypatch.context() as earlier:
        earlier.setattr(manifest, "FORMAT_VERSION", 2)
        earlier.setattr(stopping, "_FIRST_FORMAT_BY_CLASS", 99)
        run = inline(settings)
    assert widest(run) > 0.2
    assert state(run) == (True, False)
    capsys.readouterr()
    assert main(["report", "run"]) == 0
    assert main(["check", "run"]) == 0
    assert capsys.readouterr().err == ""
    assert rows_of(inline(settings)) == rows_of(inline(settings, "at_once"))
    assert widest(run) <= 0.1
