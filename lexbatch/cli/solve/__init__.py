"""The solve command: one instance from a user's file."""

import argparse
import contextlib
import sys

import numpy as np

from lexbatch.cli.solve.loading import CONVERSIONS, DEFAULT_CONVERSION, DEFAULT_K, read_instance
from lexbatch.cli.solve.out_file import check_destination, write_matching
from lexbatch.cli.solve.printing import Solved, print_json, print_text
from lexbatch.errors import InputError, RunError
from lexbatch.inputs.columns.labels import lookalikes
from lexbatch.inputs.instance import Instance
from lexbatch.inputs.printable import quoted
from lexbatch.inputs.weights import read_weights
from lexbatch.solvers.solve import solve
from lexbatch.solvers.verify import verify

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
    parser.add_argument("--explain", action="store_true", help="show the bottleneck of each short session")
    parser.add_argument("--out", metavar="FILE", help="write each channel's output to a .csv or .parquet file")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")

    requests = parser.add_argument_group("for a request table")
    requests.add_argument(
        "--wavelengths", metavar="N|A-B", help="how many, numbered from 0, or their numbers, such as 21-60"
    )
    requests.add_argument(
        "--conversion", choices=CONVERSIONS, help=f"what a wavelength reaches (default: {DEFAULT_CONVERSION})"
    )
    requests.add_argument("--k", type=int, help=f"the width of interval or circular (default: {DEFAULT_K})")
    requests.add_argument("--table", metavar="FILE", help="a converter table with columns from and to")

    matrix = parser.add_argument_group("for a Matrix Market file")
    matrix.add_argument("--sessions", metavar="FILE", help="a label for each row (default: the row's number)")
    return parser


def main(argv: list[str]) -> int:
    options = build_parser().parse_args(argv)
    for flag, value in vars(options).items():
        if value == "":
            raise InputError(f"{'FILE' if flag == 'file' else '--' + flag} is empty. Give it a value.")
    if options.out is not None:
        check_destination(options.out, [options.file, options.weights, options.table, options.sessions])
    instance = read_instance(options)
    # What a user's own solver prints must not mix with the result.
    with contextlib.redirect_stdout(sys.stderr):
        solved = _solve(instance, options)
    if options.out is not None:
        write_matching(options.out, instance, solved.match)
    for note in instance.notes:
        print(f"note: {note}", file=sys.stderr)
    if alike := lookalikes(instance.sessions):
        pair = " and ".join(map(quoted, alike[:2]))
        print(f"note: {pair} are two sessions. If they are one, spell them alike.", file=sys.stderr)
    (print_json if options.json else print_text)(solved)
    return 0


def _solve(instance: Instance, options: argparse.Namespace) -> Solved:
    codes, names = instance.sessions
    labels = names.to_pylist()
    requests = np.bincount(codes, minlength=len(labels))
    weights = None
    if options.weights is not None:
        asking = np.flatnonzero(requests).tolist()
        weights = dict(zip(asking, read_weights(options.weights, [labels[s] for s in asking]), strict=True))

    result = solve(instance.graph, codes, solver=options.solver, weights=weights)
    verdict = verify(instance.graph, codes, result.match, weights=weights)
    if not verdict.valid:
        raise RunError(f"Solver {options.solver} failed the checker. {verdict.reason}")
    return Solved(
        instance=instance,
        solver=options.solver,
        match=result.match,
        labels=labels,
        requests=requests,
        allocations=np.bincount(codes[result.match >= 0], minlength=len(labels)),
        weights=weights,
        verdict=verdict,
        explain=options.explain,
        bottlenecks=result.bottlenecks() if options.explain and verdict.maximum else None,
    )
