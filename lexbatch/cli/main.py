"""The entry point: pick the command, and turn errors into a line of text and an exit status."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from lexbatch.errors import InputError, RunError

COMMANDS = ("solve", "report", "doctor", "size", "plot", "check")


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    command = arguments.pop(0) if arguments and arguments[0] in COMMANDS else "sweep"
    # `python -m` finds a user's scheduler in the current folder, and the `lexbatch` script must too.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        # Each command imports only what it needs.
        return import_module(f"lexbatch.cli.{command}").main(arguments)
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("error: This machine ran out of memory. Use a smaller input.", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"\n{str(interrupt) or 'Stopped.'}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as after `| head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
