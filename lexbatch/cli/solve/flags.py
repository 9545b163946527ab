"""The solve command's flags. This module imports no slow library."""

import argparse

from lexbatch.errors import InputError
from lexbatch.inputs.options import ReadOptions

CONVERSIONS = ("none", "full", "interval", "circular", "table", "pool")
DEFAULT_CONVERSION = "circular"
DEFAULT_K = 3

_FILE_KINDS = """\
FILE is one of:
  a request table   columns session, wavelength and, optionally, count
  an edge list      columns channel, session, output
  a Matrix Market   matrix of channels by outputs
Tables may be delimited text, xlsx or Parquet, and any file may be gzipped.

example:
  lexbatch solve requests.csv --wavelengths 21-60 --conversion interval --k 5 --explain
"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lexbatch solve",
        description="Share one fibre's outputs fairly among the sessions in FILE, and check the result.",
        epilog=_FILE_KINDS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help="the requests")
    parser.add_argument("--solver", default="wlex", help="a solver's name, or module:function (default: wlex)")
    parser.add_argument("--weights", metavar="FILE", help="a table with columns session and weight")
    parser.add_argument(
        "--contracts",
        metavar="FILE",
        help="a table with columns session and any of priority, guarantee, ceiling and isp",
    )
    parser.add_argument("--explain", action="store_true", help="show the bottlenecks, and why any guarantee is not met")
    parser.add_argument("--out", metavar="FILE", help="write each channel's output to a .csv or .parquet file")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    parser.add_argument("--encoding", metavar="NAME", help="of text that is not UTF-8, such as cp1250 or cp932")

    requests = parser.add_argument_group("for a request table")
    requests.add_argument(
        "--wavelengths",
        metavar="N|A-B",
        help="how many, numbered from 0; or their numbers, such as 21-60; or with --unit a range such as 192.1-196.0",
    )
    requests.add_argument("--unit", metavar="THz|nm", help="read wavelengths in this unit, on the ITU-T G.694.1 grid")
    requests.add_argument("--spacing", metavar="GHZ", type=float, help="of that grid, in GHz (default: 100)")
    requests.add_argument(
        "--conversion", choices=CONVERSIONS, help=f"what a wavelength reaches (default: {DEFAULT_CONVERSION})"
    )
    requests.add_argument("--k", type=int, help=f"the width of interval or circular (default: {DEFAULT_K})")
    requests.add_argument("--pool", type=int, metavar="N", help="the converters that all channels share, for pool")
    requests.add_argument("--budget", type=int, metavar="N", help="convert at most N channels (default: no limit)")
    requests.add_argument("--table", metavar="FILE", help="a converter table with columns from and to")

    matrix = parser.add_argument_group("for a Matrix Market file")
    matrix.add_argument("--sessions", metavar="FILE", help="a label for each row (default: the row's number)")
    return parser


def parse_flags(argv: list[str]) -> argparse.Namespace:
    """The flags, with those on how to read files gathered as `reading`."""
    flags = build_parser().parse_args(argv)
    for flag, value in vars(flags).items():
        if value == "":
            raise InputError(f"{'FILE' if flag == 'file' else '--' + flag} is empty. Give it a value.")
    if flags.budget is not None and flags.budget < 0:
        raise InputError(f"--budget is a number of converters: 0 or more, not {flags.budget}.")
    flags.reading = ReadOptions(flags.encoding, flags.unit, flags.spacing, as_flags=True)
    return flags
