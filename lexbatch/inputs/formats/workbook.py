"""Tables in xlsx workbooks."""

import datetime
import itertools
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from xml.parsers import expat

import numpy as np
import pyarrow.compute as pc
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from lexbatch.errors import InputError
from lexbatch.inputs.formats.header import (
    HEADER_ROWS,
    Header,
    TableSpec,
    assume_header,
    match_header,
    missing_header,
    note_rows_above,
)
from lexbatch.inputs.formats.sheet_xml import SheetFacts, scan_workbook
from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.formats.table import CHUNK_CELLS, Chunk, Table, build_table, chunk_of
from lexbatch.inputs.notes import note
from lexbatch.inputs.printable import MOST_NAMES, quoted
from lexbatch.text import listed

_READ_ERRORS = (CalamineError, zipfile.BadZipFile, zlib.error, expat.ExpatError, EOFError, OSError, RuntimeError)

_Rows = Iterator[tuple[int, list[str]]]


def read_workbook(source: Source, specs: Sequence[TableSpec]) -> Table:
    """The table on the one visible sheet that has the wanted header."""
    try:
        with source.seekable() as stream:
            with zipfile.ZipFile(stream) as archive:
                if "xl/workbook.xml" not in archive.namelist():
                    raise source.error("this zip archive is no xlsx workbook. Unpack it, or save it as xlsx.")
                facts = scan_workbook(source, archive)
            stream.seek(0)
            with CalamineWorkbook.from_filelike(stream) as book:
                return _read_sheets(source, book, specs, facts)
    except _READ_ERRORS:
        raise source.error("the workbook is damaged or cut short. Save it again as xlsx or CSV.") from None


def _read_sheets(
    source: Source, book: CalamineWorkbook, specs: Sequence[TableSpec], facts: dict[str, SheetFacts]
) -> Table:
    titles = [
        about.name
        for about in book.sheets_metadata
        if about.typ == SheetTypeEnum.WorkSheet and about.visible == SheetVisibleEnum.Visible
    ]
    names = {title: f"{source.name}, sheet {quoted(title)}" if len(titles) > 1 else source.name for title in titles}
    found: tuple[CalamineSheet, Header, int] | None = None
    tried: list[tuple[str, list[str]]] = []
    filled = []
    for title in titles:
        sheet = book.get_sheet_by_name(title)
        if sheet.start is not None:
            filled.append(title)
        for row, cells in itertools.islice(_rows(sheet), HEADER_ROWS):
            where = f"{names[title]}, row {row}"
            if header := match_header(cells, specs, where):
                if found:
                    raise source.error(
                        f"the sheets {quoted(found[0].name)} and {quoted(title)} both hold a table. "
                        "Hide one, or save the other as a file of its own."
                    )
                found = sheet, header, row
                break
            tried.append((where, cells))
    if not found and len(filled) == 1 and (header := assume_header(specs)):
        sheet = book.get_sheet_by_name(filled[0])
        if sheet.width == 1:
            found = sheet, header, 0
    if not found:
        raise missing_header(source, tried, specs)
    sheet, header, header_row = found
    name, sheet_facts = names[sheet.name], facts.get(sheet.name, SheetFacts())
    margin = sheet.start[1] if sheet.start else 0
    wanted = {margin + position + 1: column for column, position in header.positions.items()}
    _check_formulas(name, sheet_facts, wanted, header_row)
    note_rows_above(name, header, itertools.islice(_rows(sheet), max(header_row - 1, 0)))
    rows = _unmerged(itertools.islice(_rows(sheet), header_row, None), sheet_facts, list(wanted), margin)
    table = build_table(name, header, _chunks(rows, sheet.width))
    _note_hidden(table, sheet_facts, wanted)
    _note_long_numbers(table)
    return table


def _check_formulas(name: str, facts: SheetFacts, wanted: dict[int, str], header_row: int) -> None:
    for row, column in facts.valueless:
        if row > header_row and column in wanted:
            raise InputError(
                f"{name}, row {row}: the {wanted[column]} is an error, or a formula without a saved "
                "value. Open the workbook in a spreadsheet program, mend the cell, and save it."
            )
    # Programs that write formulas without calculating them save 0, and ask for a calculation on opening.
    if not facts.stale:
        return
    zeros = {column: row for row, column in reversed(facts.zero_formulas) if row > header_row and column in wanted}
    fix = "Open the workbook in a spreadsheet program, recalculate it, and save it."
    for column, row in zeros.items():
        where, cell = f"{name}, row {row}", f"the {wanted[column]} is a formula"
        if column not in facts.calculated_columns:
            raise InputError(f"{where}: {cell} that was never calculated, so its saved 0 means nothing. {fix}")
        note(where, f"{cell} saved as 0, in a workbook that asks to be recalculated. It is read as 0. {fix}")


def _note_hidden(table: Table, facts: SheetFacts, wanted: dict[int, str]) -> None:
    rows = np.concatenate(table.row_numbers)
    if hidden := [str(row) for row in rows[np.isin(rows, facts.hidden_rows)]]:
        which = f"rows {listed(hidden, most=MOST_NAMES)} are" if len(hidden) > 1 else f"row {hidden[0]} is"
        note(table.name, f"{which} hidden or filtered out, and read all the same. Delete what should not count.")
    for column, title in wanted.items():
        if any(column in span for span in facts.hidden_columns):
            note(table.name, f"the column '{title}' is hidden, and read all the same.")


def _note_long_numbers(table: Table) -> None:
    for title, cells in table.columns.items():
        long = cells.filter(pc.match_substring_regex(cells, r"^\d{16,}$"))
        if len(long) and pc.all(pc.ends_with(long, "0")).as_py():
            note(
                table.name,
                f"{title} {quoted(long[0].as_py())} may have lost digits, since spreadsheets keep only 15. "
                "If it has, enter the column again as text.",
            )


def _rows(sheet: CalamineSheet) -> _Rows:
    """Numbered rows from the top of the sheet, each starting at the first column in use."""
    if sheet.start is not None:
        for row, cells in enumerate(sheet.iter_rows(), 1):
            yield row, [cell if isinstance(cell, str) else _cell_text(cell) for cell in cells]


def _unmerged(rows: _Rows, facts: SheetFacts, columns: list[int], margin: int) -> _Rows:
    """Give a merged cell's value to each of its rows. A row that is otherwise blank stays blank."""
    held: dict[int, tuple[int, str]] = {}  # by position: the last row of a merged cell, and its value
    for row, cells in rows:
        filled = any(map(str.strip, cells))
        for column in columns if facts.merged else ():
            position = column - margin - 1
            if (row, column) in facts.merged:
                held[position] = facts.merged[row, column], cells[position]
            elif filled and position in held and row <= held[position][0]:
                cells[position] = held[position][1]
        yield row, cells


def _chunks(rows: _Rows, width: int) -> Iterator[Chunk]:
    while chunk := list(itertools.islice(rows, max(1, CHUNK_CELLS // width))):
        yield chunk_of([row for row, _ in chunk], [cells for _, cells in chunk], width)


def _cell_text(cell: float | datetime.date | datetime.time | datetime.timedelta) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float):
        if abs(cell) > 2**53:  # The float has lost digits, and find_rounded recognises this form.
            return f"{cell:.14E}"
        # Spreadsheets show 15 digits, which hides the rounding error of a formula.
        return str(int(cell)) if cell.is_integer() else f"{cell:.15g}"
    return str(cell)
