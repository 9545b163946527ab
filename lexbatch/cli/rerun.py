"""`lexbatch rerun RUN [KEY=VALUE ...]`: a sweep that starts from a stored run's settings and input files."""

from lexbatch.cli.sweep import run_sweeps
from lexbatch.errors import InputError
from lexbatch.sweep.config.arguments import parse_arguments

_USAGE = """\
usage: lexbatch rerun RUN [KEY=VALUE ...]

Run the settings of RUN, a folder or URI, again, from its own copies of its input files.
The rows go to a new folder. With output=RUN, the run is continued.

Keys, --multirun and --cfg job are those of a sweep: see lexbatch --help.
output, executor and backend have their defaults, and all other keys their values in RUN.

Example: lexbatch rerun outputs/mine seed=1 instances=50000"""


def main(arguments: list[str]) -> int:
    options = parse_arguments(arguments, rerun=True)
    if options.help:
        print(_USAGE)
        return 0
    if not options.rerun:
        raise InputError("rerun needs a run's folder or URI, as in: lexbatch rerun outputs/mine seed=1")
    return run_sweeps(options)
