"""From command-line arguments to checked configs, through Hydra.

Hydra composes and lexbatch runs: every job of a multirun is checked before the first starts, and Hydra writes no
folders of its own.
"""

import argparse
import itertools
import logging
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString, ValueType
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lexbatch.errors import InputError
from lexbatch.limits import check_limit
from lexbatch.settings.defaults import CONF, experiments
from lexbatch.settings.executor import EXECUTORS
from lexbatch.settings.keys import SWEEP_KEYS
from lexbatch.settings.rules import unknown_key
from lexbatch.settings.run import ALL_KEYS, TOP_KEYS, Settings

log = logging.getLogger(__name__)

_TEXT_KEYS = ("output", "title", "sweep.trace", "sweep.table", "executor.address")
_PLAIN = re.compile(r"[A-Za-z_/][\w/.:-]*", re.ASCII)

OmegaConf.register_new_resolver("lexbatch.example", lambda name: str(CONF / "examples" / name), replace=True)


@dataclass(frozen=True)
class Sweep:
    """One run to be made."""

    settings: Settings
    overrides: list[str]  # that ask for this run alone
    overridden: frozenset[str]  # keys given on the command line
    name: str  # of its experiment


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. Settings are written key=value; see --help.")


def parse_arguments(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--config-dir", "-cd", type=lambda path: Path(path).expanduser().absolute())
    parser.add_argument("--cfg", "-c", choices=["job"])
    parser.add_argument("--resolve", action="store_true")  # Hydra's flag; what --cfg shows is always resolved.
    options = parser.parse_intermixed_args(arguments)
    if options.config_dir and not options.config_dir.is_dir():
        raise InputError(f"--config-dir {options.config_dir} is no folder. Name the one that holds experiment/.")
    return options


def read_sweeps(options: argparse.Namespace) -> list[Sweep]:
    overrides = [_parse(text, options.multirun) for text in options.overrides]
    keys = [override.key_or_group for override in overrides]
    for key in dict.fromkeys(keys):
        if keys.count(key) > 1 and key != "experiment":
            log.warning("%s is given more than once, and only its last value counts.", key)
    choices, jobs = [], 1
    for override in overrides:
        choices.append(_choices(override, options))
        check_limit("points", jobs := jobs * len(choices[-1]), "--multirun")
    with _hydra():
        return [_compose(list(chosen), options.config_dir, frozenset(keys)) for chosen in itertools.product(*choices)]


def _parse(text: str, multirun: bool) -> Override:
    key, equals, value = text.partition("=")
    # Paths and URIs hold characters that Hydra's grammar wants quoted, which few would think to do.
    is_bare = value not in ("", "null") and value[0] not in "['\"" and "${" not in value
    if key.lstrip("+") in _TEXT_KEYS and is_bare and not (multirun and "," in value):
        text = f"{key}={_quoted(value)}"
    try:
        (override,) = OverridesParser.create().parse_overrides([text])
    except HydraException as error:
        cause = f"cannot be read ({str(error).splitlines()[0]})" if equals else "is no command and no setting"
        raise InputError(f"{text} {cause}. Write key=value, and a list as 'key=[1,3]'; see --help.") from None
    section, dot, inner = override.key_or_group.partition(".")
    if section == "hydra":
        if inner != "searchpath":
            log.warning("%s has no effect: lexbatch starts its own jobs, and writes to `output` alone.", key)
    elif section not in (*TOP_KEYS, "experiment"):
        raise unknown_key(override.key_or_group, TOP_KEYS, elsewhere=ALL_KEYS)
    elif section == "sweep" and dot and inner.partition(".")[0] not in (*SWEEP_KEYS, "cases"):
        raise unknown_key(inner, (*SWEEP_KEYS, "cases"), "sweep.")
    return override


def _choices(override: Override, options: argparse.Namespace) -> list[str]:
    """The override, once for each value that it sweeps."""
    key, line = override.get_key_element(), override.input_line or ""
    if override.key_or_group == "experiment" and key == "experiment":
        key, line = f"+{key}", f"+{line}"
    if not override.is_sweep_override():
        return [line]
    if not options.multirun:
        raise InputError(f"{line} asks for several runs. Add --multirun, or for one sweep write a list: '{key}=[1,3]'.")
    if not override.is_discrete_sweep() or override.value_type is ValueType.GLOB_CHOICE_SWEEP:
        raise InputError(f"{line} cannot be swept. List the values, or use range(start,stop).")
    values = list(itertools.islice(override.sweep_string_iterator(), 10**6))
    return [f"{key}={value}" for value in values]


@contextmanager
def _hydra() -> Iterator[None]:
    """Hydra is a singleton, which a caller of `lexbatch.run` may be using too."""
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = callers


def _compose(overrides: list[str], config_dir: Path | None, keys: frozenset[str]) -> Sweep:
    search = [f"hydra.searchpath=[{_quoted(f'file://{config_dir}')}]"] if config_dir else []
    try:
        composed = compose("config", [*search, *overrides], return_hydra_config=True)
        if composed.hydra.sweeper.params:
            raise InputError("hydra.sweeper.params is not supported. Use lists under `sweep`, or --multirun.")
        chosen = composed.hydra.runtime.choices.get("experiment")
        own = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
        config: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        known = EXECUTORS if group == "executor" else experiments(config_dir)
        hint = "" if group == "executor" else " Your own goes in DIR/experiment/, with --config-dir DIR."
        raise InputError(f"There is no {group or 'config'} {name}. Choose from {', '.join(known)}.{hint}") from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
        if isinstance(error, InputError):
            raise
        cause = " ".join(str(error).split("\n    full_key")[0].split()) or str(error.__cause__)
        if match := re.search(r"Could not override '(executor\.\w+)'", cause):
            takes = "; ".join(f"{name} takes {', '.join(own) or 'none'}" for name, own in EXECUTORS.items())
            raise InputError(f"This executor has no key {match[1]}. Of the executors, {takes}.") from None
        raise InputError(f"The config cannot be composed: {cause}") from None
    name = chosen if isinstance(chosen, str) else "sweep"
    own_file = config_dir and config_dir / "experiment" / f"{name}.yaml"
    if own_file and own_file.exists() and experiments(config_dir)[name].read_bytes() != own_file.read_bytes():
        raise InputError(f"{own_file} has the name of a built-in experiment, which Hydra would use instead. Rename it.")
    return Sweep(Settings.read(config), overrides, keys, name)


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.double).with_quotes()


def _spelt(value: Any) -> str:
    """A value in Hydra's override grammar."""
    if isinstance(value, list):
        return f"[{','.join(map(_spelt, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_spelt(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str):
        plain = _PLAIN.fullmatch(value) and value.lower() not in ("null", "true", "false", "nan", "inf")
        return value if plain else _quoted(value.replace("${", r"\${"))
    return "null" if value is None else repr(value)


def command_line(arguments: Iterable[str]) -> str:
    return shlex.join(["python", "-m", "lexbatch", *arguments])


def reproducing_command(settings: Settings) -> str:
    """A command that gives the same rows and needs no experiment file."""
    return command_line([f"{key}={_spelt(value)}" for key, value in settings.changes().items()])


def continuing_command(arguments: Sequence[str], location: str) -> str:
    others = [argument for argument in arguments if not argument.lstrip("+").startswith("output=")]
    return command_line([*others, f"output={_spelt(location)}"])


def config_dir_arguments(config_dir: Path | None) -> list[str]:
    return ["--config-dir", str(config_dir)] if config_dir else []
