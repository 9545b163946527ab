"""Reading what a wavelength converter can do."""

from scipy.sparse import csr_array

from lexbatch.inputs.grid import Grid
from lexbatch.inputs.header import Layout
from lexbatch.inputs.instance import graph_of
from lexbatch.inputs.reader import read_table
from lexbatch.inputs.source import FilePath, Source

CONVERTER = Layout("a converter table", ("from", "to"), limit="edges")


def read_converter(path: FilePath, wavelengths: int, first_wavelength: int = 0) -> csr_array:
    """Row w lists the outputs that wavelength w reaches, from 0. It reaches itself only if the file says so."""
    return read_converter_on(path, Grid(wavelengths, first_wavelength))


def read_converter_on(path: FilePath, grid: Grid) -> csr_array:
    table = read_table(Source(path), CONVERTER)
    return graph_of(grid.read(table, "from"), grid.read(table, "to"), (grid.count, grid.count))
