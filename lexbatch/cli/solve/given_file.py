"""From the solve command's file and flags to an instance. A flag that would have no effect is refused."""

import argparse
import re
from collections.abc import Sequence

from lexbatch.cli.solve.flags import DEFAULT_CONVERSION, DEFAULT_K
from lexbatch.errors import InputError
from lexbatch.inputs.adjacency import matrix_instance
from lexbatch.inputs.columns.grid import CHANNEL_PREFIX, Grid, half_channel_fix, with_unit_aliases
from lexbatch.inputs.columns.itu import ItuGrid, likely_unit
from lexbatch.inputs.converter import note_unlisted, read_converter
from lexbatch.inputs.edge_list import EDGE_LIST, edge_list_instance
from lexbatch.inputs.formats.matrix_market import is_matrix_market
from lexbatch.inputs.formats.recognise import read_table
from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.instance import Instance
from lexbatch.inputs.options import UNITS, ReadOptions
from lexbatch.inputs.printable import quoted
from lexbatch.inputs.requests import RANGED_CONVERSIONS, REQUEST_TABLE, request_table_instance

_REQUEST_FLAGS = ("wavelengths", "conversion", "k", "table", "pool", "budget", "unit")
_WAVELENGTH_FORMS = "Give a count, as in --wavelengths 96 for 0 to 95, or a range, as in --wavelengths 21-60."


def read_instance(flags: argparse.Namespace) -> Instance:
    source = Source(flags.file, flags.reading)
    if is_matrix_market(source):
        _refuse(flags, _REQUEST_FLAGS, "a request table", f"{source.name} is a Matrix Market file")
        return matrix_instance(source, flags.sessions)
    _refuse(flags, ["sessions"], "a Matrix Market file", f"{source.name} is not one")

    grid = None if flags.wavelengths is None else parse_wavelengths(flags.wavelengths, flags.reading)
    conversion = _choose_conversion(flags)
    # The flags decide what a table is if it has the columns of both kinds.
    requests = with_unit_aliases(REQUEST_TABLE, flags.reading)
    specs = (EDGE_LIST, requests) if grid is None else (requests, EDGE_LIST)
    table = read_table(source, *specs)
    if table.spec is EDGE_LIST:
        _refuse(flags, _REQUEST_FLAGS, "a request table", f"{source.name} is an edge list")
        return edge_list_instance(table)
    if grid is None:
        raise source.error(f"a request table needs --wavelengths. {_WAVELENGTH_FORMS}")
    converter = None if flags.table is None else read_converter(flags.table, grid.count, grid.first, flags.reading)
    if converter is not None:
        note_unlisted(flags.table, converter, grid.count, grid.setting)
    k = flags.k or min(DEFAULT_K, grid.count)
    return request_table_instance(table, grid, conversion, k, converter, flags.pool)


def parse_wavelengths(text: str, options: ReadOptions) -> Grid:
    if re.fullmatch(r"\s*\d{1,40}\s*", text):
        return Grid(int(text), 0, options)
    span = re.fullmatch(r"\s*(-?[^-]+?)\s*[-\N{EN DASH}]\s*(-?[^-]+?)\s*", text)
    ends = [CHANNEL_PREFIX.sub("", end, count=1) for end in span.groups()] if span else []
    units = {likely_unit(end) for end in ends}
    if options.unit and units == {options.unit}:
        # A range in nm runs against the channels' numbers, so either order will do.
        first, last = sorted(_channel_at(end, ItuGrid(options)) for end in ends)
    elif ends and all(re.fullmatch(r"-?\d{1,40}", end) for end in ends):
        first, last = map(int, ends)
    else:
        unit = next((unit for unit in UNITS if units == {unit}), None)
        fix = f"For a range in {unit}, use --unit {unit}." if unit else _WAVELENGTH_FORMS
        if not unit and any(end.endswith(".5") for end in ends):
            fix = half_channel_fix(options)
        raise InputError(f"--wavelengths {quoted(text)} is not understood. {fix}")
    if last < first:
        raise InputError(f"--wavelengths {first}-{last} runs backwards. Write {last}-{first}.")
    return Grid(last - first + 1, first, options)


def _channel_at(end: str, itu: ItuGrid) -> int:
    try:
        return itu.channel(end)
    except InputError as error:
        raise InputError(f"--wavelengths: {quoted(end)} {error}") from None


def _choose_conversion(flags: argparse.Namespace) -> str:
    conversion = flags.conversion or (DEFAULT_CONVERSION if flags.table is None else "table")
    conversion = "pool" if flags.pool is not None and flags.conversion is None else conversion
    if (conversion == "pool") != (flags.pool is not None and flags.pool >= 0):
        raise InputError("--conversion pool goes with --pool N, for 0 or more converters. Give both or neither.")
    if conversion == "table" and flags.table is None:
        raise InputError("--conversion table needs --table FILE, with the columns from and to.")
    if conversion != "table" and flags.table is not None:
        raise InputError(f"--conversion {conversion} and --table both say what a wavelength reaches. Drop one.")
    if conversion not in RANGED_CONVERSIONS:
        _refuse(flags, ["k"], "interval or circular conversion", f"the conversion is '{conversion}'")
    if flags.k is not None and flags.k < 1:
        raise InputError(f"--k is the number of outputs that a wavelength reaches: 1 or more, not {flags.k}.")
    return conversion


def _refuse(flags: argparse.Namespace, names: Sequence[str], purpose: str, fact: str) -> None:
    for flag in names:
        if getattr(flags, flag) is not None:
            raise InputError(f"--{flag} is for {purpose}, and {fact}. Drop --{flag}.")
