"""The solve command under a budget of converters, and its note on a pool that costs fairness."""

import json
from pathlib import Path

import pytest

from lexbatch.cli.solve import main
from lexbatch.errors import InputError

FILES = {
    "crowded.csv": "session,wavelength\nA,1\nA,2\nB,0\nC,0\n",
    "stacked.csv": "session,wavelength\nA,0\nA,0\nB,0\n",
    "edges.csv": "channel,session,output\na,A,x\n",
    "weights.csv": "session,weight\nA,1\nB,3\n",
    "pairs.csv": "session,wavelength\nA,1\nA,2\nB,0\nB,0\n",
}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in FILES.items():
        Path(name).write_text(content)

    def output(arguments):
        main(arguments.split())
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in arguments else printed

    return output


def test_a_pool_that_starves_a_session_gets_a_note_whose_advice_works(run):
    pooled = run("crowded.csv --wavelengths 3 --conversion pool --pool 3 --json")
    assert pooled["allocations"] == {"A": 2, "B": 1, "C": 0}
    assert "--conversion full --budget 3" in pooled["notes"][0]
    advised = run("crowded.csv --wavelengths 3 --conversion full --budget 3 --json")
    assert advised["allocations"] == {"A": 1, "B": 1, "C": 1}


@pytest.mark.parametrize(
    ("arguments", "notes"),
    [
        ("crowded.csv --wavelengths 3 --pool 0", 0),
        ("crowded.csv --wavelengths 4 --pool 3", 0),
        ("crowded.csv --wavelengths 3 --pool 3 --budget 0", 0),
        ("pairs.csv --wavelengths 3 --pool 1", 0),
        ("pairs.csv --wavelengths 3 --pool 1 --weights weights.csv", 1),
    ],
)
def test_the_note_comes_only_where_the_tuning_cost_fairness(run, arguments, notes):
    assert len(run(f"{arguments} --json")["notes"]) == notes


def test_explain_names_the_converters(run):
    arguments = "stacked.csv --wavelengths 3 --conversion full --explain --budget"
    assert "Converters are the bottleneck: the budget is 1. Serving 3 channels takes 2" in run(f"{arguments} 1")
    assert "No bottlenecks" in run(f"{arguments} 2")
    short = run(f"{arguments} 1 --json")
    assert short["verdict"]["maximum"]
    assert short["shortage"] == {"budget": 1, "most_matched": 3, "for_most_matched": 2, "for_wlex": 2}
    assert short["bottlenecks"] is None
    assert run(f"{arguments} 2 --json")["shortage"] is None


def test_fewest_conversions_are_those_of_wlex_whatever_the_budget(run):
    result = run("stacked.csv --wavelengths 3 --conversion full --budget 1 --solver wlex_min_conversions --json")
    assert result["conversions"] == 1
    assert result["fewest_conversions"] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("edges.csv --budget 1", "--budget is for a request table"),
        ("stacked.csv --wavelengths 3 --budget=-1", "0 or more"),
        ("stacked.csv --wavelengths 3 --budget 1 --solver published_lex", "takes no budget"),
    ],
)
def test_refusals(run, arguments, message):
    with pytest.raises(InputError, match=message):
        run(arguments)
