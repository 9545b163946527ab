"""The sweep command's arguments, read as far as is possible without Hydra, so that a typo is answered at once."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from lexbatch.errors import InputError
from lexbatch.settings.keys import SWEEP_KEYS
from lexbatch.settings.rules import unknown_key
from lexbatch.settings.run import ALL_KEYS, TOP_KEYS
from lexbatch.store.uri import without_secrets

NO_LAUNCHER = (
    "Hydra's launchers and sweepers are not used: lexbatch spreads the work itself. Remove the override of {}, and "
    "use executor=cluster (jobs/ has scripts for Slurm and Kubernetes), with lists under `sweep` or --multirun."
)


@dataclass(frozen=True)
class Options:
    overrides: list[str]
    help: bool
    version: bool
    multirun: bool
    config_dir: Path | None
    cfg: str | None
    resolve: bool  # Hydra's flag; what --cfg shows is always resolved.
    rerun: str | None = None  # the run whose settings the overrides change


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        message = without_secrets(message)
        raise InputError(f"{message[0].upper()}{message[1:]}. Settings are written key=value; see --help.")


def parse_arguments(arguments: Sequence[str], rerun: bool = False) -> Options:
    parser = _Parser(add_help=False, allow_abbrev=False)
    if rerun:
        parser.add_argument("rerun", nargs="?")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--config-dir", "-cd", type=lambda path: Path(path).expanduser().absolute())
    parser.add_argument("--cfg", "-c", choices=["job"])
    parser.add_argument("--resolve", action="store_true")
    options = Options(**vars(parser.parse_intermixed_args(arguments)))
    if options.config_dir and not options.config_dir.is_dir():
        raise InputError(f"--config-dir {options.config_dir} is no folder. Name the one that holds experiment/.")
    for override in () if options.help or options.version else options.overrides:
        _check_key(override)
    return options


def _check_key(override: str) -> None:
    if "://" in override.partition("=")[0] or ("=" not in override and not override.startswith("~")):
        raise InputError(f"{without_secrets(override)} is no command and no setting. Write key=value; see --help.")
    key = re.split("[=@]", override)[0].strip().lstrip("+~")
    section, dot, inner = key.partition(".")
    if key in ("hydra/launcher", "hydra/sweeper"):
        raise InputError(NO_LAUNCHER.format(key))
    if section not in (*TOP_KEYS, "experiment", "hydra"):
        raise unknown_key(key, TOP_KEYS, elsewhere=ALL_KEYS)
    if section == "sweep" and dot and inner.partition(".")[0] not in (*SWEEP_KEYS, "cases"):
        raise unknown_key(inner, (*SWEEP_KEYS, "cases"), "sweep.", elsewhere=ALL_KEYS)
