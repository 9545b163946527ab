"""Settings written back as a command: in Hydra's grammar, and quoted for a shell."""

import re
import shlex
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from lexbatch.settings.run import Settings

_PLAIN = re.compile(r"[A-Za-z_/][\w/.:-]*", re.ASCII)


def in_quotes(text: str) -> str:
    return QuotedString(text, Quote.double).with_quotes()


def to_override(value: Any) -> str:
    """A value in Hydra's override grammar."""
    if isinstance(value, list):
        return f"[{','.join(map(to_override, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{to_override(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str):
        plain = _PLAIN.fullmatch(value) and value.lower() not in ("null", "true", "false", "nan", "inf")
        return value if plain else in_quotes(re.sub(r"(\\*)\$\{", r"\1\1\\${", value))
    return "null" if value is None else repr(value).lower()


def reproducing_command(settings: Settings) -> str:
    """A command that gives the same rows on any machine, and needs no experiment file."""
    return shlex.join(
        ["python", "-m", "lexbatch", *(f"{key}={to_override(value)}" for key, value in settings.changes().items())]
    )


def command_here(arguments: Iterable[str]) -> str:
    """A command for this machine. It names the interpreter in full unless `python` finds this one."""
    found = shutil.which("python")
    is_ours = found and Path(found).parent == Path(sys.executable).parent and Path(found).samefile(sys.executable)
    return shlex.join(["python" if is_ours else sys.executable, "-m", "lexbatch", *arguments])
