"""The solve command: one instance from a user's file."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from lexbatch.cli.solve.flags import parse_flags


def main(argv: list[str]) -> int:
    flags = parse_flags(argv)
    if ":" not in flags.solver:  # A user's scheduler may want both Arrow and pandas.
        _load_arrow_without_pandas()
    # Imported only now, so that --help and a mistyped flag wait for no library.
    from lexbatch.cli.solve.answer import find_answer
    from lexbatch.cli.solve.given_file import read_instance
    from lexbatch.cli.solve.out_file import check_destination, write_matching
    from lexbatch.cli.solve.printing import print_json, print_text

    if flags.out is not None:
        check_destination(flags.out, [flags.file, flags.weights, flags.table, flags.sessions])
    with _notes_on_files() as notes:
        answer = find_answer(read_instance(flags), flags)
    if flags.out is not None:
        write_matching(flags.out, answer.instance, answer.match)
    if flags.json:
        print_json(answer, notes)
    else:
        print_text(answer)
    return 0


class _NoPandas:
    """An import hook that makes pandas look absent."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def _load_arrow_without_pandas() -> None:
    """Arrow looks for pandas once, when it first converts a value. Importing it would be a third of a small run."""
    if "pyarrow" in sys.modules:
        return
    sys.meta_path.insert(0, hook := _NoPandas())
    try:
        import pyarrow

        pyarrow.array([0]).to_numpy()
    finally:
        sys.meta_path.remove(hook)


@contextmanager
def _notes_on_files() -> Iterator[list[str]]:
    """A copy of the readers' notes, which go to standard error as usual."""
    from lexbatch.inputs.notes import logger

    notes = []

    def keep(record: logging.LogRecord) -> bool:
        notes.append(record.getMessage())
        return True

    logger.addFilter(keep)
    try:
        yield notes
    finally:
        logger.removeFilter(keep)
