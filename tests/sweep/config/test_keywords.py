"""`lexbatch.run` with keywords, as in a notebook."""

import shlex
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import schedulers
from runs import ROOT, inline, manifest_of, rows_of, summary_of

import lexbatch

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")


def run(**settings):
    return lexbatch.run(**{"executor": "inline", "instances": 4} | settings)


def test_keywords_give_the_rows_of_the_command():
    ours = run(
        experiment="smoke",
        k=range(1, 4, 2),
        load=np.linspace(0.5, 1, 3),
        skew=np.float32(0.1),
        sessions=np.int8(3),
        traffic=np.array(["bursty"]),
        duty=Fraction(1, 2),
        solvers=("wlex", schedulers.last_fit),
        seed=np.uint64(7),
        rows=np.True_,
    )
    settings = "sweep.wavelengths=32 sweep.k=[1,3] sweep.load=[0.5,0.75,1] sweep.skew=0.1 sweep.sessions=3 seed=7"
    theirs = inline(f"{settings} sweep.traffic=bursty sweep.duty=0.5 solvers=[wlex,schedulers:last_fit] instances=4")
    assert rows_of(ours) == rows_of(theirs)
    assert manifest_of(ours)["command"] == manifest_of(theirs)["command"]
    assert lexbatch.load_summary(ours).to_pylist() == summary_of(ours)


def test_classes_cases_and_the_executor_are_mappings():
    classes = {"a": {"load": np.array([0.2, 0.4])}, "b": {"sessions": 2, "load": 0.5}}
    ours = run(classes=classes, cases=[{"wavelengths": 8, "k": 2}], executor={"name": "auto", "workers": 1})
    assert [(row["a_load"], row["k"]) for row in summary_of(ours)[::3]] == [(0.2, 2), (0.4, 2)]
    assert manifest_of(ours)["config"]["executor"] == {"name": "auto", "workers": 1}


@pytest.mark.parametrize("name", ["a b,c=[1]", 'it\'s "é"', "${x}\\${y}\\", "null", "1e3"])
def test_any_path_will_do(name):
    Path(name).write_bytes((ROOT / "conf/examples/trace.csv").read_bytes())
    ours = run(traffic="trace", trace=Path(name), wavelengths=16, output=Path("out", name), title=name)
    assert ours == Path("out", name).absolute()
    assert manifest_of(ours)["config"]["title"] == name
    assert rows_of(lexbatch.run(shlex.split(manifest_of(ours)["command"])[3:], executor="inline")) == rows_of(ours)


def test_functions_that_no_command_could_name():
    solvers = [lambda graph, sessions: np.full(len(sessions), -1), lambda *instance: schedulers.fair(*instance)]
    ours = run(solvers=solvers)
    idle, fair = summary_of(ours)
    assert idle["blocking"] == 1
    assert fair["is_wlex"] == 1
    assert fair["solver"] == f"{idle['solver']}#2"
    assert manifest_of(ours)["command"] is None
    assert summary_of(run(solvers=solvers, output=ours, instances=6))[0]["instances"] == 6


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"wavelenghts": 8}, ValueError, "Did you mean wavelengths"),
        ({"k": 0}, ValueError, "sweep.k takes a whole number"),
        ({"load": np.array([])}, ValueError, "empty list"),
        ({"load": np.nan}, ValueError, "sweep.load takes"),
        ({"load": np.ones((2, 2))}, ValueError, "sweep.load takes"),
        ({"k": object()}, TypeError, "k takes numbers"),
        ({"solvers": [3]}, ValueError, "solvers takes"),
        ({"experiment": "papr"}, ValueError, "Choose from"),
        ({"classes": {"a b": {"load": 1}}}, ValueError, "cannot have the name"),
    ],
)
def test_keywords_are_checked_like_the_command(settings, error, message):
    with pytest.raises(error, match=message):
        run(**settings)
    assert not list(Path().iterdir())


def test_progress_is_shown_on_a_terminal_and_not_in_a_pipe(capsys, monkeypatch):
    run()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run()
    assert "\r[##########] 100.0%, 4/4 instances" in capsys.readouterr().err
