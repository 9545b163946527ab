"""What columns a table should have, and finding the row that names them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from lexbatch.errors import InputError
from lexbatch.inputs.printable import quoted

# How far down a header may be, below titles and export details.
HEADER_ROWS = 100

_SPELLINGS = {"fibre": "fiber"}
_MOST_CELLS_CITED = 8


@dataclass(frozen=True)
class Layout:
    """One kind of table."""

    name: str  # with its article, as messages use it
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    limit: str = "channels"  # the key of LIMITS that bounds its rows
    header_optional: bool = False  # for a table of one column


@dataclass(frozen=True)
class Header:
    layout: Layout
    positions: dict[str, int]  # of the layout's columns that are present
    width: int


def column_name(cell: str) -> str:
    # numpy.savetxt writes "# " before the header.
    name = cell.strip().strip("\ufeff\u200b#\"' \t").casefold()
    return _SPELLINGS.get(name, name)


def match_header(cells: Sequence[str], layouts: Sequence[Layout], where: str) -> Header | None:
    """The header that `cells` make for the first layout they satisfy. `where` begins any error."""
    names = [column_name(cell) for cell in cells]
    for layout in layouts:
        if set(layout.required) <= set(names):
            present = [name for name in layout.required + layout.optional if name in names]
            for name in present:
                if names.count(name) > 1:
                    raise InputError(f"{where}: two columns are named '{name}'. Rename or delete one.")
            return Header(layout, {name: names.index(name) for name in present}, len(names))
    return None


def assume_header(layouts: Sequence[Layout]) -> Header | None:
    """The header of a table that has none, if one of the layouts allows that."""
    for layout in layouts:
        if layout.header_optional:
            return Header(layout, {layout.required[0]: 0}, 1)
    return None


def missing_header(name: str, candidates: Iterable[tuple[str, Sequence[str]]], layouts: Sequence[Layout]) -> InputError:
    """The error for a file with no header. It cites the likeliest of the (place, cells) tried."""
    needs = "; ".join(f"{layout.name} has the columns {', '.join(layout.required)}" for layout in layouts)
    filled = [(where, [cell.strip() for cell in cells if cell.strip()]) for where, cells in candidates]
    tried = [(where, cells, layout) for where, cells in filled if cells for layout in layouts]
    if not tried:
        return InputError(f"{name}: the file is empty. Add a header and rows: {needs}.")

    def likeness(attempt: tuple[str, list[str], Layout]) -> tuple[int, int]:
        _, cells, layout = attempt
        return len(set(layout.required) & set(map(column_name, cells))), len(cells)

    where, cells, layout = max(tried, key=likeness)
    names = set(map(column_name, cells))
    missing = " or ".join(f"'{column}'" for column in layout.required if column not in names)
    found = ", ".join(map(quoted, cells[:_MOST_CELLS_CITED])) + ", ..." * (len(cells) > _MOST_CELLS_CITED)
    return InputError(f"{where}: no column {missing} among {found}. Add or rename it in the header: {needs}.")
