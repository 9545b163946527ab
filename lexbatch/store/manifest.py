"""manifest.json: what a run is meant to hold, and what made it."""

import json
import platform
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

from lexbatch.errors import InputError
from lexbatch.settings.run import Settings
from lexbatch.store.folder import Folder
from lexbatch.version import __version__, source_digest
from lexbatch.workload.point import Point

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
_PACKAGES = ("numpy", "scipy", "numba", "pyarrow", "ray", "hydra-core", "ortools", "cupy-cuda12x", "cupy-cuda13x")


def package_versions() -> dict[str, str]:
    versions = {"lexbatch": __version__, "lexbatch_source": source_digest(), "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


@dataclass
class Manifest:
    state: str  # running, complete, interrupted or failed
    settings: Settings
    command: str  # gives the same rows in a new folder
    versions: dict[str, str]
    points: list[Point]
    inputs: dict[str, dict[str, Any]]  # by digest: the file's `path`, and for a trace its `session_labels`
    backends: list[str] = field(default_factory=list)  # which ones the workers used, and why
    failures: list[str] = field(default_factory=list)

    def write(self, folder: Folder) -> None:
        fields = {"program": "lexbatch", "format_version": FORMAT_VERSION, **vars(self)}
        fields["config"] = fields.pop("settings").as_config()
        folder.write(MANIFEST, json.dumps(fields, indent=1, default=vars).encode())

    @classmethod
    def read(cls, folder: Folder) -> "Manifest":
        if not folder.exists(MANIFEST):
            raise InputError(f"{folder.location} holds no lexbatch run: it has no {MANIFEST}. Check the path.")
        unreadable = InputError(
            f"{folder.location}/{MANIFEST} is damaged, or is not lexbatch's. Restore it, or use another folder."
        )
        try:
            fields = json.loads(folder.read(MANIFEST))
            program, version = fields.pop("program"), fields.pop("format_version")
            if program == "lexbatch" and version == FORMAT_VERSION:
                fields["settings"] = Settings.read_stored(fields.pop("config"))
                return cls(**fields | {"points": [Point(**point) for point in fields["points"]]})
            newer = program == "lexbatch" and version > FORMAT_VERSION
        except (ValueError, KeyError, TypeError, AttributeError):
            raise unreadable from None
        if newer:
            raise InputError(
                f"{folder.location} has format version {version}, which is newer than the {FORMAT_VERSION} that "
                f"lexbatch {__version__} reads. Upgrade lexbatch."
            )
        raise unreadable
