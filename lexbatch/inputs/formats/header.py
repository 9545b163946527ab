"""What columns a table should have, and finding the row that names them."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from lexbatch.errors import InputError
from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.notes import note
from lexbatch.inputs.printable import quoted
from lexbatch.text import listed, plural

# How far down a header may be, below titles and export details.
HEADER_ROWS = 100

_SPELLINGS = {"fibre": "fiber"}


@dataclass(frozen=True)
class TableSpec:
    """The columns that one kind of table must or may have."""

    name: str  # for messages, such as "a trace"
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    limit: str = "channels"  # the key of LIMITS that bounds its rows
    header_optional: bool = False  # for a table of one column
    accepts_matrix: bool = False  # a Matrix Market file would do as well
    aliases: Mapping[str, str] = field(default_factory=dict)  # other titles for a column, used if its own is absent
    titles: Mapping[str, str] = field(default_factory=dict)  # that the user gives for some columns, instead of theirs
    advice: Callable[[Sequence[str]], str] | None = None  # for a header that lacks a column, from its cells

    def title(self, column: str) -> str:
        return quoted(self.titles.get(column, column))

    def names_of(self, cells: Sequence[str]) -> list[str]:
        """The column that each cell of a header stands for."""
        written = [column_name(cell) for cell in cells]
        names = {alias: name for alias, name in self.aliases.items() if name not in (*written, *self.titles)}
        names |= dict.fromkeys(self.titles, "") | {column_name(title): name for name, title in self.titles.items()}
        return [names.get(name, name) for name in written]


@dataclass(frozen=True)
class Header:
    spec: TableSpec
    positions: dict[str, int]  # of the spec's columns that are present
    titles: Sequence[str]  # of all columns, as written

    @property
    def width(self) -> int:
        return len(self.titles)


def column_name(cell: str) -> str:
    # numpy.savetxt writes "# " before the header.
    name = cell.strip().strip("\ufeff\u200b#\"' \t").casefold()
    return _SPELLINGS.get(name, name)


def match_header(cells: Sequence[str], specs: Sequence[TableSpec], where: str) -> Header | None:
    """The header that `cells` make for the first spec they satisfy. `where` begins any error."""
    for spec in specs:
        names = spec.names_of(cells)
        if set(spec.required) <= set(names):
            present = [name for name in spec.required + spec.optional if name in names]
            for name in present:
                if names.count(name) > 1:
                    raise InputError(f"{where}: two columns are named {spec.title(name)}. Rename or delete one.")
            return Header(spec, {name: names.index(name) for name in present}, [cell.strip() for cell in cells])
    return None


def assume_header(specs: Sequence[TableSpec]) -> Header | None:
    """The header of a table that has none, if one of the specs allows that."""
    for spec in specs:
        if spec.header_optional:
            return Header(spec, {spec.required[0]: 0}, [""])
    return None


def note_rows_above(name: str, header: Header, above: Iterable[tuple[int, Sequence[str]]]) -> None:
    """Warn of rows above the header that look like data, as when the header was sorted in among them."""
    needed = [header.positions[column] for column in header.spec.required]
    full = [row for row, cells in above if all(place < len(cells) and cells[place].strip() for place in needed)]
    if full and len(needed) > 1:
        rows = f"row {full[0]} is" if len(full) == 1 else f"{len(full)} rows, from row {full[0]}, are"
        note(name, f"{rows} above the header, and not read. If that is data, move the header to the top.")


def columns_needed(specs: Sequence[TableSpec]) -> str:
    return "; ".join(
        f"{spec.name} has the {plural(len(spec.required), 'column')} {', '.join(spec.required)}" for spec in specs
    )


def missing_header(
    source: Source, candidates: Iterable[tuple[str, Sequence[str]]], specs: Sequence[TableSpec]
) -> InputError:
    """The error for a file with no header. It cites the likeliest of the (place, cells) tried."""
    needs = columns_needed(specs)
    filled = [(where, [cell.strip() for cell in cells if cell.strip()]) for where, cells in candidates]
    tried = [(where, cells, spec) for where, cells in filled if cells for spec in specs]
    if not tried:
        return source.error(f"the file is empty. Add a header and rows: {needs}.")

    def similarity(attempt: tuple[str, list[str], TableSpec]) -> tuple[int, int]:
        _, cells, spec = attempt
        return len(set(spec.required) & set(spec.names_of(cells))), len(cells)

    where, cells, spec = max(tried, key=similarity)
    names = set(spec.names_of(cells))
    missing = " or ".join(spec.title(column) for column in spec.required if column not in names)
    found = listed(map(quoted, cells), len(cells))
    fix = spec.advice(cells) if spec.advice else f"Add or rename it in the header: {needs}."
    if (physical := re.search(r"(freq|thz)|(?<![a-z])nm\b", " ".join(names))) and not source.options.unit:
        unit = "THz" if physical[1] else "nm"
        fix += f" For wavelengths in {unit}, add {source.options.as_argument('unit', unit)}."
    return InputError(f"{where}: no column {missing} among {found}. {fix}")
