"""Plain arguments are composed without Hydra, to the same settings."""

import pytest

from lexbatch.errors import InputError
from lexbatch.settings.defaults import experiments
from lexbatch.sweep.config import compose
from lexbatch.sweep.config.arguments import parse_arguments

pytestmark = pytest.mark.usefixtures("in_tmp")


def read(arguments):
    try:
        return compose.read_sweeps(parse_arguments(arguments.split()))
    except InputError as error:
        return str(error)


@pytest.mark.parametrize(
    "arguments",
    [
        *(f"+experiment={name} seed=3" for name in experiments()),
        "sweep.k=[1,3] sweep.k=5 sweep.load=1e-1 instances=null rows=FALSE title='a\\\\b' output=007",
        "executor.workers=1 executor=local solvers=wlex",
        "executor=inline executor.workers=2",
        "+experiment=isolation sweep.classes={a:{load:[1,2]}}",
        "+experiment=isolation sweep.classes.hog.load=1 sweep.k=5",
        "+experiment=paper sweep.cases=[{k:2},{k:3}]",
        "sweep.cases={k:3}",
        "+experiment=paper sweep.cases={k:[3,5]}",
        "sweep.cases={k:3} sweep.cases={load:2} sweep.cases=[{k:5}]",
        "seed=4 title=${seed}",
        "seed=???",
        "~seed",
        "sweep={k:5} sweep.k=7",
        "+experiment=none seed=1",
        "-m seed=0,1 sweep.k=[1,3],5 +experiment=smoke,pool",
    ],
)
@pytest.mark.slow
def test_it_gives_what_hydra_gives(monkeypatch, arguments):
    quick = read(arguments)
    monkeypatch.setattr(compose, "compose_quickly", lambda *arguments: None)
    assert quick == read(arguments)


def test_a_multirun_composes_its_files_once_and_a_later_call_sees_an_edit(tmp_path, monkeypatch):
    calls, real = [], compose.compose
    monkeypatch.setattr(compose, "compose", lambda *given, **named: calls.append(given) or real(*given, **named))
    (tmp_path / "experiment").mkdir()
    for k in (5, 7):
        (tmp_path / "experiment" / "mine.yaml").write_text(f"# @package _global_\nsweep: {{k: {k}}}")
        sweeps = read("-m -cd . +experiment=mine seed=range(50)")
        assert [(sweep.settings.seed, sweep.settings.sweep["k"]) for sweep in sweeps] == [
            (seed, (k,)) for seed in range(50)
        ]
    assert len(calls) == 2
    assert "limit of 10,000" in read("-m seed=range(10001)")
