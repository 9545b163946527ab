"""`lexbatch size RUN`."""

import json
import shlex
from pathlib import Path

import pytest
from runs import inline, summary_of

import lexbatch
from lexbatch.cli.main import main

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")


@pytest.fixture
def size(capsys):
    def answer(line):
        capsys.readouterr()
        assert main(["size", "run", "--json", *shlex.split(line)]) == 0
        out, notes = capsys.readouterr()
        return json.loads(out) | {"notes": notes}

    return answer


def test_exact_values_decide_where_samples_could_not(size):
    inline("sweep.wavelengths=16 sweep.k=[1,3,5,7,9,11] sweep.load=0.3 solvers=[wlex] instances=2")
    least = next(k for k in range(1, 12, 2) if lexbatch.exact_blocking(16, k=k, load=0.3) <= 1e-4)
    answer = size("--target 1e-4 --cost k=2.5")
    assert answer["cheapest"]["k"] == least
    assert answer["cheapest"]["cost"] == 2.5 * least
    assert answer["undecided"] == []
    assert [row["k"] for row in answer["trade_off"]] == [1, 3, 5, 7, 9, 11]
    assert size("--target 1e-30 --cost k=1")["cheapest"] is None


def test_a_sample_must_be_sure_and_the_command_decides_the_rest(size):
    switch = "sweep.wavelengths=8 sweep.traffic=uniform sweep.k=[1,3,5,7] sweep.load=0.5"
    run = inline(f"{switch} solvers=[wlex] instances=20 precision=0.5")
    answer = size("--target 0.03 --cost k=1")
    assert min(row["blocking"] for row in summary_of(run)) == 0
    assert answer["cheapest"] is None
    assert [row["k"] for row in answer["undecided"]] == [3, 5, 7]
    assert main([*shlex.split(answer["command"])[1:], "executor=inline"]) == 0
    answer = size("--target 0.03 --cost k=1")
    assert answer["cheapest"]["k"] == min(row["k"] for row in summary_of(run) if row["blocking_high"] <= 0.03) == 3
    assert answer["undecided"] == []
    assert answer["command"] is None


def test_a_class_is_judged_by_its_own_sample_under_its_best_solver(size):
    classes = "sweep.classes={small:{load:0.05},hog:{load:1.5}}"
    inline(f"sweep.wavelengths=8 sweep.k=[1,3,8] {classes} solvers=[matching,wlex] instances=2000")
    assert size("--target 0.01 --cost k=1")["cheapest"] is None
    cheapest = size("--target 0.01 --cost k=1 --class small")["cheapest"]
    assert cheapest["k"] == 3
    assert cheapest["solver"] == "wlex"
    assert cheapest["exact"] is False
    assert size("--target 0.01 --cost k=1 --class small --where solver=matching")["cheapest"] is None
    assert size("--target 0.4 --cost k=1 --class hog")["cheapest"]["exact"] is False


@pytest.mark.parametrize(
    ("key", "costs"), [("k", [1, 8, 8, 8]), ("budget", [0, 2, 3, 8]), ("budget_per_port", [0, 2, 3, 8])]
)
def test_a_null_key_counts_as_the_equipment_in_its_place(size, key, costs):
    cases = "[{conversion:none},{conversion:pool,pool:2},{conversion:full,budget:3},{conversion:full}]"
    inline(f"sweep.wavelengths=8 sweep.cases={cases} solvers=[wlex] instances=2")
    answer = size(f"--target 0.9 --cost {key}=1")
    assert [row["cost"] for row in answer["trade_off"]] == sorted(set(costs))
    assert "differ" not in answer["notes"] or key == "k"


def test_notes_name_free_keys_and_points_without_a_cost(size):
    inline("sweep.wavelengths=8 sweep.traffic=[uniform,bernoulli] sweep.load=[0.5,1] solvers=[wlex] instances=2")
    answer = size("--target 0.5 --cost fibers=1")
    assert "leaves out 2 points without a cost" in answer["notes"]
    assert "also differ in load" in answer["notes"]
    assert answer["cheapest"]["traffic"] == "bernoulli"


def test_the_table_and_the_figure_of_a_single_point(capsys):
    inline("solvers=[wlex] instances=1")
    assert main(shlex.split("size run --target 0.5 --cost k=1 --out cost.svg --width column")) == 0
    assert "<- cheapest" in capsys.readouterr().out
    assert "cheapest: wlex" in Path("cost.svg").read_text()


def test_refusals_name_the_fix(capsys):
    inline("sweep.sessions=2 solvers=[wlex] instances=2")
    for line, expected in {
        "run": "need prices",
        "--cost k=1": "needs a run",
        "run --cost k": "with its price",
        "run --cost k=nan": "with its price",
        "run --cost k=1,k=2": "each key once",
        "run --cost delay=1": "Did you mean delays?",
        "run --cost conversion=1": "not a number",
        "run --cost duty=1": "duty is null",
        "run --cost k=1 --load 0.5": "use --where",
        "run --cost k=1 --class gold": "It has the values 0, 1",
        "run --cost k=1 --out cost.txt": "must end in",
    }.items():
        assert main(["size", "--target", "0.1", *line.split()]) == 2
        assert expected in capsys.readouterr().err
