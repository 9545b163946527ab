"""Hydra takes a tenth of a second to compose a config, which is most of a small run or of a multirun's start.

Most arguments only choose files, or set a key to a plain value. Hydra then composes the files once, and the values are
set here. Anything else goes through Hydra whole.
"""

import re
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import lru_cache
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from lexbatch.settings.run import ALL_KEYS

Config = dict[str, Any]

_CHOOSES_FILE = re.compile(r"\+experiment=|executor=")
_VALUE_KEYS = frozenset(ALL_KEYS) - {"sweep", "executor"} | {"executor.workers", "executor.address", "executor.wait"}
_NEEDS_OMEGACONF = re.compile(r"\$\{|\?\?\?")  # an interpolation, or a value marked as missing


@lru_cache(maxsize=4096)
def _value(override: str) -> Any:
    return OverridesParser.create().parse_overrides([override])[0].value()


def compose_quickly(overrides: Sequence[str], of_files: Callable[[tuple[str, ...]], Config]) -> Config | None:
    """The config, or None if it needs Hydra. `of_files` gives the unresolved config for some choices of files."""
    files = tuple(filter(_CHOOSES_FILE.match, overrides))
    values = [(each.partition("=")[0], each) for each in overrides if each not in files]
    if not all(key in _VALUE_KEYS for key, _ in values):
        return None
    config = deepcopy(of_files(files))
    for key, override in values:
        group, _, name = key.rpartition(".")
        section = config.get(group) if group else config
        if not isinstance(section, dict) or (name not in section and group != "executor"):
            return None
        section[name] = _value(override)
    return None if _NEEDS_OMEGACONF.search(repr(config)) else config
