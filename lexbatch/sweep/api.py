"""`lexbatch.run`, and the steps that it shares with the command."""

import argparse
import itertools
import re
import time
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlsplit

from lexbatch.errors import InputError
from lexbatch.store.folder import is_remote
from lexbatch.sweep.config import parse_arguments, read_sweeps
from lexbatch.sweep.driver import drive
from lexbatch.sweep.points import Study, make_study


def prepare(options: argparse.Namespace) -> list[tuple[Study, str]]:
    """Every run that the arguments ask for, checked, with its location. Nothing is written."""
    studies = [make_study(sweep) for sweep in read_sweeps(options)]
    fresh = _fresh_folder(studies[0].sweep.name)
    locations = [study.sweep.config["output"] or fresh for study in studies]
    if options.multirun and (len(set(locations)) < len(locations) or fresh in locations):
        locations = [_subfolder(location, str(number)) for number, location in enumerate(locations)]
    return list(zip(studies, locations, strict=True))


def _fresh_folder(name: str) -> str:
    stem = f"outputs/{time.strftime('%Y-%m-%d_%H-%M-%S')}_{re.sub(r'[^A-Za-z0-9_-]', '_', name)}"
    candidates = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    return next(path for path in candidates if not Path(path).exists())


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
    for study, location in prepare(options):
        finished = drive(study, location, progress=lambda stored, wanted: None)
        if finished.error:
            raise finished.error
        locations.append(location if finished.folder.remote else Path(finished.folder.root))
    return locations if options.multirun else locations[0]
