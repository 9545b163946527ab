"""The one table reader: files as people save them, and what it refuses."""

import bz2
import csv
import gzip
import io
import os
import random
import re
import zipfile
from decimal import Decimal

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lexbatch.errors import InputError
from lexbatch.inputs.columns.grid import Grid
from lexbatch.inputs.columns.labels import read_labels
from lexbatch.inputs.formats import decoding, source
from lexbatch.inputs.formats.header import TableSpec
from lexbatch.inputs.formats.recognise import read_table
from lexbatch.limits import LIMITS

SPEC = TableSpec("a request table", ("session", "wavelength"))
CLEAN = "session,wavelength\n007,3\nNA,0\nTélécom,12\n7,3\n"
ROWS = [("007", 3), ("NA", 0), ("Télécom", 12), ("7", 3)]
LABELS, NUMBERS = map(list, zip(*ROWS, strict=True))


def rows_of(path, **reading):
    table = read_table(source.Source(path, **reading), SPEC)
    wavelengths = Grid(16).read(table, "wavelength").tolist()
    return list(zip(read_labels(table, "session").per_row().to_pylist(), wavelengths, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, **reading):
        path = tmp_path / "mine.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rows_of(path, **reading)

    return read


def parquet(**columns):
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns), buffer, row_group_size=3)
    return buffer.getvalue()


def workbook(*sheets, hidden=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{number}")
        sheet.sheet_state = "hidden" if number in hidden else "visible"
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def rezipped(archive, **replacements):
    """`archive` with the parts under xl/ that the keywords name replaced or added."""
    original, buffer = zipfile.ZipFile(io.BytesIO(archive)), io.BytesIO()
    parts = {name: original.read(name) for name in original.namelist()}
    for name, content in replacements.items():
        parts[f"xl/{'worksheets/' if name.startswith('sheet') else ''}{name}.xml"] = content
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in parts.items():
            new.writestr(name, content)
    return buffer.getvalue()


SHEET = [("session", "wavelength"), *ROWS]
SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no final line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "header case, padding, order": ' "WAVELENGTH" , Session \n3,007\n0,NA\n12,Télécom\n3,7\n',
    "commented header": "# " + CLEAN,
    "padded": CLEAN.replace(",", " ,\xa0"),
    "padded quotes": 'wavelength,session\n3, "007"\n0, "NA" \n12, "Télécom"\n3, "7"\n',
    "aligned quotes": 'wavelength,session\n3,   "007"\n0,   "NA"\n12,  "Télécom"\n3,   "7"\n',
    "extra columns": ',session,"a\nnote",wavelength\n0,007,"x,\ny",3\n1,NA,5" disk,0\n2,Télécom,,12\n3,7,,3\n',
    "ragged": "session,wavelength,note\n007,3\nNA,0,x\nTélécom,12,,,\n7,3\n",
    "trailing delimiter below the header": "session,wavelength\n007,3,\nNA,0,\nTélécom,12,\n7,3,\n",
    "blank rows": "\n" + CLEAN.replace("NA", "\n   \n,\nNA") + ",\n\n",
    "title": 'Requests; "north, May\nsession\n\n' + CLEAN,
    "excel hint": "sep=|\r\n" + CLEAN.replace(",", "|"),
    "bars": CLEAN.replace(",", "|"),
    "markdown": "| session | wavelength |\n|:--|--:|\n" + "".join(f"| {a} | {b} |\n" for a, b in ROWS),
    "spaces": "# " + CLEAN.replace(",", " "),
    "aligned": "By session and wavelength, May\n" + CLEAN.replace(",", " \t  ").replace("\n", " \n  "),
    "spaces and quotes": '"session" "wavelength" note\n"007" 3 "a  b"\nNA 0 ""\n\n"Télécom"  12 x\n7 3 x\n',
    "a title with the columns' names": "session wavelength\n" + CLEAN,
    "joined files": CLEAN.replace("NA", '\ufeff"Session", WAVELENGTH\nNA') + "session,wavelength\n",
    "a long cell": 'session,wavelength,note\n007,3,"' + "x\n" * 100_000 + '"\n' + CLEAN.split("\n", 2)[2],
    "floats": "session,wavelength\n007,3.0\nNA,0.00\nTélécom,1.2E+01\n7,+3\n",
    "decimal commas": "session;wavelength\n007;3,0\nNA;0,0\nTélécom;12,000\n7;3\n",
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "parquet": parquet(extra=[[1]] * 4, Wavelength=NUMBERS, session=LABELS),
    "parquet, gzipped": gzip.compress(parquet(session=LABELS, wavelength=NUMBERS)),
    "parquet of other types": parquet(
        session=pa.array(LABELS, pa.large_binary()), wavelength=[Decimal(f"{n}.0") for n in NUMBERS]
    ),
    "parquet with an unused category and a blank row": parquet(
        session=pa.DictionaryArray.from_arrays(pa.array([4, 3, None, 2, 1], pa.uint8()), ["", *LABELS[::-1]]),
        wavelength=[3.0, 0.0, float("nan"), 12.0, 3.0],
    ),
    "parquet of joined files": parquet(session=[*LABELS, "session"], wavelength=[*map(str, NUMBERS), "wavelength"]),
    "xlsx of joined sheets": workbook([*SHEET[:3], SHEET[0], *SHEET[3:]]),
    "xlsx": workbook(SHEET),
    "xlsx with a title, margin and numeric label": workbook(
        [["Notes"]], [], [[], [None, "May"], *([None, *row] for row in SHEET[:-1]), [], [None, 7, "3"]]
    ),
    "xlsx with errors in another column": workbook([[*row, "#N/A", "=1/0"] for row in SHEET]),
    "xlsx with a hidden copy": workbook(SHEET, SHEET[:2], hidden=[1]),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_rows(read, form):
    assert read(SAME[form]) == ROWS


HEADER = "session,wavelength\n"
REFUSED = {
    "empty": ("", "mine.csv: the file is empty"),
    "header only": (HEADER + "\n,\n", "no rows below its header"),
    "missing column": ("May\nisp;wavelength\nA;1\n", "row 2: no column 'session' among 'isp', 'wavelength'"),
    "repeated column": ("session,wavelength,SESSION\nA,1,B\n", "row 1: two columns are named 'session'"),
    "empty label": ("title\n\n" + HEADER + "A,1\n\n ,2\n", "row 6: the 'session' cell is empty"),
    "short row": (HEADER + "A,1\nB\n", "row 3: the 'wavelength' cell is empty"),
    "only an extra cell": ("session,wavelength,id\nA,1,1\n,,2\n", "row 3: .* cell is empty"),
    "row below a two-line cell": (HEADER + '"A\nB",1\nC,x\n', "row 4: wavelength 'x' is not a whole"),
    "surplus cell": (HEADER + "A,1\nB,2,5\n", "row 3: '5' lies beyond the last column"),
    "surplus in every row": (HEADER + "A,1,5\nB,2,5\n", "row 2: '5' lies beyond the last column"),
    "open quote": ('wavelength,session\n1,A\n2,"B\n3,C\n', "row 3: a quote is not closed"),
    "open quote at the end": ('wavelength,session\n1,A\n2,"B', "row 3: a quote is not closed"),
    "two stray quotes": (HEADER + '"A,1\nB,2\n"C,3\n', "row 2: a quote is not closed"),
    "joined in another order": (HEADER + "1,2\nwavelength,session\n3,4\n", "row 3: this is a second header"),
    "a space in a label": ("session wavelength\nNet 1 2\n", "row 2: '2' lies beyond the last column"),
    "a gap among spaces": ("session wavelength note\nA 1 x\nB   2\n", "row 3: there are 2 cells for 3 columns"),
    "missing column among spaces": ("isp wavelength\nA 1\n", "no column 'session' among 'isp', 'wavelength'"),
    "endless cell": (HEADER + '"' + "x" * 2**21 + "\n" + ("x" * 2**20 + "\n") * 3 + '",1\n', "limit of 4 MiB"),
    "json lines": ('{"session": "A", "wavelength": 1}\n' * 2, "this file is JSON"),
    "json list": ('[\n  {"session": "A"}\n]'.encode("utf-16"), "this file is JSON"),
    "html": ("<table><tr><td>session</td></tr></table>", "this file is XML or HTML"),
    "numbers only": ("1,2\n3,4\n", "only numbers. Add a header"),
    "fraction": (HEADER + "A,1\nA,2.5\n", "row 3: wavelength '2.5' is not a whole number"),
    "hexadecimal": (HEADER + "A,0x1\n", "row 2: wavelength '0x1' is not a whole number"),
    "huge": (HEADER + "A," + "9" * 30, "row 2: wavelength '9+' is too large"),
    "huge exponent": (HEADER + "A,1e999999999\n", "row 2: wavelength '1e999999999' is not"),
    "thousands": ("session;wavelength\nA;1.000\n", "row 2: .* thousands or a decimal. Write 1000 or 1"),
    "out of range": (HEADER + "A,1\nA,16\n", "row 3: wavelength 16 is outside 0 to 15. .* cover 1 to 16"),
    "negative": (HEADER + "A,-1\n", "row 2: wavelength -1 is outside"),
    "nm": (HEADER + "A,1550.12\n", "row 2: .* in nm, add unit=nm"),
    "whole nm": (HEADER + "A,1550\n", "row 2: .* in nm"),
    "THz": (HEADER + "A,193.1 THz\n", "row 2: .* in THz"),
    "escape codes": (HEADER + "A,\x1b[2J\n", r"'\\x1b\[2J'"),
    "cyrillic code page": (HEADER.encode() + b"A,1\n" + "связь,1".encode("cp1251"), "row 3: the encoding is neither"),
    "mixed encodings": (CLEAN.encode() + "Café,1\n".encode("cp1252"), "row 4: the encoding is neither"),
    "false mark": (CLEAN.encode("utf-8-sig") + b"\xe9,1\n", "row 6: the file begins as UTF-8"),
    "binary": (bytes(range(256)), "not a kind of file"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(100), "Save it as plain xlsx"),
    "cut gzip": (SAME["gzip"][:-9], "damaged or cut short"),
    "cut parquet": (SAME["parquet"][:-9], "damaged or cut short"),
    "cut xlsx": (SAME["xlsx"][:-99], "damaged or cut short"),
    "parquet null": (parquet(session=LABELS, wavelength=[1, 2, 3, None]), "row 4: the 'wavelength' cell is empty"),
    "parquet extra cell": (parquet(session=["A", None], wavelength=[1, None], id=[1, 2]), "row 2: .* is empty"),
    "parquet list": (parquet(session=["A"], wavelength=[[1]]), "'wavelength' has the type 'list"),
    "xlsx errors": (workbook([["x"]], [*SHEET, ["#REF!", "#REF!"]]), "row 6: the session is an error"),
    "xlsx formula": (workbook([[None, *row] for row in [*SHEET, ["B", "=1+1"]]]), "row 6: the wavelength is an error"),
    "xlsx row": (workbook([[], [], *SHEET, [], ["B", 2.5]]), "row 9: wavelength '2.5'"),
    "xlsx sheet": (workbook([["x"]], [*SHEET, ["B", True]]), "sheet 'S1', row 6: wavelength 'TRUE'"),
    "two sheets": (workbook(SHEET, SHEET), "'S0' and 'S1' both hold a table"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_refusal_names_the_file_row_and_cause(read, fault):
    content, message = REFUSED[fault]
    with pytest.raises(InputError, match=message) as refusal:
        read(content)
    assert "mine.csv" in str(refusal.value)


def test_a_formula_counts_as_its_saved_value(read):
    book = workbook([*SHEET[:1], ["B", "=1+1"]])
    sheet = zipfile.ZipFile(io.BytesIO(book)).read("xl/worksheets/sheet1.xml").decode()
    saved = re.sub("</f><v ?/>|</f><v></v>", "</f><v>2</v>", sheet)
    assert read(rezipped(book, sheet1=saved)) == read(workbook([*SHEET[:1], ["B", 2]]))


def test_a_formula_saved_as_zero(read, caplog):
    book = workbook([*SHEET[:1], ["A", "=1+1"], ["B", "=1-1"]])
    sheet = zipfile.ZipFile(io.BytesIO(book)).read("xl/worksheets/sheet1.xml").decode()
    zeros = re.sub("</f><v ?/>|</f><v></v>", "</f><v>0</v>", sheet)
    with pytest.raises(InputError, match="row 2: the wavelength is a formula that was never calculated"):
        read(rezipped(book, sheet1=zeros))
    calculated = zipfile.ZipFile(io.BytesIO(book)).read("xl/workbook.xml").decode().replace('fullCalcOnLoad="1"', "")
    assert read(rezipped(book, sheet1=zeros, workbook=calculated)) == [("A", 0), ("B", 0)]
    assert not caplog.text
    assert read(rezipped(book, sheet1=zeros.replace("<v>0</v></c></row><row", "<v>2</v></c></row><row"))) == [
        ("A", 2),
        ("B", 0),
    ]
    assert "row 3: the wavelength is a formula saved as 0" in caplog.text


def test_merged_and_hidden_cells(read, caplog):
    book = openpyxl.Workbook()
    for row in [("session", "wavelength"), ("A", 1), (None, 2), ("B", None), ("tall", 3), (), ("C", 4)]:
        book.active.append([None, *row])
    for cells in ("B2:B3", "C3:C4", "B5:B6", "C5:C6"):
        book.active.merge_cells(cells)
    book.active.row_dimensions[6].hidden = book.active.row_dimensions[7].hidden = True
    book.active.column_dimensions["C"].hidden = True
    book.save(buffer := io.BytesIO())
    assert read(buffer.getvalue()) == [("A", 1), ("A", 2), ("B", 2), ("tall", 3), ("C", 4)]
    assert "row 7 is hidden" in caplog.text
    assert "the column 'wavelength' is hidden" in caplog.text


@pytest.mark.parametrize("content", ["May\nA,1\n" + CLEAN, workbook([["May"], ["A", 1], *SHEET])], ids=["text", "xlsx"])
def test_data_above_the_header_gets_a_note(read, caplog, content):
    assert read(content) == ROWS
    assert "row 2 is above the header" in caplog.text


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        rows_of(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        rows_of(tmp_path)


def test_a_pipe_is_read_like_a_file():
    reading, writing = os.pipe()
    os.write(writing, SAME["gzip"])
    os.close(writing)
    try:
        assert rows_of(f"/dev/fd/{reading}") == ROWS
    finally:
        os.close(reading)


@pytest.mark.parametrize("seed", range(12))
def test_awkward_labels_survive_any_block_boundary(read, seed):
    rng = random.Random(seed)
    chunk_bytes = rng.randrange(48, 90)
    pieces = ["a", "é", "b c"] * 4 + [",", ";", '"', "\n", ', "', "\t"]
    rows = [(f"<{''.join(rng.choices(pieces, k=2))}>", rng.randrange(16)) for _ in range(60)]
    written = io.StringIO()
    writer = csv.writer(written, delimiter=",;\t"[seed % 3], quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]))
    writer.writerows([("session", "wavelength"), *rows])
    encoding = ["utf-8", "utf-16"][seed % 2]
    assert read(written.getvalue().encode(encoding), chunk_bytes=chunk_bytes) == rows

    row = written.getvalue().count("\n") + 1
    writer.writerow(["last", 99])
    with pytest.raises(InputError, match=f"row {row}: wavelength 99"):
        read(written.getvalue().encode(encoding), chunk_bytes=chunk_bytes)


@pytest.mark.parametrize("form", ["clean", "title", "gzip", "parquet"])
def test_the_row_limit_is_exact(read, monkeypatch, form):
    monkeypatch.setitem(LIMITS, "channels", 4)
    assert read(SAME[form]) == ROWS
    monkeypatch.setitem(LIMITS, "channels", 3)
    with pytest.raises(InputError, match="4 channels is over the limit of 3"):
        read(SAME[form])


def test_too_many_rows_are_refused_before_any_is_parsed(read):
    million = gzip.compress(b"A,1\n" * 10**6)
    with pytest.raises(InputError, match="channels is over the limit"):
        read(gzip.compress(HEADER.encode() + b"A,1,surplus\n") + million * (LIMITS["channels"] // 10**6))


def test_a_gzip_bomb(read):
    with pytest.raises(InputError, match="unpacks to more than 200 times its size"):
        read(gzip.compress(HEADER.encode()) + gzip.compress(b"\n" * 2**22) * 100)


def test_an_endless_line(read):
    with pytest.raises(InputError, match="a line is longer than the limit"):
        read(HEADER + "x" * (decoding.LONGEST_LINE_BYTES + 1))


@pytest.mark.parametrize(
    "rows",
    [
        '<row r="1"><c r="A1"><v>1</v></c></row><row r="1048576"><c r="XFD1048576"><v>1</v></c></row>',
        "<row>" + "<c><v>1</v></c>" * 9000 + '</row><row r="1000000"><c><v>1</v></c></row>',
    ],
    ids=["stated positions", "implied positions"],
)
def test_a_small_workbook_that_spans_billions_of_cells(read, rows):
    with pytest.raises(InputError, match="over the limit of 30,000,000 cells"):
        read(rezipped(SAME["xlsx"], sheet1=f"<worksheet><sheetData>{rows}</sheetData></worksheet>"))


def test_a_workbook_that_repeats_one_long_string(read):
    rows = '<row><c t="s"><v>0</v></c></row>' * 2000
    bomb = rezipped(
        SAME["xlsx"],
        sheet1=f"<worksheet><sheetData>{rows}</sheetData></worksheet>",
        sharedStrings=f"<sst><si><t>{'x' * 10**6}</t></si></sst>",
    )
    with pytest.raises(InputError, match="unpacks to more than"):
        read(bomb)


def test_a_workbook_that_unpacks_too_far(read, monkeypatch):
    monkeypatch.setattr(source, "FREE_EXPANSION_BYTES", 10**6)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(rezipped(SAME["xlsx"], styles=f"<styleSheet>{' ' * 10**7}</styleSheet>"))
