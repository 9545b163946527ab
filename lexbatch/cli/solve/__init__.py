"""The solve command: one instance from a user's file."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from lexbatch.cli.process.startup import keep_pandas_unloaded
from lexbatch.cli.solve.flags import parse_flags
from lexbatch.inputs.notes import logger


def main(argv: list[str]) -> int:
    flags = parse_flags(argv)
    # A user's scheduler, or a caller that has already loaded Arrow, may want to use Arrow with pandas.
    if ":" not in flags.solver and "pyarrow" not in sys.modules:
        keep_pandas_unloaded()
    # Imported only now, so that --help and a mistyped flag wait for no library.
    from lexbatch.cli.solve.answer import find_answer
    from lexbatch.cli.solve.given_file import read_instance
    from lexbatch.cli.solve.out_file import check_destination, write_matching
    from lexbatch.cli.solve.printing import print_json, print_text

    if flags.out is not None:
        check_destination(flags.out, [flags.file, flags.weights, flags.contracts, flags.table, flags.sessions])
    with _notes_on_files() as notes:
        answer = find_answer(instance := read_instance(flags), flags)
    if flags.out is not None:
        write_matching(flags.out, instance, answer.match)
    if flags.json:
        print_json(answer, notes)
    else:
        print_text(answer)
    return 0


@contextmanager
def _notes_on_files() -> Iterator[list[str]]:
    """A copy of the readers' notes, which go to standard error as usual."""
    notes = []

    def keep(record: logging.LogRecord) -> bool:
        notes.append(record.getMessage())
        return True

    logger.addFilter(keep)
    try:
        yield notes
    finally:
        logger.removeFilter(keep)
