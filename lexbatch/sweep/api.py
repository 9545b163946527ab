"""`lexbatch.run`, and the steps that it shares with the command."""

import argparse
import itertools
import os
import re
import time
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlsplit

from lexbatch.errors import InputError, RunError
from lexbatch.store.folder import Folder, is_remote, without_secrets
from lexbatch.sweep.config import command_line, config_dir_arguments, continuing_command, parse_arguments, read_sweeps
from lexbatch.sweep.driver import Destination, drive
from lexbatch.sweep.study import Study, make_study


def prepare(options: argparse.Namespace) -> list[tuple[Study, Destination]]:
    """Every run that the arguments ask for, checked, with where it goes."""
    studies = [make_study(sweep) for sweep in read_sweeps(options)]
    outputs = [study.sweep.settings.output or "" for study in studies]
    arguments = [*["--multirun"] * options.multirun, *config_dir_arguments(options.config_dir), *options.overrides]
    if len(set(outputs)) == len(outputs) > 1 and all(outputs):  # `output` is itself what is swept.
        locations, onward = outputs, command_line(map(without_secrets, arguments))
    elif len(set(outputs)) > 1:
        raise InputError("Several jobs of this multirun share an output, and others do not. Give one output for all.")
    else:
        root = outputs[0] or _fresh_folder(studies[0].sweep.name)
        locations = [_subfolder(root, str(job)) for job in range(len(studies))] if options.multirun else [root]
        onward = continuing_command(arguments, Folder(root).location)
    return [(study, Destination(location, onward)) for study, location in zip(studies, locations, strict=True)]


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
    parts = urlsplit(location)
    return parts._replace(path=f"{parts.path.rstrip('/')}/{name}").geturl()


def run(arguments: Sequence[str] = ()) -> Path | str | list[Path | str]:
    """Run a sweep, given the command's arguments, and return its location: a Path, or for a URI a string.

    With `--multirun` it returns a list of those. Notes go to the logger "lexbatch". Bad input raises ValueError,
    and a run that fails raises RuntimeError.
    """
    if isinstance(arguments, str) or not all(isinstance(argument, str) for argument in arguments):
        raise TypeError('run takes a list of strings, such as ["+experiment=smoke", "instances=100"].')
    options = parse_arguments(arguments)
    if options.help or options.version or options.cfg:
        raise InputError("--help, --version and --cfg belong to the command line. Leave them out here.")
    locations: list[Path | str] = []
    for study, destination in prepare(options):
        finished = drive(study, destination, progress=lambda stored, wanted: None)
        if finished.error:
            raise finished.error
        locations.append(destination.location if finished.folder.remote else Path(finished.folder.root))
    return locations if options.multirun else locations[0]
