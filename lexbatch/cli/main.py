"""The entry point: pick the command, and turn errors into a line of text and an exit status."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from lexbatch.cli.process.resource_limits import fit_address_space, resource_limit_error
from lexbatch.cli.process.safe_streams import safe_streams
from lexbatch.cli.process.startup import heed_stop_signals
from lexbatch.errors import InputError, RunError
from lexbatch.notes import notes_shown

COMMANDS = ("solve", "size", "plot", "table", "rerun", "report", "check", "doctor")
# These fail if standard output cannot be written. The other commands leave their results in files.
_PRINTING_THEIR_ANSWER = ("solve", "size", "table", "doctor")


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    command = arguments.pop(0) if arguments and arguments[0] in COMMANDS else "sweep"
    # `python -m` finds a user's scheduler in the current folder, and the `lexbatch` script must too.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    if command in ("sweep", "rerun"):
        heed_stop_signals()
    with safe_streams() as output, notes_shown():
        status = _run(command, arguments)
        output.flush()
        if command in _PRINTING_THEIR_ANSWER and output.failure and not isinstance(output.failure, BrokenPipeError):
            print(
                f"error: The answer could not be written to standard output: {output.failure.strerror}.",
                file=sys.stderr,
            )
            return status or 1
        return status


def _run(command: str, arguments: list[str]) -> int:
    try:
        fit_address_space()
        # Each command imports only what it needs.
        return import_module(f"lexbatch.cli.{command}").main(arguments)
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except Exception as error:
        if not (cause := resource_limit_error(error)):
            raise
        print(f"error: {cause}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"\n{str(interrupt) or 'Stopped.'}", file=sys.stderr)
        return 130
