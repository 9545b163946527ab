"""From checked settings to a run's points and solvers, with every refusal that needs no run folder."""

import itertools
import json
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

from lexbatch.errors import InputError
from lexbatch.limits import check_limit
from lexbatch.settings.classes import classes_of
from lexbatch.settings.keys import FILE_KEYS, NEUTRAL, SWEEP_KEYS
from lexbatch.settings.own import params_of
from lexbatch.settings.run import Grid, Settings
from lexbatch.solvers.builtin.flow import flow_library
from lexbatch.solvers.registry import Solver, find_solver
from lexbatch.solvers.schedulers.loading import is_importable
from lexbatch.solvers.schedulers.shipping import copy_of
from lexbatch.sweep.config.compose import Sweep
from lexbatch.sweep.config.own_parts import check_own_names, load_functions
from lexbatch.sweep.config.sampling import choose_sampling
from lexbatch.sweep.config.user_files import MODEL_OF, UserFiles, note_surprises
from lexbatch.workload.model import keys_read
from lexbatch.workload.point import Inputs, Point, point_id

log = logging.getLogger(__name__)

DEFAULT_INSTANCES = 1000
# Where lexbatch chooses the length of sequences, long ones are fewer, so that a point has about this many slots.
_DEFAULT_SLOTS, _FEWEST_SEQUENCES = 1_000_000, 100
_SET_BY_CLASSES = ("sessions", "load", "skew")


@dataclass(frozen=True)
class Study:
    """A sweep that has passed every check which needs no run folder."""

    sweep: Sweep
    points: list[Point]
    inputs: Inputs
    paths: dict[str, str]  # of the inputs, by digest
    solvers: dict[str, Solver]
    functions: dict[str, Callable[..., Any]]  # the user's schedulers, traffic, policies and metrics
    metrics: dict[str, str] = field(default_factory=dict)  # the kind of each, once it has been tried

    @property
    def has_command(self) -> bool:
        """Whether a command could find every function by its name."""
        return all(is_importable(name, function) for name, function in self.functions.items())


def make_study(sweep: Sweep, given: Mapping[str, Callable[..., Any]]) -> Study:
    """`given` has what came as functions."""
    settings = sweep.settings
    functions = load_functions(settings, given)
    try:
        solvers = {name: find_solver(functions.get(name, name)) for name in settings.solvers}
    except InputError as error:
        raise InputError(f"solvers: {error}") from None
    grids = list(_grids(settings))
    check_limit("points", sum(math.prod(map(len, grid.values())) for grid in grids), "sweep")
    _check_classes_stand_alone(sweep, grids)
    _check_all_is_used(sweep, grids)
    combinations = [_values(grid, chosen) for grid in grids for chosen in itertools.product(*grid.values())]
    files = UserFiles.read(sweep, combinations)
    points: dict[str, Point] = {}
    copies = {name: copy_of(name, function) for name, function in functions.items() if name not in solvers}
    for point in (
        _point(files.completed(values, settings), settings, files, solvers, copies) for values in combinations
    ):
        points.setdefault(point.id, point)
    note_surprises(points.values(), files.contents)
    _check_bursts(list(points.values()))
    check_own_names(settings, list(points.values()), functions)
    for name, solver in solvers.items():
        if solver.keeps_state and any(point.model(files.contents).steps == 1 for point in points.values()):
            log.warning("Solver %s asks for state, but an instance of one slot has no past. Set sweep.slots.", name)
        if solver.library:
            flow_library(solver.library)
        solver.prepare()
    return Study(sweep, list(points.values()), files.contents, files.paths, solvers, functions)


def _grids(settings: Settings) -> Iterator[Grid]:
    """A grid for each case, conversion rule and traffic model, with only the keys that the rule and model read."""
    for case in settings.cases or [{}]:
        given = {**settings.sweep, **case}
        if "params" in case:  # A case's own params are added to the sweep's.
            pairs = itertools.product(settings.sweep["params"], case["params"])
            given["params"] = tuple(json.dumps(params_of(shared) | params_of(own)) for shared, own in pairs)
        lists = {
            name: tuple(group for value in given[name] for group in key.rule.crossed(value))
            for name, key in SWEEP_KEYS.items()
        }
        for conversion, traffic in itertools.product(lists["conversion"], lists["traffic"]):
            read = keys_read(conversion, traffic)
            models = {"conversion": (conversion,), "traffic": (traffic,)}
            yield {key: values for key, values in (lists | models).items() if key in read}


def _values(grid: Grid, chosen: tuple[Any, ...]) -> dict[str, Any]:
    values = dict(zip(grid, chosen, strict=True))
    if values.get("classes"):
        classes = classes_of(values["classes"])
        # Added as the decimals that they were typed as, 0.2 and 0.6 make 0.8.
        values["load"] = float(sum(Decimal(str(group.load)) for group in classes))
        values["sessions"], values["skew"] = sum(group.sessions for group in classes), None
        check_limit("sessions", values["sessions"], "sweep.classes")
    return {key: value for key, value in values.items() if value is not None or key in ("trace", "table")}


def _given_keys(sweep: Sweep) -> set[str]:
    return {key.removeprefix("sweep.") for key in (*sweep.overridden, *sweep.settings.changes()) if "sweep." in key}


def _check_classes_stand_alone(sweep: Sweep, grids: list[Grid]) -> None:
    settings, classes = sweep.settings, [text for grid in grids for text in grid.get("classes", ())]
    if not classes and any(any(case.get("classes", ())) for case in (settings.sweep, *settings.cases)):
        raise InputError(
            "sweep.classes would be ignored: a trace has sessions of its own. Use sweep.weights or sweep.contracts."
        )
    for key in _SET_BY_CLASSES if any(classes) else ():
        in_a_case = any(key in case and all(case.get("classes", settings.sweep["classes"])) for case in settings.cases)
        if in_a_case or (all(classes) and key in _given_keys(sweep)):
            where = "" if in_a_case or f"sweep.{key}" in sweep.overridden else f" (from the experiment {sweep.name})"
            raise InputError(
                f"sweep.{key}{where} cannot be set beside sweep.classes, because the classes give each session its "
                "share, and their sessions and loads add up to the point's. Leave it out, and change the classes."
            )


def _check_all_is_used(sweep: Sweep, grids: list[Grid]) -> None:
    section, given_keys = sweep.settings.sweep, _given_keys(sweep)
    for key in (key for key in SWEEP_KEYS if key != "params"):
        in_cases = [key in case for case in sweep.settings.cases]
        on_command_line, given = f"sweep.{key}" in sweep.overridden, key in given_keys
        if given and in_cases and all(in_cases):
            raise InputError(
                f"sweep.{key} would be ignored, because every entry of sweep.cases sets {key}. "
                "Change the cases, or drop them with 'sweep.cases=[]'."
            )
        if on_command_line and any(in_cases):
            log.warning("sweep.%s has no effect on the entries of sweep.cases that set it themselves.", key)
        if (given or any(in_cases)) and not any(key in grid for grid in grids) and section[key] != (None,):
            if key in FILE_KEYS and on_command_line:
                raise InputError(f"sweep.{key} would be ignored. Add {MODEL_OF[key]} to use the file.")
            log.warning("sweep.%s has no effect: no conversion or traffic model of this sweep reads it.", key)


def _check_bursts(points: list[Point]) -> None:
    if not any("duty" in point.values for point in points) and any(
        each.duty for point in points for each in point.classes
    ):
        raise InputError("The duty of sweep.classes would be ignored. Add sweep.traffic=bursty.")
    with_burst = [point.values for point in points if "burst" in point.values]
    if with_burst and not any("slots" in values or "warmup" in values for values in with_burst):
        log.warning("sweep.burst has no effect on instances of a single slot. Set sweep.slots.")


def _point(
    values: dict[str, Any], settings: Settings, files: UserFiles, solvers: dict[str, Solver], parts: Mapping[str, Any]
) -> Point:
    digests, plain = files.digests_of(values), values | {"sampling": "plain"}
    observed = Point("", plain, 0, digests).observe(files.contents, parts) if parts else {}
    model = Point("", plain, 0, digests, observed).model(files.contents)
    model.check()
    model.check_size()
    lengths = {key: values.get(key, usual) for key, usual in model.usual_lengths().items()}
    model, instances = replace(model, **lengths) if model.has_state else model, DEFAULT_INSTANCES
    if model.has_state and "slots" not in values:
        instances = min(max(_DEFAULT_SLOTS // model.steps, _FEWEST_SEQUENCES), instances)
    if not model.traffic.is_recorded:
        cause = "sweep.slots" if "slots" in values else f"The default of {model.slots:,} sweep.slots for this state"
        check_limit("requests in a sequence", model.traffic.busiest * model.slots, f"{cause}, with the load")
    for name, solver in solvers.items():
        model.check_solver(name, solver)
    plain = {key: value for key, value in (plain | lengths).items() if key == "sampling" or value != NEUTRAL.get(key)}
    point = Point(point_id(plain, digests), plain, settings.instances or instances, digests, observed)
    if recording := point.recording(files.contents):
        point = replace(point, instances=min(settings.instances or len(recording), len(recording)))
    if values["sampling"] == "plain":
        return point
    sampled = plain | {"sampling": choose_sampling(values["sampling"], model, solvers)}
    return replace(point, id=point_id(sampled, digests), values=sampled)
