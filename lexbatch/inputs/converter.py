"""Reading what a wavelength converter can do."""

import numpy as np
from scipy.sparse import csr_array

from lexbatch.inputs.columns.grid import Grid, with_unit_aliases
from lexbatch.inputs.columns.unread import note_unread
from lexbatch.inputs.formats.header import TableSpec
from lexbatch.inputs.formats.recognise import read_table
from lexbatch.inputs.formats.source import FilePath, Source
from lexbatch.inputs.instance import graph_of
from lexbatch.inputs.notes import note
from lexbatch.inputs.options import ReadOptions
from lexbatch.inputs.printable import printable

CONVERTER = TableSpec("a converter table", ("from", "to"), limit="edges")
_UNREAD_ADVICE = {
    **dict.fromkeys(("capacity", "count", "weight"), "Every pair that is listed is allowed, all alike"),
    **dict.fromkeys(("fiber", "slot"), "All rows make one converter, for every fibre and slot"),
}


def read_converter(
    path: FilePath, wavelengths: int, first_wavelength: int = 0, options: ReadOptions | None = None
) -> csr_array:
    """Row w lists the outputs that wavelength w reaches, from 0. It reaches itself only if the file says so."""
    grid = Grid(wavelengths, first_wavelength, options or ReadOptions())
    table = read_table(Source(path, options), with_unit_aliases(CONVERTER, grid.options))
    note_unread(table, _UNREAD_ADVICE)
    return graph_of(grid.read(table, "from"), grid.read(table, "to"), (grid.count, grid.count))


def note_unlisted(path: str, converter: csr_array, wavelengths: int, setting: str) -> None:
    """Warn if some wavelengths reach no output. `setting` is the flag or key that gave their number."""
    if (covered := np.count_nonzero(np.diff(converter.indptr))) < wavelengths:
        note(
            printable(path),
            f"the converter has rows from {covered} of the {wavelengths} wavelengths. "
            f"Channels on the others are always blocked; check {setting}.",
        )
