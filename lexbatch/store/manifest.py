"""manifest.json: what a run is meant to hold, and what made it."""

import json
import platform
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from typing import Any

import xxhash

from lexbatch.errors import InputError
from lexbatch.settings.run import Settings
from lexbatch.store.files.columns import OwnColumns, own_columns
from lexbatch.store.folder import Folder
from lexbatch.version import __version__, source_digest
from lexbatch.workload.point import Point, point_id

FORMAT_VERSION = 4
MANIFEST, SUMMARY, CLASS_SUMMARY = "manifest.json", "summary.parquet", "class_summary.parquet"
WAITS = "waits.parquet"  # Only a run with delay lines has it.
_STATES = ("running", "complete", "interrupted", "failed")
_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "pyarrow",
    "ray",
    "hydra-core",
    "ortools",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "numba-cuda",
)


@cache
def package_versions() -> dict[str, str]:
    versions = {"lexbatch": __version__, "lexbatch_source": source_digest(), "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


class DamagedManifestError(InputError):
    """The manifest is lost or cannot be trusted, though the result files may be intact."""


@dataclass
class Manifest:
    state: str  # running, complete, interrupted or failed
    settings: Settings
    command: str | None  # This reproduces the rows in a new folder. It is None if no command can.
    versions: dict[str, str]
    points: list[Point]
    inputs: dict[str, dict[str, Any]]  # by digest: the file's `path`, and any `session_labels` or `session_weights`
    backends: list[str] = field(default_factory=list)  # which ones the workers used, and why
    failures: list[str] = field(default_factory=list)
    schedulers: dict[str, Any] = field(default_factory=dict)  # all users' functions, as `changes` records them
    stored: int = 0  # the instances that the files held when the run last ended
    notes: list[str] = field(default_factory=list)  # on what could make the numbers wrong or misleading
    metrics: dict[str, str] = field(default_factory=dict)  # the kind of each of the user's metrics
    format_version: int = FORMAT_VERSION

    @property
    def own_columns(self) -> OwnColumns:
        return own_columns(self.points, self.metrics)

    def write(self, folder: Folder) -> None:
        content = vars(self) | {"config": self.settings.as_config(), "points": list(map(vars, self.points))}
        del content["settings"], content["format_version"]
        fields = {"program": "lexbatch", "format_version": FORMAT_VERSION, **content, "digest": _digest(content)}
        # Indenting takes Python's slow encoder.
        folder.write(MANIFEST, json.dumps(fields, indent=1 if len(self.points) <= 100 else None).encode())

    @classmethod
    def read(cls, folder: Folder) -> "Manifest":
        advice = "If it has result files, the sweep's own command with this output recovers the run from them."
        if not folder.exists(MANIFEST):
            raise DamagedManifestError(
                f"{folder.location} holds no lexbatch run: it has no {MANIFEST}. Check the path. {advice}"
            )
        is_newer = False
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            fields = json.loads(folder.read(MANIFEST))
            program, version = fields.pop("program"), fields.pop("format_version")
            if program != "lexbatch" or version not in range(1, FORMAT_VERSION + 1):
                is_newer = program == "lexbatch" and version > FORMAT_VERSION
            elif fields.pop("digest", None) == (None if version == 1 else _digest(fields)):
                return cls._from_fields(fields | {"format_version": version})
        if is_newer:
            raise InputError(
                f"{folder.location} has format version {version}, which is newer than the {FORMAT_VERSION} that "
                f"lexbatch {__version__} reads. Upgrade lexbatch."
            )
        raise DamagedManifestError(f"{folder.location}/{MANIFEST} is damaged, or is not lexbatch's. {advice}")

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> "Manifest":
        """Format 1 has no digest, so the fields are checked against each other. Raise ValueError if they disagree."""
        settings = Settings.read_stored(fields.pop("config"))
        points = [Point(**point) for point in fields.pop("points")]
        manifest = cls(settings=settings, points=points, **fields)
        for point in points:
            entries = {key: manifest.inputs[digest] for key, digest in point.digests.items()}
            if (
                point.id != point_id(point.values, point.digests)
                or not all(entry["path"] for entry in entries.values())
                or ("trace" in entries and not entries["trace"]["session_labels"])
                or not 0 < point.instances <= (settings.instances or point.instances)
            ):
                raise ValueError(point.id)
        if not points or manifest.state not in _STATES or not {"lexbatch", "lexbatch_source"} <= set(manifest.versions):
            raise ValueError(manifest.state)
        return manifest


def _digest(fields: dict[str, Any]) -> str:
    """The digest covers every field but the state, on which no result depends."""
    return xxhash.xxh3_128_hexdigest(json.dumps(fields | {"state": None}).encode())
