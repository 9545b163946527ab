"""From the solve command's file and flags to an instance. A flag that would have no effect is refused."""

import argparse
import re
from collections.abc import Sequence

from lexbatch.errors import InputError
from lexbatch.inputs.adjacency import matrix_instance
from lexbatch.inputs.columns.grid import Grid
from lexbatch.inputs.converter import read_converter_on
from lexbatch.inputs.edge_list import EDGE_LIST, edge_list_instance
from lexbatch.inputs.formats.matrix_market import is_matrix_market
from lexbatch.inputs.formats.recognise import read_table
from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.instance import Instance
from lexbatch.inputs.printable import quoted
from lexbatch.inputs.requests import RANGED_CONVERSIONS, REQUEST_TABLE, request_table_instance

CONVERSIONS = ("none", "full", *RANGED_CONVERSIONS, "table")
DEFAULT_CONVERSION = "circular"
DEFAULT_K = 3

_REQUEST_FLAGS = ("wavelengths", "conversion", "k", "table")
_WAVELENGTH_FORMS = "Give a count, as in --wavelengths 96 for 0 to 95, or a range, as in --wavelengths 21-60."


def read_instance(options: argparse.Namespace) -> Instance:
    source = Source(options.file)
    if is_matrix_market(source):
        _refuse(options, _REQUEST_FLAGS, "a request table", f"{source.name} is a Matrix Market file")
        return matrix_instance(source, options.sessions)
    _refuse(options, ["sessions"], "a Matrix Market file", f"{source.name} is not one")

    grid = None if options.wavelengths is None else parse_wavelengths(options.wavelengths)
    conversion = _choose_conversion(options)
    # The flags decide what a table is if it has the columns of both kinds.
    layouts = (EDGE_LIST, REQUEST_TABLE) if grid is None else (REQUEST_TABLE, EDGE_LIST)
    table = read_table(source, *layouts)
    if table.layout is EDGE_LIST:
        _refuse(options, _REQUEST_FLAGS, "a request table", f"{source.name} is an edge list")
        return edge_list_instance(table)
    if grid is None:
        raise source.error(f"a request table needs --wavelengths. {_WAVELENGTH_FORMS}")
    converter = None if options.table is None else read_converter_on(options.table, grid)
    k = options.k or min(DEFAULT_K, grid.count)
    return request_table_instance(table, grid, conversion, k, converter)


def parse_wavelengths(text: str) -> Grid:
    if re.fullmatch(r"\s*\d{1,40}\s*", text):
        return Grid(int(text), 0, "--wavelengths")
    span = re.fullmatch(r"\s*(-?\d{1,40})\s*[-\N{EN DASH}]\s*(-?\d{1,40})\s*", text)
    if not span:
        raise InputError(f"--wavelengths {quoted(text)} is not understood. {_WAVELENGTH_FORMS}")
    first, last = int(span[1]), int(span[2])
    if last < first:
        raise InputError(f"--wavelengths {first}-{last} runs backwards. Write {last}-{first}.")
    return Grid(last - first + 1, first, "--wavelengths")


def _choose_conversion(options: argparse.Namespace) -> str:
    conversion = options.conversion or (DEFAULT_CONVERSION if options.table is None else "table")
    if conversion == "table" and options.table is None:
        raise InputError("--conversion table needs --table FILE, with the columns from and to.")
    if conversion != "table" and options.table is not None:
        raise InputError(f"--conversion {conversion} and --table both say what a wavelength reaches. Drop one.")
    if conversion not in RANGED_CONVERSIONS:
        _refuse(options, ["k"], "interval or circular conversion", f"the conversion is '{conversion}'")
    if options.k is not None and options.k < 1:
        raise InputError(f"--k is the number of outputs that a wavelength reaches: 1 or more, not {options.k}.")
    return conversion


def _refuse(options: argparse.Namespace, flags: Sequence[str], purpose: str, fact: str) -> None:
    for flag in flags:
        if getattr(options, flag) is not None:
            raise InputError(f"--{flag} is for {purpose}, and {fact}. Drop --{flag}.")
