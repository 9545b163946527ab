"""The solve command, from its arguments to what it prints and writes."""

import csv
import io
import json
import re
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from lexbatch.cli.solve import main
from lexbatch.errors import InputError, RunError
from lexbatch.solvers.registry import SOLVERS

ROOT = Path(__file__).parents[3]
FILES = {
    "requests.csv": "session,wavelength,count\nA,21,3\nB,21,1\nB,24,2\nidle,22,0\n",
    "edges.csv": "channel,session,output\nb1,B,x\nb2,B,y\nb2,B,y\nc1,C,y\nc2,C,z\na1,A,x\n",
    "matrix.mtx": "%%MatrixMarket matrix coordinate pattern general\n3 2 2\n1 2\n2 2\n",
    "owners.txt": "A\nB\nA\n",
    "converter.csv": "from,to\n21,22\n24,22\n",
    "weights.csv": "session;weight\nA;0,3\nB;0,1\n",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in FILES.items():
        Path(name).write_text(content)


@pytest.fixture
def run(capsys):
    def run(arguments):
        assert main(shlex.split(arguments)) == 0
        return capsys.readouterr()

    return run


@pytest.fixture
def result(run):
    return lambda arguments: json.loads(run(arguments + " --json").out)


def write_rows(name, rows):
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)


@pytest.mark.parametrize(
    ("flags", "a", "b"),
    [
        ("--wavelengths 21-26 --conversion none", 1, 1),
        ("--wavelengths 21-26 --conversion interval --k 3", 2, 2),
        ("--wavelengths 21-26 --conversion interval --k 1", 1, 1),
        ("--wavelengths 21-26", 3, 2),
        ("--wavelengths=-2-26 --conversion full", 3, 3),
        ("--wavelengths 25 --conversion none", 1, 1),
        ("--wavelengths 21-26 --table converter.csv", 1, 0),
        ("--wavelengths 21-24 --conversion full --weights weights.csv", 3, 1),
    ],
)
def test_request_tables(result, flags, a, b):
    found = result(f"requests.csv {flags}")
    assert found["requests"] == 6
    assert found["matched"] == a + b
    assert sorted(found["allocations"].values()) == sorted([a, b, 0])
    assert found["session_requests"] == {"A": 3, "B": 3, "idle": 0}
    assert found["verdict"]["wlex"]


def test_weights_go_to_the_sessions_they_name(result):
    found = result("requests.csv --wavelengths 21-24 --conversion full --weights weights.csv")
    assert found["allocations"] == {"A": 3, "B": 1, "idle": 0}
    assert found["discrepancies"] == {"A": 0, "B": 2, "idle": 0}


def test_the_default_k_fits_a_tiny_switch(result):
    write_rows("tiny.csv", [("session", "wavelength"), ("A", 0), ("B", 0)])
    assert result("tiny.csv --wavelengths 2")["allocations"] == {"A": 1, "B": 1}


def test_conversions_and_the_solver_that_needs_fewer(run, result):
    write_rows("apart.csv", [("session", "wavelength"), ("A", 2), ("B", 1), ("B", 1)])
    command = "apart.csv --wavelengths 4 --conversion full"
    found = result(f"{command} --out match.csv")
    rows = pyarrow.csv.read_csv("match.csv").to_pylist()
    assert found["conversions"] == sum(row["output"] != row["wavelength"] for row in rows) > 1
    assert found["fewest_conversions"] == 1
    assert "With --solver wlex_min_conversions it would be 1." in run(command).out
    assert result(f"{command} --solver wlex_min_conversions")["conversions"] == 1
    assert "1 of the 3 matched channels, the fewest" in run(f"{command} --solver wlex_min_conversions").out
    assert "wlex_min_conversions it may be fewer" in run("apart.csv --wavelengths 201 --conversion full").out
    assert "wlex_min_conversions" not in run("apart.csv --wavelengths 4 --conversion none").out
    assert result("edges.csv")["conversions"] is None


def test_the_fewest_conversions_are_checked(run, monkeypatch):
    name = "wlex_min_conversions"
    monkeypatch.setitem(SOLVERS, name, replace(SOLVERS[name], run=SOLVERS["wlex"].run))
    write_rows("apart.csv", [("session", "wavelength"), ("A", 2), ("B", 1)])
    with pytest.raises(RunError, match="failed its own check"):
        run(f"apart.csv --wavelengths 4 --conversion full --solver {name}")


def test_an_edge_list_and_its_bottlenecks(result):
    found = result("edges.csv --explain")
    assert found["requests"] == 5
    assert found["allocations"] == {"A": 1, "B": 1, "C": 1}
    assert found["bottlenecks"] == [
        {"short": ["B"], "sessions": ["A", "B"], "channels": ["b1", "a1"], "outputs": ["x"]},
        {"short": ["C"], "sessions": ["A", "B", "C"], "channels": ["b1", "b2", "c1", "a1"], "outputs": ["x", "y"]},
    ]


def test_an_output_spelt_3_and_3_point_0_is_one_output(result):
    write_rows("mixed.csv", [("channel", "session", "output"), (1, "A", 3), (2, "B", 3.0), (2.0, "B", 3)])
    found = result("mixed.csv")
    assert found["requests"] == 2
    assert found["outputs"] == 1
    assert found["matched"] == 1


def test_a_matrix_keeps_its_numbering(run, result):
    assert result("matrix.mtx")["session_requests"] == {"1": 1, "2": 1, "3": 1}
    assert "can reach no output" in run("matrix.mtx --explain").out
    assert result("matrix.mtx --sessions owners.txt --out new/match.parquet")["allocations"] == {"A": 1, "B": 0}
    assert pq.read_table("new/match.parquet").to_pydict() == {
        "channel": [1, 2, 3],
        "session": ["A", "B", "A"],
        "output": [2, None, None],
    }


def test_an_unfair_result_is_explained_in_the_users_names(run, result):
    write_rows("greedy.csv", [("session", "wavelength"), ("big", 7), ("big", 7), ("small", 7)])
    command = "greedy.csv --wavelengths 7-8 --conversion full --solver first_fit"
    printed = run(command).out
    assert "Checker: valid, maximum, not LEX, not W-LEX." in printed
    assert re.search(r"channel 3 \(small\) took output [78], channel [12] \(big\) gave up its output", printed)
    assert not result(command)["verdict"]["lex"]


def test_a_users_solver(run, tmp_path, monkeypatch):
    Path("my_solvers.py").write_text(
        "def idle(graph, sessions):\n    print('thinking')\n    return [-1] * len(sessions)\n"
        "def wrong(graph, sessions):\n    return [0] * len(sessions)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    found = json.loads(run("edges.csv --solver my_solvers:idle --explain --json").out)
    assert found["matched"] == 0
    assert found["verdict"]["maximum"] is False
    assert found["bottlenecks"] is None
    assert "Only a maximum matching" in run("edges.csv --solver my_solvers:idle --explain").out
    with pytest.raises(RunError, match="invalid"):
        run("edges.csv --solver my_solvers:wrong --out match.csv")
    assert not Path("match.csv").exists()


def test_out_uses_the_users_wavelength_numbers(run):
    run("requests.csv --wavelengths 21-26 --conversion none --out match.CSV")
    rows = pyarrow.csv.read_csv("match.CSV").to_pylist()
    assert [(row["channel"], row["session"], row["wavelength"]) for row in rows] == [
        *((channel, "A", 21) for channel in (1, 2, 3)),
        (4, "B", 21),
        *((channel, "B", 24) for channel in (5, 6)),
    ]
    assert [(row["session"], row["output"]) for row in rows if row["output"] is not None] == [("A", 21), ("B", 24)]


HOSTILE = ["=1+1", "+x", "-x", "@SUM(A1)", "-5", "[bold]x[/]", ":smile:", "\x1b[2Jx", "a\nb", "\u202ex", "{0}", "東京"]


def test_labels_stay_text(run, result):
    write_rows("odd.csv", [("channel", "session", "output"), *([label] * 3 for label in HOSTILE)])
    printed = run("odd.csv --out match.csv").out
    assert all(line.isprintable() for line in printed.split("\n"))
    for shown in ("[bold]x[/] ", ":smile: ", r"\x1b[2Jx ", r"a\nb ", r"\u202ex ", "{0} ", "東京 "):
        assert f"\n{shown}" in printed

    assert set(result("odd.csv --out match.parquet")["allocations"]) == set(HOSTILE)
    assert pq.read_table("match.parquet").to_pydict() == dict.fromkeys(("channel", "session", "output"), HOSTILE)
    with open("match.csv", newline="", encoding="utf-8") as file:
        inert = ["'" + label for label in HOSTILE[:4]] + HOSTILE[4:]
        assert list(csv.reader(file))[1:] == [[label] * 3 for label in inert]


@pytest.mark.parametrize(("label", "width"), [("Télécom", 7), ("東京", 4), ("ที่", 1)])
def test_labels_are_padded_by_their_width_on_a_terminal(run, label, width):
    write_rows("wide.csv", [("channel", "session", "output"), (1, label, 1)])
    padding = " " * (len("session  requests") - width - 1)
    assert f"\n{label}{padding}1 " in run("wide.csv").out


def test_a_long_list_is_cut_after_twelve_names(run):
    write_rows("crowd.csv", [("session", "wavelength", "count"), ("A", 0, 1200)])
    printed = run("crowd.csv --wavelengths 14 --conversion full --explain").out
    assert "matched 14 of 1,200 channels to 14 outputs." in printed
    assert "can reach only 14 outputs: 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11 and 2 more\n" in printed


def test_a_terminal_that_takes_only_ascii(monkeypatch):
    write_rows("accent.csv", [("channel", "session", "output"), (1, "Télécom", 1)])
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    main(["accent.csv"])
    assert rb"T\xe9l\xe9com" in sys.stdout.buffer.getvalue()


def test_notes_on_what_may_be_a_mistake(result):
    write_rows("two.csv", [("session", "wavelength", "fiber"), ("North", 0, 1), ("NORTH.", 0, 2)])
    found = result("two.csv --wavelengths 4")
    assert found["allocations"] == {"North": 1, "NORTH.": 1}
    assert "names 2 fibres" in found["notes"][0]
    assert "'NORTH.' and 'North' are two sessions" in found["notes"][1]
    assert result("edges.csv")["notes"] == []


@pytest.mark.parametrize("span", ["21-22", "1559.79-1560.61", "1560.61nm-1559.79nm"])
def test_wavelengths_in_a_unit_come_back_in_it(run, span):
    write_rows("light.csv", [("session", "wavelength (nm)"), ("A", 1560.61), ("B", 1559.794)])
    printed = run(f"light.csv --unit nm --wavelengths {span} --conversion none --out match.csv").out
    assert "wavelengths 21 to 22 (1560.61 to 1559.79 nm, 100 GHz apart)" in printed
    written = pyarrow.csv.read_csv("match.csv").to_pydict()
    assert written["wavelength"] == written["output"] == [1560.61, 1559.79]


def test_nested_bottlenecks_are_stated_once(run):
    """Session n holds output n, and its other channel can use only output n - 1."""
    count = 1200
    rows = [(f"{kind}{n}", n, n - back) for n in range(count) for kind, back in [("own", 0), ("extra", 1)] if n >= back]
    write_rows("chain.csv", [("channel", "session", "output"), *rows])
    printed = run("chain.csv --explain --json").out
    found = json.loads(printed)
    assert len(printed) < 300 * count
    assert "bottlenecks" not in found
    assert found["bottleneck_parts"][6] == {
        "short": ["7"],
        "sessions": ["7"],
        "channels": ["own6", "extra7"],
        "outputs": ["6"],
        "includes": [5],
    }
    assert "Part 6, the bottleneck of 7:\n  sessions: 7\n" in run("chain.csv --explain").out


def test_a_failed_write_leaves_the_old_file_and_nothing_else(run, monkeypatch):
    def fill_the_disk(table, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    Path("match.csv").write_text("old")
    monkeypatch.setattr(pyarrow.csv, "write_csv", fill_the_disk)
    with pytest.raises(RunError, match="No space left"):
        run("edges.csv --out match.csv")
    assert Path("match.csv").read_text() == "old"
    assert {path.name for path in Path().iterdir()} == {*FILES, "match.csv"}


@pytest.mark.parametrize("out", ["requests.csv", "x/../weights.csv", "converter.csv", "soft.csv", "hard.csv"])
def test_out_never_overwrites_an_input(run, out):
    Path("soft.csv").symlink_to("requests.csv")
    Path("hard.csv").hardlink_to("requests.csv")
    with pytest.raises(InputError, match="would overwrite one of the input files"):
        run(f"requests.csv --wavelengths 21-26 --table converter.csv --weights weights.csv --out {out}")
    assert {name: Path(name).read_text() for name in FILES} == FILES


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("requests.csv", "a request table needs --wavelengths"),
        ("requests.csv --wavelengths 16", "row 2: wavelength 21 is outside 0 to 15.*--wavelengths to cover 21"),
        ("requests.csv --wavelengths C21", "'C21' is not understood"),
        ("requests.csv --wavelengths 192.1-196", "use --unit THz"),
        ("requests.csv --wavelengths 192.15-196 --unit THz", "--wavelengths: '192.15' is off .* --spacing 50"),
        ("edges.csv --unit nm", "is an edge list. Drop --unit"),
        ("requests.csv --wavelengths 60-21", "Write 21-60"),
        ("requests.csv --wavelengths 0", "at least one wavelength"),
        ("requests.csv --wavelengths 99999999999", "outputs is over the limit"),
        ("requests.csv --wavelengths 96 --k 0", "1 or more"),
        ("requests.csv --wavelengths 96 --k 97", "more than the 96 wavelengths"),
        ("requests.csv --wavelengths 96 --conversion full --k 3", "Drop --k"),
        ("requests.csv --wavelengths 96 --table converter.csv --k 3", "Drop --k"),
        ("requests.csv --wavelengths 96 --table converter.csv --conversion none", "Drop one"),
        ("requests.csv --wavelengths 96 --conversion table", "needs --table"),
        ("requests.csv --wavelengths 96 --sessions owners.txt", "Drop --sessions"),
        ("requests.csv --wavelengths 96 --weights weights.csv --solver matching", "takes no weights"),
        ("edges.csv --wavelengths 96", "is an edge list. Drop --wavelengths"),
        ("edges.csv --k 3", "is an edge list. Drop --k"),
        ("matrix.mtx --conversion full", "is a Matrix Market file. Drop --conversion"),
        ("edges.csv --weights weights.csv", "no weight for session 'C'"),
        ("edges.csv --weights ''", "--weights is empty"),
        ("edges.csv --solver wlex_min_conversions", "needs each channel's wavelength"),
        ("edges.csv --solver best", "no solver 'best'"),
        ("edges.csv --out match.xlsx", "End it in .csv or .parquet"),
        ("edges.csv --out owners.txt/match.csv", "not a folder"),
    ],
)
def test_bad_arguments(run, arguments, message):
    with pytest.raises(InputError, match=message):
        run(arguments)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("channel,session,output\n1,A,x\n\n2,B,x\n2,C,y\n", "", "row 5: channel '2' is in session 'C', but row 4"),
        ("slot,session,wavelength\n0,A,0\n1,A,0\n", "--wavelengths 4", "names 2 slots.*sweep.traffic=trace"),
        ("session,wavelength,count\nA,0,1e12\n", "--wavelengths 4", "row 2: .* channels is over the limit"),
        ("session,wavelength,count\nA,0,1e6\n", "--wavelengths 999 --conversion full", "edges is over the limit"),
    ],
)
def test_bad_instances(run, content, flags, message):
    Path("bad.csv").write_text(content)
    with pytest.raises(InputError, match=f"^bad.csv.*{message}"):
        run(f"bad.csv {flags}")


def test_a_converter_table_cannot_take_an_instance_past_the_limit(run):
    write_rows("wide.csv", [("from", "to"), *((0, output) for output in range(999))])
    Path("many.csv").write_text("session,wavelength,count\nA,0,1000000\n")
    with pytest.raises(InputError, match="999,000,000 edges is over the limit"):
        run("many.csv --wavelengths 999 --table wide.csv")


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ("requests.csv --wavelengths 96", "ray hydra matplotlib cupy pandas numba python_calamine pyarrow.parquet"),
        ("--help", "numpy pyarrow"),
    ],
)
def test_only_what_is_needed_is_imported(arguments, unwanted):
    script = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); import lexbatch.__main__"
    done = subprocess.run([sys.executable, "-c", script, "solve", *arguments.split()], capture_output=True, text=True)
    assert done.returncode == 0
    assert done.stderr == ""
    assert set(unwanted.split()) & set(done.stdout.split()) == set()
    assert "lexbatch.cli.solve" in done.stdout.split()


def test_a_scheduler_that_raises_is_a_short_error(run):
    with pytest.raises(RunError, match="raised ZeroDivisionError: eight"):
        run("requests.csv --wavelengths 21-28 --solver schedulers:raises_on_eight_wavelengths")
