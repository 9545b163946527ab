"""`lexbatch size`."""

import json

import pytest

import lexbatch
from lexbatch.cli.size import main
from lexbatch.errors import InputError
from lexbatch.statistics.exact import exact_blocking


@pytest.fixture
def size(capsys):
    def run(arguments):
        assert main(arguments.split()) == 0
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in arguments else printed

    return run


@pytest.mark.parametrize(("conversion", "k"), [("circular", 11), ("interval", 16)])
def test_the_least_k_is_printed_with_the_losses_around_it(size, conversion, k):
    arguments = f"--target 1e-6 --wavelengths 64 --load 0.5 --conversion {conversion}"
    answer = size(f"{arguments} --json")
    assert answer["k"] == k
    assert answer["blocking"] == exact_blocking(64, conversion, k, 0.5)
    assert [row["k"] for row in answer["around"]] == list(range(k - 2, k + 3))
    printed = size(arguments)
    assert f"K = {k} is the least" in printed
    assert [line.split()[0] for line in printed.splitlines() if line.endswith("<- least")] == [str(k)]


@pytest.mark.parametrize("conversion", ["circular", "interval"])
def test_the_search_finds_every_k(size, conversion):
    for k in range(1, 12):
        target = exact_blocking(11, conversion, k, 0.4) * (1 + 1e-9)
        least = min(j for j in range(1, 12) if exact_blocking(11, conversion, j, 0.4) <= target)
        assert size(f"--target {target} --wavelengths 11 --load 0.4 --conversion {conversion} --json")["k"] == least


def test_below_the_floor_no_k_will_do(size):
    answer = size("--target 1e-9 --load 0.5 --json")
    assert answer["k"] is None
    assert answer["blocking"] is None
    assert answer["floor"] == pytest.approx(6.6643e-9, rel=1e-4)
    assert "6.6643e-09  (the floor)" in size("--target 1e-9 --load 0.5")


def test_interval_conversion_may_miss_a_target_above_the_floor(size):
    assert "but full conversion does" in size("--target 1.25e-4 --wavelengths 8 --load 0.25 --conversion interval")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "required: --target"),
        ("--target 1%", "invalid float"),
        ("--target 0", "--target 0 is not"),
        ("--target 5", "--target 5 is not"),
        ("--target nan", "--target nan is not"),
        ("--target 0.1 --conversion full", "needs --conversion circular or interval"),
        ("--target 0.1 --wavelengths 0", "wavelengths=0"),
        ("--target 0.1 --load 3 --fibers 2", "add fibres"),
        ("--target 0.1 --find delays --holding 3", "--holding does not go with delay lines"),
        ("--target 0.1 --find k --delays 2", "a sweep of sweep.k with sweep.delays=2"),
    ],
)
def test_bad_input_gets_a_short_error(arguments, cause):
    with pytest.raises(InputError, match=cause):
        main(arguments.split())


def test_with_holding_the_greatest_load_may_exceed_the_fibres(size, caplog):
    load = size("--find load --holding 10 --fibers 1 --wavelengths 16 --target 0.3 --json")["load"]
    assert lexbatch.exact_blocking(16, "full", load=load, fibers=1, holding=10) <= 0.3
    assert lexbatch.exact_blocking(16, "full", load=load + 0.001, fibers=1, holding=10) > 0.3
    assert "inputs never run out" in caplog.text


def test_a_search_that_would_take_too_long_is_refused(monkeypatch):
    monkeypatch.setattr("lexbatch.statistics.exact._MOST_WORK", 1e6)
    with pytest.raises(InputError, match="The search has reached K = "):
        main(["--target", "1e-80", "--wavelengths", "2000", "--load", "0.5"])
