"""The solve command with a table of contracts."""

import csv
import json
from pathlib import Path

import pytest

from lexbatch.cli.solve import main
from lexbatch.errors import InputError

REQUESTS = "session,wavelength,count\nA,0,3\nB,1,3\nC,2,3\n"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def output(contracts, flags="--json", requests=REQUESTS):
        Path("requests.csv").write_text(requests)
        Path("contracts.csv").write_text(contracts)
        main(f"requests.csv --wavelengths 4 --conversion full --contracts contracts.csv {flags}".split())
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in flags else printed

    return output


@pytest.mark.parametrize(
    ("contracts", "allocations"),
    [
        ("session,priority\nC,1\nB,\nA,-1\n", [0, 1, 3]),
        ("session,priority,guarantee\nC,1,\nA,,2\n", [2, 0, 2]),
        ("Session;ISP\nA;x\nB;x\n", [1, 1, 2]),
        ("session,isp,guarantee,priority\nB,7,,\nC,7.0,,\nD,7,4,\nA,,,1\n", [0, 2, 2]),
        ("session,ceiling,guarantee\nA,0,\nB,1,\n", [0, 1, 3]),
        ("session,ceiling\nA,0\nB,0\nC,0\n", [0, 0, 0]),
    ],
)
def test_allocations(run, contracts, allocations):
    answer = run(contracts, "--json --explain")
    assert list(answer["allocations"].values()) == allocations
    assert answer["verdict"]["wlex"]


def test_a_ceiling_holds_for_a_whole_isp_and_its_channels_count_as_blocked(run):
    contracts = "session,isp,ceiling\nA,x,1\nB,x,\n"
    answer = run(contracts, "--json --out match.csv")
    assert answer["turned_away"]["A"] + answer["turned_away"]["B"] == 5
    assert answer["requests"] == 9
    rows = list(csv.DictReader(Path("match.csv").read_text().splitlines()))
    assert [row["session"] for row in rows] == list("AAABBBCCC")
    assert [row["session"] for row in rows if row["output"]][1:] == list("CCC")
    assert "Ceilings turned away 5 channels, chosen at random" in run(contracts, "")


def test_a_pool_can_use_the_wavelengths_that_a_ceiling_leaves_idle(run):
    requests = "session,wavelength,count\nA,0,3\nB,1,1\nB,2,1\nB,3,1\n"
    assert run("session,ceiling\nB,0\n", "--conversion pool --pool 2 --json", requests)["matched"] == 3


def test_a_missed_guarantee_is_reported_and_explained(run):
    contracts = "session,guarantee,priority\nB,3,1\nC,2,\n"
    missed = {"sessions": ["C"], "owed": 2, "allocation": 1, "cause": "outputs", "holders": ["B", "C"]}
    assert run(contracts)["missed_guarantees"] == [missed | {"outputs": [0, 1, 2, 3]}]
    assert "Guarantees: 1 not met. --explain says why." in run(contracts, "")
    assert "The guarantee of C is not met, with 1 of 2 outputs" in run(contracts, "--explain")


@pytest.mark.parametrize(
    ("contracts", "note"),
    [
        ("session,guarantee\na,1\n", "there are no requests of 'a'"),
        ("session,isp\nB,A\n", "session 'A' is not part of the ISP of that name"),
        ("session,priority,guarantees\nA,1,2\n", "'guarantees' is not read"),
    ],
)
def test_a_likely_slip_gets_a_note(run, contracts, note):
    assert note in " ".join(run(contracts)["notes"])


@pytest.mark.parametrize(
    ("contracts", "flags", "message"),
    [
        ("session,weight\nA,1\n", "", "states no terms"),
        ("session,guarantee\nA,\nB,1.5\n", "", "row 3: guarantee '1.5' is not a whole number"),
        ("session,ceiling\nA,-1\n", "", "row 2: ceiling -1 is out of range"),
        ("session,priority\nA,1\nA,2\n", "", "another priority in row 2"),
        ("session,isp,guarantee\nA,x,1\nB,x,2\n", "", "contracts.csv: Sessions 'A' and 'B' belong to one ISP"),
        ("session,guarantee,ceiling\nA,2,1\n", "", "ceiling below its guarantee"),
        ("session,isp\nA,x\nB,x\n", "--budget 1", "cannot go with ISPs"),
        ("session,priority\nA,1\n", "--solver matching", "cannot heed the priorities"),
        ("session,priority\nA,1\n", "--out contracts.csv", "would overwrite"),
    ],
)
def test_refusals(run, contracts, flags, message):
    with pytest.raises(InputError, match=message):
        run(contracts, flags)
