"""The default command: run a sweep."""

import sys
from pathlib import Path

import yaml

from lexbatch.cli.progress import notes_on_terminal, progress_display
from lexbatch.cli.summary_table import print_summary
from lexbatch.errors import RunError
from lexbatch.settings.defaults import CONF, experiments
from lexbatch.store.folder import without_secrets
from lexbatch.sweep.api import prepare
from lexbatch.sweep.config import parse_arguments, read_sweeps
from lexbatch.sweep.driver import drive
from lexbatch.version import __version__

_USAGE = """\
Study fair wavelength allocation in optical cross-connects.

Usage:
  python -m lexbatch [+experiment=NAME] [KEY=VALUE ...]   run a sweep
  python -m lexbatch solve FILE                           solve one instance of your own
  python -m lexbatch report RUN                           make a run's summary and report again
  python -m lexbatch doctor                               check this machine, and its GPU if it has one

Experiments:
{experiments}

Options:
  -m, --multirun          a separate run for each value, as in seed=0,1,2
  -cd, --config-dir DIR   also look for experiments in DIR/experiment/
  --cfg job               print the config and run nothing
  --version

Keys and their defaults. Write a list as 'sweep.k=[1,3,5]'.
  executor: local         # local, inline or cluster; also executor.workers and executor.address
{keys}"""


def _question(path: Path) -> str:
    """An experiment describes itself in its title."""
    try:
        return str(yaml.safe_load(path.read_bytes()).get("title", ""))
    except (yaml.YAMLError, AttributeError, OSError):
        return ""


def _usage(config_dir: Path | None) -> str:
    listed = "\n".join(f"  {name:<12}{_question(path)}" for name, path in experiments(config_dir).items())
    keys = (CONF / "config.yaml").read_text(encoding="utf-8").partition("\n\n")[2]
    return _USAGE.format(experiments=listed, keys="\n".join(f"  {line}" for line in keys.splitlines() if line))


def main(arguments: list[str]) -> int:
    options = parse_arguments(arguments)
    if options.help or options.version:
        print(_usage(options.config_dir) if options.help else f"lexbatch {__version__}")
        return 0
    with notes_on_terminal() as console:
        if options.cfg:
            print(
                yaml.safe_dump_all((sweep.settings.as_config() for sweep in read_sweeps(options)), sort_keys=False),
                end="",
            )
            return 0
        status = 0
        for study, destination in prepare(options):
            if options.multirun:
                console.print(" ".join(map(without_secrets, study.sweep.overrides)))
            try:
                with progress_display(console) as progress:
                    finished = drive(study, destination, progress)
                print_summary(finished.summary, finished.folder)
                if finished.error:
                    raise finished.error
            except RunError as error:  # The other jobs of a multirun still get their turn.
                print(f"error: {error}", file=sys.stderr)
                status = 1
        return status
