"""The default command: run a sweep."""

from pathlib import Path

import yaml

from lexbatch.cli.process.resource_limits import check_room_for_sweep
from lexbatch.cli.process.startup import keep_pandas_unloaded
from lexbatch.notes import NOTES
from lexbatch.report.background import drawing_process
from lexbatch.settings.defaults import CONF, experiments
from lexbatch.store.uri import without_secrets
from lexbatch.sweep.config.arguments import Options, parse_arguments
from lexbatch.version import __version__

_USAGE = """\
Study fair wavelength allocation in optical cross-connects.

Usage:
  python -m lexbatch [+experiment=NAME] [KEY=VALUE ...]   run a sweep
  python -m lexbatch solve FILE                           solve one instance of your own
  python -m lexbatch size --target 1e-6                   find the least K that meets a loss
  python -m lexbatch plot RUN --x load --y blocking       draw a figure from one run or several
  python -m lexbatch table RUN --format latex             print a run's results as Markdown, LaTeX or CSV
  python -m lexbatch rerun RUN [KEY=VALUE ...]            repeat a run, from its own copies of its input files
  python -m lexbatch check RUN                            verify a run's files
  python -m lexbatch report RUN                           make a run's summary and report again
  python -m lexbatch doctor                               check this machine, and its GPU if it has one

Experiments:
{experiments}

Options:
  -m, --multirun          a separate run for each value, as in seed=0,1,2
  -cd, --config-dir DIR   also look for experiments in DIR/experiment/
  --cfg job               print the config and run nothing
  --version

Keys and their defaults. Write a list as 'sweep.k=[1,3,5]' or 'sweep.k=range(1,6,2)'.
  executor: auto          # auto, local, inline or cluster; also executor.workers and executor.address
{keys}"""


def _experiment_title(path: Path) -> str:
    try:
        return str(yaml.safe_load(path.read_bytes()).get("title", ""))
    except (yaml.YAMLError, AttributeError, OSError):
        return ""


def _usage(config_dir: Path | None) -> str:
    titles = "\n".join(f"  {name:<11} {_experiment_title(path)}" for name, path in experiments(config_dir).items())
    keys = (CONF / "config.yaml").read_text(encoding="utf-8").partition("\n\n")[2]
    return _USAGE.format(experiments=titles, keys="\n".join(f"  {line}" for line in keys.splitlines() if line))


def main(arguments: list[str]) -> int:
    return run_sweeps(parse_arguments(arguments))


def run_sweeps(options: Options) -> int:
    if options.help or options.version:
        print(_usage(options.config_dir) if options.help else f"lexbatch {__version__}")
        return 0
    # Slow imports come as late as they can, so that --help and errors in the settings appear quickly.
    from lexbatch.sweep.config.compose import read_sweeps

    sweeps = read_sweeps(options)
    if options.cfg:
        configs = [
            sweep.settings.as_config() | {"output": sweep.settings.output and without_secrets(sweep.settings.output)}
            for sweep in sweeps
        ]
        print(yaml.safe_dump_all(configs, sort_keys=False), end="")
        return 0
    check_room_for_sweep()
    # Started early, so that it loads matplotlib while the sweep is being set up.
    with drawing_process(any(sweep.settings.report for sweep in sweeps)):
        keep_pandas_unloaded()
        from lexbatch.cli.summary_table import print_location, print_summary
        from lexbatch.sweep.api import prepare, run_jobs
        from lexbatch.sweep.driver.drive import Listener
        from lexbatch.sweep.warm_up import keep_freed_memory

        class Terminal(Listener):
            logs_progress = True
            job_begins = staticmethod(NOTES.say)
            summarised = staticmethod(print_summary)
            reported = staticmethod(print_location)

        keep_freed_memory()
        run_jobs(options, prepare(options, sweeps), Terminal())
    return 0
