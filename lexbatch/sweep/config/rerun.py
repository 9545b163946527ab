"""What a rerun takes from the run that it repeats: its settings, and its copies of users' files."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from lexbatch.errors import InputError
from lexbatch.inputs.options import ReadOptions
from lexbatch.inputs.printable import printable, quoted
from lexbatch.settings.defaults import defaults
from lexbatch.solvers.schedulers import changes
from lexbatch.store.folder import Folder
from lexbatch.store.manifest import Manifest
from lexbatch.store.saved_inputs import load_input
from lexbatch.sweep.config.commands import to_override
from lexbatch.sweep.config.keywords import Functions
from lexbatch.text import listed
from lexbatch.workload.point import Point

log = logging.getLogger(__name__)

# These shape no row, and would tie a rerun to the machine and the folder of the first run.
_NOT_REPEATED = ("output", "executor", "backend")


class Original:
    def __init__(self, location: str, overridden: frozenset[str]) -> None:
        """`overridden` has the keys that the command line sets."""
        if "experiment" in overridden:
            raise InputError("rerun takes its settings from the run. Leave out the experiment, or run it by itself.")
        self.folder, self._overridden = Folder(location), overridden
        self._manifest = manifest = Manifest.read(self.folder)
        kept = {key: names for key, names in manifest.settings.functions().items() if key not in overridden}
        if manifest.command is None and kept:
            functions = listed([name for names in kept.values() for name in names])
            raise InputError(
                f"{self.folder.location} was made with a function that no command can import (among {functions}). "
                "Call lexbatch.run again from its notebook or script. Or put the function in a module, and give "
                f"'{next(iter(kept))}=[module:function,...]' for a new run."
            )
        # The points that read each file. If it moved before the run was continued, the points keep its old path.
        self._readers: dict[tuple[str, str], list[Point]] = {}
        by_old_path: dict[tuple[str, str], list[Point]] = {}
        for point in manifest.points:
            for key, digest in point.digests.items():
                self._readers.setdefault((key, manifest.inputs[digest]["path"]), []).append(point)
                by_old_path.setdefault((key, point.values[key]), []).append(point)
        self._readers = by_old_path | self._readers

    def overrides(self) -> list[str]:
        """The run's settings, as the arguments that come before the user's."""
        stored, usual = _by_full_name(self._manifest.settings.as_config()), _by_full_name(defaults())
        return [
            f"{key}={to_override(value)}"
            for key, value in stored.items()
            if key not in _NOT_REPEATED and value != usual[key]
        ]

    def stands_in_for(self, key: str, path: str) -> bool:
        """Whether the run's copy is used. A file that the command line names is read afresh, unless it is gone."""
        is_named = not self._overridden.isdisjoint({f"sweep.{key}", "sweep.cases"})
        return (key, path) in self._readers and not (is_named and os.path.exists(os.path.expanduser(path)))

    def copy_of(self, key: str, values: dict[str, Any], options: ReadOptions, labels: Sequence[str]) -> Any:
        """What the file would give a point with these values. `labels` are the sessions of its trace."""
        points, settings = self._readers[key, values[key]], self._manifest.settings
        copy, fix = f"The run's copy of {printable(values[key])}", f"Give the file itself with sweep.{key}=FILE."

        def load(digest: str) -> Any:
            try:
                return load_input(self.folder, digest)
            except InputError:
                raise InputError(f"{copy}, inputs/{digest}.npz, is missing or damaged. {fix}") from None

        if key == "contracts":
            for point in points:
                if self._manifest.inputs[point.digests["trace"]]["session_labels"] == list(labels):
                    return load(point.digests[key])
            raise InputError(f"{copy} is for a trace with other sessions. {fix}")
        if key == "weights":
            weights: dict[str, Fraction] = {}
            for trace, digest in {point.digests["trace"]: point.digests[key] for point in points}.items():
                weights.update(zip(self._manifest.inputs[trace]["session_labels"], load(digest), strict=True))
            if missing := [label for label in labels if label not in weights]:
                raise InputError(f"{copy} has no weight for session {quoted(missing[0])}. {fix}")
            return tuple(weights[label] for label in labels)
        alike = [point for point in points if point.values["first_wavelength"] == values["first_wavelength"]]
        if key == "trace" and (options.columns, options.slot_length) != (settings.columns, settings.slot_length):
            raise InputError(f"{copy} was read with other columns or another slot_length. {fix}")
        stored = ReadOptions(settings.encoding, settings.unit, settings.spacing)
        if not alike or replace(options, columns=None, slot_length=None) != stored:
            raise InputError(f"{copy} was read with another first_wavelength, encoding, unit or spacing. {fix}")
        content = load(alike[0].digests[key])
        if key == "trace" and content.wavelength is None:
            return content
        # The kernels check no bounds, so a copy must be held to the wavelengths as its reader held the file.
        needed = int(content.wavelength.max(initial=0)) + 1 if key == "trace" else content.shape[0]
        if needed > values["wavelengths"]:
            raise InputError(f"{copy} spans {needed:,} wavelengths. Set sweep.wavelengths to at least that.")
        return content

    def note_changed_schedulers(self, functions: Functions) -> None:
        for name, function in functions.items():
            stored = self._manifest.schedulers.get(name)
            if changed := changes.compare(stored, changes.record(function)).changed:
                log.warning("%s has changed since the run (%s), so its rows may differ.", name, changed)


def _by_full_name(config: dict[str, Any]) -> dict[str, Any]:
    sweep = {f"sweep.{key}": value for key, value in config["sweep"].items()}
    return sweep | {key: value for key, value in config.items() if key != "sweep"}
