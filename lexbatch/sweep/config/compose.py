"""From command-line arguments to checked configs, through Hydra.

Hydra composes and lexbatch runs: every job of a multirun is checked before the first starts, and Hydra writes no
folders of its own.
"""

import itertools
import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, ValueType
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import InterpolationResolutionError, OmegaConfBaseException

from lexbatch.errors import InputError
from lexbatch.limits import LIMITS, check_limit
from lexbatch.settings.defaults import CONF, experiments
from lexbatch.settings.executor import EXECUTORS
from lexbatch.settings.keys import FILE_KEYS
from lexbatch.settings.run import Settings
from lexbatch.store.uri import without_secrets
from lexbatch.sweep.config.arguments import NO_LAUNCHER, Options
from lexbatch.sweep.config.commands import in_quotes, to_override
from lexbatch.sweep.config.config_files import SCHEME
from lexbatch.sweep.config.shortcut import Config, compose_quickly

if TYPE_CHECKING:
    from lexbatch.sweep.config.rerun import Original

log = logging.getLogger(__name__)

_TEXT_KEYS = ("output", "title", *(f"sweep.{key}" for key in FILE_KEYS), "encoding", "executor.address")
# Hydra's time to parse a list grows with the square of its length: seconds for this many, minutes for 20,000.
_LONGEST_RANGE = 2000
_RANGE = r"\brange\s*\([^()]*\)"
_QUOTED = r"""(?P<quote>["'])(\\.|[^\\])*?(?P=quote)"""
_BARE_TITLE = r"""(?P<role>[{,]\s*\w+\s*:)\s*(?!null\s*[,}]|\$\{)(?P<title>[^\s"',{}][^,{}]*)"""

_NAME = "name of the experiment"  # A composed config carries it under this key.

_hydra_lock = threading.Lock()

OmegaConf.register_new_resolver("lexbatch.example", lambda name: str(CONF / "examples" / name), replace=True)


@dataclass(frozen=True)
class Sweep:
    """One run to be made."""

    settings: Settings
    overrides: list[str]  # the arguments that ask for this run alone
    overridden: frozenset[str]  # keys given on the command line
    name: str  # its experiment's name
    original: "Original | None" = None  # the run that it repeats


@contextmanager
def _hydra() -> Iterator[None]:
    """Hydra's state is global. Threads take turns with it, and a caller who uses Hydra too gets theirs back."""
    with _hydra_lock:
        callers = GlobalHydra.instance().hydra, HydraConfig.instance().cfg
        GlobalHydra.instance().clear()
        try:
            with initialize_config_dir(str(CONF), version_base="1.3"):
                yield
        finally:
            GlobalHydra.instance().hydra, HydraConfig.instance().cfg = callers


@_hydra()
def read_sweeps(options: Options) -> list[Sweep]:
    overrides = [_parse(text, options.multirun) for text in options.overrides]
    keys = [override.key_or_group for override in overrides]
    for key in dict.fromkeys(keys):
        if keys.count(key) > 1 and key != "experiment":
            log.warning("%s is given more than once, and only its last value counts.", key)
    choices, jobs = [], 1
    for override in overrides:
        choices.append(_choices(override, options))
        check_limit("jobs", jobs := jobs * len(choices[-1]), "--multirun")
    original = None
    if options.rerun is not None:
        from lexbatch.sweep.config.rerun import Original  # It imports Arrow, which is slow.

        original = Original(options.rerun, frozenset(keys))
    stored = original.overrides() if original else []
    # Files may be edited between calls, and a user's may include any others.
    edition = object() if options.config_dir else tuple(path.stat().st_mtime_ns for path in CONF.rglob("*.yaml"))
    of_files, sweeps = partial(_of_files, options.config_dir, edition), []
    for chosen in map(list, itertools.product(*choices)):
        config = compose_quickly([*stored, *chosen], of_files) or _compose([*stored, *chosen], options.config_dir)
        name = config.pop(_NAME)
        sweeps.append(Sweep(Settings.read(config), chosen, frozenset(keys), "rerun" if original else name, original))
    return sweeps


def _parse(text: str, multirun: bool) -> Override:
    key, _, value = text.partition("=")
    # Titles, paths and URIs hold characters that Hydra's grammar wants in quotes, which few would think to do.
    takes_text = key.lstrip("+") in _TEXT_KEYS or key.lstrip("+").startswith("columns.")
    takes_list = key.lstrip("+").startswith("sweep.")
    if key.lstrip("+") == "columns":
        text = re.sub(f"{_QUOTED}|{_BARE_TITLE}", lambda found: found[0] if found["quote"] else _title(found), text)
    is_bare = value not in ("", "null") and value[0] not in ("'\"[" if takes_list else "'\"") and "${" not in value
    if takes_text and is_bare and not (multirun and "," in value):
        text = f"{key}={in_quotes(value)}"
    # In a multirun a range gives jobs, unless it stands inside a case or a class.
    if takes_list and not takes_text and (not multirun or "{" in value.replace("${", "")):
        text = re.sub(f"{_QUOTED}|{_RANGE}", lambda found: found[0] if found["quote"] else _as_list(found[0]), text)
    elif re.search(r"(sort|shuffle)\s*\(", value) and not takes_text:
        text = re.sub(_RANGE, _listed_range, text)
    try:
        (override,) = OverridesParser.create().parse_overrides([text])
    except HydraException as error:
        if takes_text:  # Neither the value nor Hydra's message is shown, since a URI may hold a secret.
            raise InputError(f"""{key} cannot be read. Quote its text twice, as in '{key}="[draft] x"'.""") from None
        raise InputError(
            f"{text} cannot be read ({str(error).splitlines()[0]}). Write key=value, a list as 'key=[1,3]', "
            """and text as 'key="a b"'; see --help."""
        ) from None
    if override.key_or_group.startswith("hydra.") and override.key_or_group != "hydra.searchpath":
        log.warning("%s has no effect: lexbatch starts its own jobs, and writes to `output` alone.", key)
    return override


def _title(found: re.Match[str]) -> str:
    return found["role"] + in_quotes(found["title"].strip())


def _range_values(call: str, most: int) -> list[float]:
    """A range's values, counted in the decimals that were typed. Floats would stray from those, and past the end.

    A range that has more than `most` values is cut after one more, so that the caller can refuse it.
    """
    sweep: Any = _parse(f"range={call}", True).value()
    if not sweep.step or not all(abs(number) < 1e300 for number in (sweep.start, sweep.stop, sweep.step)):
        raise InputError(f"{call} has no end. Give finite numbers, and a step other than 0.")
    start, stop, step = (Fraction(str(number)) for number in (sweep.start, sweep.stop, sweep.step))
    if (count := math.ceil((stop - start) / step)) < 1:
        raise InputError(f"{call} is empty. Write range(start,stop,step), with a step that leads from start to stop.")
    kind = int if start.denominator == step.denominator == 1 else float
    return [kind(start + place * step) for place in range(min(count, most + 1))]


def _as_list(call: str) -> str:
    if len(values := _range_values(call, _LONGEST_RANGE)) > _LONGEST_RANGE:
        raise InputError(f"{call} has more than {_LONGEST_RANGE:,} values. Take a larger step.")
    return to_override(values)


def _listed_range(call: re.Match[str]) -> str:
    """Hydra sorts a range by swapping its ends, which gives other values unless its step divides its length."""
    values = _range_values(call[0], LIMITS["jobs"])
    check_limit("jobs", len(values), call[0])
    return f"choice({','.join(map(to_override, values))})"


def _choices(override: Override, options: Options) -> list[str]:
    """The override, once for each value that it sweeps."""
    key, line = override.get_key_element(), override.input_line or ""
    if override.key_or_group == "experiment" and key == "experiment":
        key, line = f"+{key}", f"+{line}"
    if not override.is_sweep_override():
        return [line]
    if not options.multirun:
        raise InputError(
            f"{without_secrets(line)} asks for several runs. "
            f"Add --multirun, or for one sweep write a list: '{key}=[1,3]'."
        )
    if not override.is_discrete_sweep() or override.value_type is ValueType.GLOB_CHOICE_SWEEP:
        raise InputError(f"{line} cannot be swept. List the values, or use range(start,stop).")
    if override.is_range_sweep():
        return [f"{key}={value}" for value in _range_values(line.partition("=")[2], 10**6)]
    return [f"{key}={value}" for value in override.sweep_string_iterator()]


def _forcing_keys(overrides: list[str]) -> Iterator[str]:
    """Hydra refuses a key that the config lacks. For open mappings and executors, `Settings` decides that."""
    for override in overrides:
        # A single case stands for a list of one, but Hydra cannot put a mapping in the place of a list.
        override = re.sub(r"^(\+*sweep\.cases=)(\s*\{.*)", r"\1[\2]", override)
        is_open = re.match(r"\+*((sweep\.classes|sweep\.params|columns)[.=]|executor\.)", override)
        if is_open and is_open[0].endswith("="):
            yield f"{is_open[2]}=null"  # Hydra would merge the given mapping into an experiment's.
        yield f"++{override.lstrip('+')}" if is_open else override


@lru_cache(maxsize=32)
def _of_files(config_dir: Path | None, edition: object, files: tuple[str, ...]) -> Config:
    return _compose(list(files), config_dir, resolve=False)


def _compose(overrides: list[str], config_dir: Path | None, resolve: bool = True) -> Config:
    search = [f"hydra.searchpath=[{in_quotes(f'{SCHEME}://{config_dir}')}]"] if config_dir else []
    try:
        composed = compose("config", [*search, *_forcing_keys(overrides)], return_hydra_config=True)
        if composed.hydra.sweeper.params:
            raise InputError("hydra.sweeper.params is not supported. Use lists under `sweep`, or --multirun.")
        for group in ("hydra/launcher", "hydra/sweeper"):
            if composed.hydra.runtime.choices.get(group, "basic") != "basic":
                log.warning("%s", NO_LAUNCHER.format(group))
        chosen = composed.hydra.runtime.choices.get("experiment")
        HydraConfig.instance().set_config(composed)  # for ${hydra:runtime.cwd} and the like
        without_hydra = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
        config: Any = OmegaConf.to_container(without_hydra, resolve=resolve, throw_on_missing=resolve)
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if group.startswith("hydra/"):
            raise InputError(NO_LAUNCHER.format(group)) from None
        known = EXECUTORS if group == "executor" else experiments(config_dir)
        hint = "" if group == "executor" else " Your own goes in DIR/experiment/, with --config-dir DIR."
        raise InputError(f"There is no {group or 'config'} {name}. Choose from {', '.join(known)}.{hint}") from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
        if isinstance(error, InputError):
            raise
        cause = " ".join(str(error).split("\n    full_key")[0].split()) or str(error.__cause__)
        if isinstance(error, InterpolationResolutionError) and cause.startswith("Recurs"):
            why = ", since it holds the argument that names it" if str(error.full_key).startswith("hydra.") else ""
            raise InputError(
                f"{error.full_key} refers to itself through ${{...}}{why}. "
                "Refer only to other keys, as in 'output=runs/k${sweep.k}_seed${seed}'."
            ) from None
        raise InputError(f"The config cannot be composed: {cause}") from None
    name = chosen if isinstance(chosen, str) else "sweep"
    user_file = config_dir and config_dir / "experiment" / f"{name}.yaml"
    if user_file and user_file.exists() and experiments(config_dir)[name].read_bytes() != user_file.read_bytes():
        raise InputError(
            f"{user_file} has the name of a built-in experiment, which Hydra would use instead. Rename it."
        )
    return config | {_NAME: name}
