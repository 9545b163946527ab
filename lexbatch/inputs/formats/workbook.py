"""Tables in xlsx workbooks."""

import datetime
import itertools
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from xml.parsers import expat

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from lexbatch.errors import InputError
from lexbatch.inputs.formats.header import HEADER_ROWS, Header, Layout, assume_header, match_header, missing_header
from lexbatch.inputs.formats.sheet_xml import Cells, scan_workbook
from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.formats.table import Chunk, Table, chunk_of, collect
from lexbatch.inputs.printable import quoted

_CHUNK_CELLS = 1_000_000
_DAMAGE = (CalamineError, zipfile.BadZipFile, zlib.error, expat.ExpatError, EOFError, OSError, RuntimeError)


def read_workbook(source: Source, layouts: Sequence[Layout]) -> Table:
    """The table on the one visible sheet that has the wanted header."""
    try:
        with source.seekable() as stream:
            with zipfile.ZipFile(stream) as archive:
                if "xl/workbook.xml" not in archive.namelist():
                    raise source.error("this zip archive is no xlsx workbook. Unpack it, or save it as xlsx.")
                valueless = scan_workbook(source, archive)
            stream.seek(0)
            with CalamineWorkbook.from_filelike(stream) as book:
                return _read_sheets(source, book, layouts, valueless)
    except _DAMAGE:
        raise source.error("the workbook is damaged or cut short. Save it again as xlsx or CSV.") from None


def _read_sheets(
    source: Source, book: CalamineWorkbook, layouts: Sequence[Layout], valueless: dict[str, Cells]
) -> Table:
    titles = [
        about.name
        for about in book.sheets_metadata
        if about.typ == SheetTypeEnum.WorkSheet and about.visible == SheetVisibleEnum.Visible
    ]
    names = {title: f"{source.name}, sheet {quoted(title)}" if titles[1:] else source.name for title in titles}
    found: tuple[CalamineSheet, Header, int] | None = None
    tried: list[tuple[str, list[str]]] = []
    filled = []
    for title in titles:
        sheet = book.get_sheet_by_name(title)
        if sheet.start is not None:
            filled.append(title)
        for row, cells in itertools.islice(_rows(sheet), HEADER_ROWS):
            where = f"{names[title]}, row {row}"
            if header := match_header(cells, layouts, where):
                if found:
                    raise source.error(
                        f"the sheets {quoted(found[0].name)} and {quoted(title)} both hold a table. "
                        "Hide one, or save the other as a file of its own."
                    )
                found = sheet, header, row
                break
            tried.append((where, cells))
    if not found and len(filled) == 1 and (header := assume_header(layouts)):
        sheet = book.get_sheet_by_name(filled[0])
        if sheet.width == 1:
            found = sheet, header, 0
    if not found:
        raise missing_header(source.name, tried, layouts)
    sheet, header, header_row = found
    margin = sheet.start[1] if sheet.start else 0
    wanted = {margin + position + 1: name for name, position in header.positions.items()}
    for row, column in valueless.get(sheet.name, []):
        if row > header_row and column in wanted:
            raise InputError(
                f"{names[sheet.name]}, row {row}: the {wanted[column]} is an error, or a formula without a saved "
                "value. Open the workbook in a spreadsheet program, mend the cell, and save it."
            )
    return collect(names[sheet.name], header, _chunks(sheet, header_row))


def _rows(sheet: CalamineSheet) -> Iterator[tuple[int, list[str]]]:
    """Numbered rows from the top of the sheet, each starting at the first column in use."""
    if sheet.start is not None:
        for row, cells in enumerate(sheet.iter_rows(), 1):
            yield row, [cell if isinstance(cell, str) else _as_typed(cell) for cell in cells]


def _chunks(sheet: CalamineSheet, header_row: int) -> Iterator[Chunk]:
    rows = itertools.islice(_rows(sheet), header_row, None)
    while chunk := list(itertools.islice(rows, max(1, _CHUNK_CELLS // sheet.width))):
        yield chunk_of([row for row, _ in chunk], [cells for _, cells in chunk], sheet.width)


def _as_typed(cell: float | datetime.date | datetime.time | datetime.timedelta) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float):
        # Spreadsheets show 15 digits, which hides the rounding error of a formula.
        return str(int(cell)) if cell.is_integer() else f"{cell:.15g}"
    return str(cell)
