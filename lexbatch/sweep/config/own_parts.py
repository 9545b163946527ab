"""Load the functions that settings name, and refuse names that would clash with a column."""

import logging
from collections.abc import Mapping
from typing import Any

from lexbatch.errors import InputError
from lexbatch.report.columns import SHOWN
from lexbatch.settings.classes import class_fields
from lexbatch.settings.keys import SWEEP_KEYS
from lexbatch.settings.own import column_of
from lexbatch.settings.run import Settings
from lexbatch.solvers.schedulers.loading import import_scheduler
from lexbatch.solvers.schedulers.parameters import required_by
from lexbatch.statistics.summary import summarise, summarise_classes
from lexbatch.store.files.columns import RESULT_SCHEMA, param_columns
from lexbatch.store.manifest import Manifest
from lexbatch.store.stored_results import StoredResults
from lexbatch.sweep.config.keywords import Functions
from lexbatch.workload.point import Point

log = logging.getLogger(__name__)

# Keys of figures, names of sums, and columns that only some runs have.
_ALSO_TAKEN = "run", "wait", "share", "share_exact", "means", "drift", "budget_per_port"


def load_functions(settings: Settings, given: Mapping[str, Any]) -> Functions:
    """`given` has those that came as functions."""
    functions: Functions = {}
    for key, names in settings.functions().items():
        try:
            functions |= {name: given[name] if name in given else import_scheduler(name) for name in names}
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    return functions


def check_own_names(settings: Settings, points: list[Point], functions: Functions) -> None:
    params = param_columns(points)
    if params and not any("point" in required_by(function) for function in functions.values()):
        log.warning("sweep.params has no effect: no function of this sweep has the parameter point.")
    own = [("sweep.params", name) for name in params] + [("metrics", column_of(name)) for name in settings.metrics]
    if not own:
        return
    from lexbatch.report.charts import by_class  # Most runs need not wait for this.

    empty = Manifest("running", settings, None, {}, [], {}), StoredResults()
    columns = [*RESULT_SCHEMA.names, *summarise(*empty).column_names, *summarise_classes(*empty).column_names]
    columns += [*SWEEP_KEYS, *SHOWN, *(shown.brief for shown in SHOWN.values()), *_ALSO_TAKEN, *by_class.FIGURE_NAMES]
    columns += [name for text in {point.values.get("classes") for point in points} for name in class_fields(text)]
    taken = {name.lower() for name in columns}  # Some readers of Parquet ignore case.
    for key, name in own:
        if name.lower() in taken or name.startswith("class_"):
            fix = f"Rename it, or set sweep.{name}." if key != "metrics" and name in SWEEP_KEYS else "Rename it."
            raise InputError(f"{key} cannot have the name {name}, which clashes with another column. {fix}")
        taken.add(name.lower())
