"""`lexbatch.run`, and the steps that it shares with the command."""

import itertools
import logging
import os
import re
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lexbatch.errors import InputError, RunError
from lexbatch.notes import notes_shown
from lexbatch.report.background import drawing_process
from lexbatch.store.folder import Folder
from lexbatch.store.uri import is_remote, without_secrets
from lexbatch.sweep.config.arguments import Options, parse_arguments
from lexbatch.sweep.config.commands import command_here, to_override
from lexbatch.sweep.config.compose import Sweep, read_sweeps
from lexbatch.sweep.config.keywords import Functions, as_arguments
from lexbatch.sweep.config.study import Study, make_study
from lexbatch.sweep.driver.drive import Destination, Listener, drive
from lexbatch.sweep.driver.probe import try_parts
from lexbatch.sweep.driver.progress import is_watched


def prepare(
    options: Options, sweeps: list[Sweep] | None = None, functions: Functions | None = None
) -> list[tuple[Study, Destination]]:
    """Every run that the arguments ask for, checked, with where it goes."""
    studies = [try_parts(make_study(sweep, functions or {})) for sweep in sweeps or read_sweeps(options)]
    outputs = [study.sweep.settings.output or "" for study in studies]
    config_dir = ["--config-dir", str(options.config_dir)] if options.config_dir else []
    arguments = [*(["--multirun"] if options.multirun else []), *config_dir, *options.overrides]
    if len(set(outputs)) == len(outputs) > 1 and all(outputs):  # `output` is itself what is swept.
        locations, arguments = outputs, list(map(without_secrets, arguments))
    elif len(set(outputs)) > 1:
        raise InputError("Several jobs of this multirun share an output, and others do not. Give one output for all.")
    else:
        root = outputs[0] or _fresh_folder(studies[0].sweep.name)
        locations = [_subfolder(root, str(job)) for job in range(len(studies))] if options.multirun else [root]
        arguments = [argument for argument in arguments if not argument.lstrip("+").startswith("output=")]
        arguments.append(f"output={to_override(Folder(root).location)}")
    if original := studies[0].sweep.original:
        original.note_changed_schedulers({name: each for study in studies for name, each in study.functions.items()})
        arguments = ["rerun", original.folder.location, *arguments]
    has_command = all(study.has_command for study in studies)
    resume_command = command_here(arguments) if has_command else f"the same call of lexbatch.run, with {arguments[-1]}"
    return [(study, Destination(location, resume_command)) for study, location in zip(studies, locations, strict=True)]


def _fresh_folder(name: str) -> str:
    """Making the folder claims it, against other runs that start in the same second."""
    path = stem = f"outputs/{time.strftime('%Y-%m-%d_%H-%M-%S')}_{re.sub(r'[^A-Za-z0-9_-]', '_', name)}"
    for number in itertools.count(2):
        try:
            os.makedirs(path)
            break
        except FileExistsError:
            path = f"{stem}_{number}"
        except OSError as error:
            raise RunError(f"Could not make {path}: {error.strerror}. Choose another place with output=.") from None
    return path


def _subfolder(location: str, name: str) -> str:
    if not is_remote(location):
        return f"{location}/{name}"
    place, mark, settings = location.partition("?")
    return f"{place.rstrip('/')}/{name}{mark}{settings}"


def run_jobs(options: Options, jobs: list[tuple[Study, Destination]], listener: Listener) -> list[Folder]:
    """Run each job in turn. If some fail or are refused, the others still finish, and one error then names them all."""
    folders, failures, only_refusals = [], [], True
    for study, destination in jobs:
        overrides = " ".join(map(without_secrets, study.sweep.overrides))
        if options.multirun:
            listener.job_begins(overrides)
        try:
            folders.append(drive(study, destination, listener))
        except (InputError, RunError) as error:
            if not options.multirun:
                raise
            failures.append(f"{overrides}: {error}")
            only_refusals &= isinstance(error, InputError)
    if failures:
        kind = InputError if only_refusals else RunError
        raise kind("\n".join([f"{len(failures)} of the {len(jobs)} jobs failed.", *failures]))
    return folders


def run(arguments: Sequence[str] = (), **settings: Any) -> Path | str | list[Path | str]:
    """Run a sweep, or continue the one at `output`, and return its location.

    Notes go to the logger "lexbatch". Ctrl-C, SIGTERM and a hang-up stop the run with KeyboardInterrupt, unless you
    ignore the signal or have a handler for it. The run then stops only if your handler raises an exception.

    Parameters
    ----------
    arguments : sequence of str, optional
        Arguments as the command takes them, such as ``["+experiment=smoke", "instances=100"]``.
    **settings
        Any key that ``lexbatch --help`` lists, those of `sweep` without their prefix; also `experiment` and
        `config_dir`. Values may be Python's or NumPy's, lists are crossed, and `solvers`, `traffic`, `policy` and
        `metrics` may hold functions.

    Returns
    -------
    Path, str or list
        The run's folder, or a string if `output` is a URI. With ``--multirun``, a list of those.

    Raises
    ------
    InputError
        If a setting or a file is refused, or `output` holds a run with other settings.
    TypeError
        If a value has a type that no key takes.
    RunError
        If the run cannot be finished. Stored rows are kept, and the same call continues it.

    Examples
    --------
    >>> import lexbatch
    >>> folder = lexbatch.run(k=[1, 3], solvers=["wlex"], instances=20, report=False, output="outputs/example")
    >>> lexbatch.load_summary(folder)["k"].to_pylist()
    [1, 3]
    """
    arguments = arguments if isinstance(arguments, str) else list(arguments)
    if isinstance(arguments, str) or not all(isinstance(argument, str) for argument in arguments):
        raise TypeError('run takes keywords, or a list of strings such as ["+experiment=smoke", "instances=100"].')
    from_keywords, functions = as_arguments(settings)
    options = parse_arguments([*arguments, *from_keywords])
    if options.help or options.version or options.cfg:
        raise InputError("--help, --version and --cfg belong to the command line. Leave them out here.")
    with ExitStack() as stack:
        if is_watched() and not logging.getLogger("lexbatch").hasHandlers():
            stack.enter_context(notes_shown())
        sweeps = read_sweeps(options)
        stack.enter_context(drawing_process(any(sweep.settings.report for sweep in sweeps)))
        folders = run_jobs(options, prepare(options, sweeps, functions), Listener())
    locations = [folder.given if folder.remote else Path(folder.root) for folder in folders]
    return locations if options.multirun else locations[0]
