"""From a checked config to its points, reading the users' files that they name."""

import itertools
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lexbatch.errors import InputError
from lexbatch.inputs.converter import read_converter
from lexbatch.inputs.trace import read_trace
from lexbatch.limits import check_limit
from lexbatch.settings.keys import FILE_KEYS, SWEEP_KEYS, keys_read
from lexbatch.settings.run import Grid, Settings
from lexbatch.solvers import published_flow
from lexbatch.solvers.flow import flow_library
from lexbatch.solvers.registry import find_solver
from lexbatch.store.saved_inputs import digest
from lexbatch.sweep.config import Sweep
from lexbatch.workload.model import Model
from lexbatch.workload.point import Point, point_id

log = logging.getLogger(__name__)

DEFAULT_INSTANCES = 1000
_READERS = {"trace": read_trace, "table": read_converter}
_MODEL_OF_FILE = {"trace": "sweep.traffic=trace", "table": "sweep.conversion=table"}


@dataclass
class Study:
    """A sweep that has passed every check which needs no run folder."""

    sweep: Sweep
    points: list[Point] = field(default_factory=list)
    inputs: dict[str, Any] = field(default_factory=dict)  # contents by digest
    paths: dict[str, str] = field(default_factory=dict)  # by digest


def make_study(sweep: Sweep) -> Study:
    settings, study = sweep.settings, Study(sweep)
    for name in settings.solvers:
        try:
            library = find_solver(name).library
        except InputError as error:
            raise InputError(f"solvers: {error}") from None
        if library:
            flow_library(library)
    grids = list(_grids(settings))
    check_limit("points", sum(math.prod(map(len, grid.values())) for grid in grids), "sweep")
    _check_all_is_used(sweep, grids)
    combinations = [
        dict(zip(grid, values, strict=True)) for grid in grids for values in itertools.product(*grid.values())
    ]
    files = _read_files(study, combinations)
    points: dict[str, Point] = {}
    for values in combinations:
        digests = {key: files[key, values[key], values["first_wavelength"]] for key in FILE_KEYS if key in values}
        instances = settings.instances or DEFAULT_INSTANCES
        if "trace" in digests:
            recorded = len(study.inputs[digests["trace"]])
            instances = min(settings.instances or recorded, recorded)
        point = Point(point_id(values, digests), values, instances, digests)
        _check_point(point, study)
        points.setdefault(point.id, point)
    study.points = list(points.values())
    for note in sorted({note for point in study.points for note in _surprises(point, study)}):
        log.warning("%s", note)
    return study


def _grids(settings: Settings) -> Iterator[Grid]:
    """Lists to be crossed, for each case, conversion and traffic, of just the keys that those two read."""
    for case in settings.cases or [{}]:
        lists = {key: case.get(key, settings.sweep[key]) for key in SWEEP_KEYS}
        for conversion, traffic in itertools.product(lists["conversion"], lists["traffic"]):
            read = keys_read(conversion, traffic)
            models = {"conversion": (conversion,), "traffic": (traffic,)}
            yield {key: values for key, values in (lists | models).items() if key in read}


def _check_all_is_used(sweep: Sweep, grids: list[Grid]) -> None:
    section, changes = sweep.settings.sweep, sweep.settings.changes()
    for key in SWEEP_KEYS:
        in_cases = [key in case for case in sweep.settings.cases]
        on_command_line = f"sweep.{key}" in sweep.overridden
        given = on_command_line or f"sweep.{key}" in changes
        if given and in_cases and all(in_cases):
            raise InputError(
                f"sweep.{key} would be ignored, because every entry of sweep.cases sets {key}. "
                "Change the cases, or drop them with 'sweep.cases=[]'."
            )
        if on_command_line and any(in_cases):
            log.warning("sweep.%s has no effect on the entries of sweep.cases that set it themselves.", key)
        if (given or any(in_cases)) and not any(key in grid for grid in grids):
            if key in FILE_KEYS and on_command_line and section[key] != (None,):
                raise InputError(f"sweep.{key} would be ignored. Add {_MODEL_OF_FILE[key]} to use the file.")
            if key not in FILE_KEYS or section[key] != (None,):
                log.warning("sweep.%s has no effect: no conversion or traffic model of this sweep reads it.", key)


def _read_files(study: Study, combinations: list[dict[str, Any]]) -> dict[tuple[str, str, int], str]:
    """Read each file once, for the fewest wavelengths that it must fit. Returns the digests."""
    fewest: dict[tuple[str, str, int], int] = {}
    for values, key in itertools.product(combinations, FILE_KEYS):
        if key in values:
            if values[key] is None:
                raise InputError(f"{_MODEL_OF_FILE[key]} needs a file. Add sweep.{key}=FILE.")
            use = key, values[key], values["first_wavelength"]
            fewest[use] = min(values["wavelengths"], fewest.get(use, values["wavelengths"]))
    digests = {}
    for (key, path, first), wavelengths in fewest.items():
        content = _READERS[key](path, wavelengths, first)
        name = digests[key, path, first] = digest(content)
        study.inputs.setdefault(name, content)
        study.paths.setdefault(name, path)
        if key == "trace":
            _say_what_is_replayed(study.sweep.settings, path, len(content))
    return digests


def _say_what_is_replayed(settings: Settings, path: str, recorded: int) -> None:
    wanted = settings.instances or recorded
    if wanted < recorded:
        log.warning("instances=%d replays only the first %d of the %d instances in %s.", wanted, wanted, recorded, path)
    if wanted > recorded:
        log.warning("instances=%d is more than %s holds. All of its %d are replayed, once.", wanted, path, recorded)
    if settings.precision is not None:
        log.warning("With a precision, only the first part of %s may be replayed.", path)


def _surprises(point: Point, study: Study) -> Iterator[str]:
    """What a point does to a user's file that is by the book, but may not be meant."""
    values = point.values
    if "trace" in values and values["conversion"] == "fanin":
        yield f"Under fanin, a request of {values['trace']} that no output draws is left out of the counts."
    if "table" in values:
        listed = np.count_nonzero(np.diff(study.inputs[point.digests["table"]].indptr))
        if listed < values["wavelengths"]:
            yield (
                f"{values['table']} has rows from {listed} of the {values['wavelengths']} wavelengths. "
                "Channels on the others are always blocked; check sweep.wavelengths."
            )


def _check_point(point: Point, study: Study) -> None:
    model, solvers = point.model(study.inputs), study.sweep.settings.solvers
    model.check()
    if "round_robin" in solvers and not model.is_complete:
        raise InputError(
            f"solvers: round_robin needs full conversion, which {point.id} lacks. Use sweep.conversion=full, or wlex."
        )
    if "trace" in point.digests:
        channels = int(np.diff(study.inputs[point.digests["trace"]].offsets).max())
        check_limit("edges", channels * model.degree, f"sweep.trace with sweep.k at {point.id}")
    else:
        channels = _most_channels(model)
    if any(name.startswith("published_flow") for name in solvers):
        published_flow.check_size(channels)
    if model.conversion == "full" and any(":" in name or "flow" in name for name in solvers):
        check_limit("edges", channels * model.wavelengths, f"solvers that are handed every edge of {point.id}")


def _most_channels(model: Model) -> int:
    """A count that an instance exceeds rarely, if ever."""
    if not model.reads("fibers"):
        return model.fixed_channels
    peak = model.load / model.duty * model.wavelengths
    return min(model.fibers * model.wavelengths, math.ceil(peak + 6 * math.sqrt(peak)))
