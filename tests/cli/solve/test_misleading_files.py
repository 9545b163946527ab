"""Made-up files that invite a wrong answer. Each gives the right one, a note or a refusal."""

import json
from pathlib import Path

import pandas as pd
import pytest

from lexbatch.cli.main import main as command
from lexbatch.cli.solve import main
from lexbatch.errors import InputError
from lexbatch.inputs.trace import read_trace
from lexbatch.inputs.weights import read_weights

FULL = "--wavelengths 8 --conversion full"


@pytest.fixture(autouse=True)
def samples(monkeypatch):
    monkeypatch.chdir(Path(__file__).parent / "samples")


@pytest.mark.parametrize(
    ("arguments", "allocations", "words"),
    [
        (f"misspelt-count.csv {FULL}", {"A": 1, "B": 1}, ["'counts'", "change the answer", "'count'"]),
        (f"timestamp-column.csv {FULL}", {"A": 1, "B": 1}, ["'timestamp'", "All rows are one slot"]),
        (f"weight-column.csv {FULL}", {"A": 4, "B": 4}, ["'weight'", "--weights"]),
        (f"weight-column.csv {FULL} --weights weight-column.csv", {"A": 6, "B": 2}, ["not read"]),
        ("four-rows.mtx --sessions sessions-out-of-order.csv", {"A": 1, "B": 2}, []),
        ("two-files-joined.csv", {"A": 1, "B": 1, "C": 1}, []),
        (f"filtered-rows.xlsx {FULL}", {"A": 1, "B": 1, "C": 3}, ["row 4 is hidden"]),
        (f"cp932.csv {FULL} --encoding cp932", {"テスト": 1, "ネット": 1}, []),
        (f"cp1250.csv {FULL} --encoding cp1250", {"Łódź": 1, "Plzeň": 1}, []),
        (f"cp1251.csv {FULL} --encoding 1251", {"Юг": 1, "ISP-\N{CYRILLIC CAPITAL LETTER A}": 1}, []),
        (f"cp1250.csv {FULL}", {"£ódŸ": 1, "Plzeò": 1}, ["guessed to be Windows-1252", "'£ódŸ'", "--encoding"]),
        (f"spaces.txt {FULL}", {"A": 1}, []),
        (f"merged-cells.xlsx {FULL}", {"A": 2}, []),
        ("float-noise.xlsx --wavelengths 21-21", {"A": 1}, []),
        ("itu-names.csv --wavelengths C21-C21", {"A": 1}, []),
        ("output-case.csv", {"A": 1, "B": 1}, ["'Red' and 'red' are two outputs"]),
        ("output-decimals.csv", {"A": 1, "B": 1}, ["'193.1' and '193.10' are two outputs"]),
        ("output-na.csv", {"A": 1, "B": 1}, ["row 3: output 'NA'", "missing value"]),
        ("output-list.csv", {"A": 1, "B": 0}, ["row 2: output '1,2'", "a list"]),
        (f"commented-row.csv {FULL}", {"A": 1, "#B": 1}, ["row 3", "comment"]),
        ("nm-without-unit.csv --wavelengths 1470-1610", dict.fromkeys("ABC", 1), ["like nm", "141", "--unit nm"]),
        ("mixed-grid.csv --unit THz --spacing 12.5 --wavelengths 193.1-193.1625", {"A": 2, "B": 2}, ["each step"]),
        ("converter-gap-requests.csv --wavelengths 2 --table converter-gap.csv", {"A": 0}, ["always blocked"]),
        (f"r-write-table.txt {FULL}", {"A": 1, "B": 1}, ["number 1 (unnamed) is not read"]),
    ],
)
def test_the_answer_and_the_notes(capsys, caplog, arguments, allocations, words):
    assert main([*arguments.split(), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["allocations"] == allocations
    assert [word for word in words if word not in " ".join(found["notes"])] == []
    assert bool(found["notes"]) == bool(words)
    assert found["notes"] == caplog.messages


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"rounded-slots.csv {FULL}", "row 2: slot .* has lost digits"),
        (f"uncalculated-formula.xlsx {FULL}", "row 3: the count is a formula that was never calculated"),
        (f"requests.json {FULL}", "is JSON.*CSV.*session, wavelength"),
        ("four-rows.mtx --sessions requests.json", "is JSON"),
        ("four-rows.mtx --sessions four-rows.mtx", "is a Matrix Market file, where a table is needed"),
        ("four-rows.mtx --sessions numbered-sessions.txt", "row 1: 'A' lies beyond the last column"),
        ("mixed-grid.csv --unit THz --wavelengths 193.1-193.2", "--spacing 12.5. Each step .* counts as an output"),
        ("half-channels.csv --wavelengths 21-60", "--unit THz --spacing 50"),
        ("half-channels.csv --wavelengths 21-60.5", "--unit THz --spacing 50"),
        (f"cp932.csv {FULL} --encoding utf8", "row 2: the text is not UTF-8, as --encoding utf8 says"),
        (f"cp932.csv {FULL} --encoding japanese", "--encoding 'japanese' is no known encoding"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        main(arguments.split())


def test_a_note_goes_to_standard_error_once(capsys):
    assert command(["solve", "misspelt-count.csv", *FULL.split(), "--json"]) == 0
    printed = capsys.readouterr()
    assert printed.err == f"note: {json.loads(printed.out)['notes'][0]}\n"


def test_a_matrix_without_its_banner(tmp_path):
    (tmp_path / "matrix.txt").write_text(Path("four-rows.mtx").read_text().partition("\n")[2])
    with pytest.raises(InputError, match="begin it with a Matrix Market banner"):
        main([str(tmp_path / "matrix.txt")])


def test_traces(caplog):
    assert len(read_trace("misspelt-fiber.csv", 8)) == 2
    assert "'fiber_id' looks like an output fibre" in caplog.text
    assert "named 'fiber'" in caplog.text
    with pytest.raises(InputError, match="has lost digits"):
        read_trace("rounded-slots.csv", 8)
    assert read_trace("fiber-case.csv", 8).fiber_labels == ("East", "east")
    assert "'East' and 'east' are two fibers" in caplog.text
    assert read_trace("time-slots.csv", 8).slot.tolist() == [0, 1]
    assert read_trace("slot-index.parquet", 8).slot.tolist() == pd.read_parquet("slot-index.parquet").index.tolist()


def test_weights_in_per_cent():
    assert read_weights("percent-weights.csv", ["Birchline", "Alder Net"]) == [0.25, 0.5]


@pytest.mark.parametrize("text", ['"session","wavelength"\n"A",1,3\n"B",2,2\n', "session,wavelength\n1,1,3\n2,2,2\n"])
def test_a_column_without_a_title_is_not_taken_for_names_of_rows(tmp_path, text):
    (tmp_path / "requests.csv").write_text(text)
    with pytest.raises(InputError, match="beyond the last column"):
        main([str(tmp_path / "requests.csv"), *FULL.split()])
