"""A pass over a workbook before it is loaded, for what the workbook library would get wrong.

The library holds a sheet as a full rectangle and copies a shared string into every cell that
uses it. A tiny file can therefore ask for terabytes, and a failed allocation there ends the process.
It also reads an error, or a formula that was saved without its value, as an empty cell, and says nothing of
hidden rows, or of a formula that was never calculated.
"""

import functools
import posixpath
import zipfile
from dataclasses import dataclass, field
from xml.parsers import expat

from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.printable import quoted

MOST_CELLS = 30_000_000

_FIX = "If it is sound, save the table as CSV."
_SHARED_STRINGS = "sharedstrings.xml"
_SHEET_LINKS = "xl/_rels/workbook.xml.rels"

_TRUE = ("1", "true")

CellPositions = list[tuple[int, int]]  # rows and columns, from 1


@dataclass
class SheetFacts:
    """What the workbook library does not report about a sheet."""

    valueless: CellPositions = field(default_factory=list)  # errors, and formulas without a value
    zero_formulas: CellPositions = field(default_factory=list)
    calculated_columns: set[int] = field(default_factory=set)  # those with a formula whose value is not 0
    stale: bool = False  # the workbook asks for its formulas to be calculated when it is opened
    merged: dict[tuple[int, int], int] = field(default_factory=dict)  # the last row of each merged cell
    hidden_rows: list[int] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)


def scan_workbook(source: Source, archive: zipfile.ZipFile) -> dict[str, SheetFacts]:
    """Refuse a workbook that is too large. Returns the facts of each sheet, by its title."""
    # An entry that understates its size fails its checksum when it is read below.
    source.check_expansion(sum(entry.file_size for entry in archive.infolist()), _FIX)
    scan = _Scan(source)
    for entry in sorted(archive.infolist(), key=lambda e: not e.filename.lower().endswith(_SHARED_STRINGS)):
        parser = scan.parser(entry.filename) if entry.filename.lower().endswith((".xml", _SHEET_LINKS)) else None
        with archive.open(entry) as part:
            while chunk := part.read(1 << 20):
                if parser:
                    parser.Parse(chunk)
    for facts in scan.sheets.values():
        facts.stale = scan.stale
    return {title: scan.sheets.get(scan.parts.get(link, ""), SheetFacts()) for title, link in scan.links.items()}


def _cell_position(reference: str) -> tuple[int, int]:
    """The row and column of a reference such as B7. A part that is left out is 0."""
    letters = reference.rstrip("0123456789")
    return _number(reference[len(letters) :], 0), _column_number(letters[:8])


@functools.lru_cache(maxsize=1024)
def _column_number(letters: str) -> int:
    return functools.reduce(lambda number, letter: 26 * number + ord(letter) - 64, letters.upper(), 0)


class _Scan:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.string_lengths: list[int] = []
        self.copied_characters = 0
        self.links: dict[str, str] = {}  # the relationship id of each sheet, by its title
        self.parts: dict[str, str] = {}  # the path in the archive, by relationship id
        self.sheets: dict[str, SheetFacts] = {}  # by path in the archive
        self.stale = False

    def parser(self, part: str) -> expat.XMLParserType:
        """A parser for the next part of the archive."""
        self.row = self.column = self.height = self.width = 0
        self.in_strings = self.awaits_value = self.in_value = False
        self.cell_type = ""
        self.facts = self.sheets[part] = SheetFacts()
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = self._open
        parser.CharacterDataHandler = self._text
        return parser

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "c":
            # A cell or row that gives no position follows the one before it.
            row, column = _cell_position(attributes.get("r", ""))
            self.row, self.column = row or self.row, column or self.column + 1
            self.cell_type, self.awaits_value, self.in_value = attributes.get("t", ""), False, False
            if self.cell_type == "e":
                self.facts.valueless.append((self.row, self.column))
        elif tag == "f" and self.cell_type in ("", "n"):
            self.facts.valueless.append((self.row, self.column))
            self.awaits_value = True
        elif tag == "v" or tag == "is":
            self.in_value = True
            # Cells that hold only formatting take no room.
            if self.row > self.height or self.column > self.width:
                self._grow()
        elif tag == "row":
            self.row, self.column = _number(attributes.get("r", ""), self.row + 1), 0
            if attributes.get("hidden") in _TRUE:
                self.facts.hidden_rows.append(self.row)
        elif tag == "si":
            self.in_strings = True
            self.string_lengths.append(0)
        else:
            self._open_rare(tag, attributes)

    def _open_rare(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "mergeCell":
            first, _, last = attributes.get("ref", "").partition(":")
            self.facts.merged[_cell_position(first)] = _cell_position(last)[0]
        elif tag == "col" and attributes.get("hidden") in _TRUE:
            first_column, last_column = (_number(attributes.get(end, ""), 0) for end in ("min", "max"))
            self.facts.hidden_columns.append(range(first_column, last_column + 1))
        elif tag == "calcPr":
            self.stale = attributes.get("fullCalcOnLoad") in _TRUE
        elif tag == "sheet":
            link = next((value for key, value in attributes.items() if key.endswith(":id")), "")
            self.links[attributes.get("name", "")] = link
        elif tag == "Relationship":
            self.parts[attributes.get("Id", "")] = posixpath.join("/xl", attributes.get("Target", ""))[1:]
        elif tag == "sst" and _number(attributes.get("uniqueCount", ""), 0) > MOST_CELLS:
            count = quoted(attributes["uniqueCount"])
            raise self.source.error(f"{count} strings is over the limit of {MOST_CELLS:,}. {_FIX}")

    def _grow(self) -> None:
        self.height, self.width = max(self.height, self.row), max(self.width, self.column)
        if self.height * self.width > MOST_CELLS:
            raise self.source.error(
                f"a sheet spans {self.height:,} rows by {self.width:,} columns, over the limit of "
                f"{MOST_CELLS:,} cells. Delete stray cells far from the table, or save it as CSV."
            )

    def _text(self, text: str) -> None:
        if self.in_strings:
            self.string_lengths[-1] += len(text)
        elif self.awaits_value and self.in_value and text.strip():
            cell = self.facts.valueless.pop()
            if text.strip() == "0":
                self.facts.zero_formulas.append(cell)
            else:
                self.facts.calculated_columns.add(self.column)
            self.awaits_value = False
        elif self.cell_type == "s" and 0 <= (index := _number(text.strip(), -1)) < len(self.string_lengths):
            self.copied_characters += self.string_lengths[index]
            self.source.check_expansion(self.copied_characters, _FIX)


def _number(digits: str, default: int) -> int:
    return int(digits[:30]) if digits.isdecimal() else default
