"""From a user's function, or its name, to a solver."""

import logging
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, reduce
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from lexbatch.checker.grading import VALID
from lexbatch.errors import InputError
from lexbatch.settings.defaults import CONF
from lexbatch.solvers.contract import Solver
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.schedulers.fingerprint import Fingerprint
from lexbatch.solvers.schedulers.interpreted import run_interpreted
from lexbatch.solvers.schedulers.parameters import inspect_scheduler, is_compiled
from lexbatch.solvers.schedulers.recompiling import recompile_helpers

EXAMPLES = "example_parts"  # the module name of conf/examples/parts.py, which is in no package


def import_scheduler(name: str) -> Callable[..., Any]:
    module, _, attribute = name.partition(":")
    try:
        function: Any = reduce(getattr, attribute.split("."), _import(module))
    except Exception as error:
        raise InputError(
            f"{name} cannot be loaded ({type(error).__name__}: {error}). Name it as module:function, "
            "with the module in the current folder or installed."
        ) from error
    if not callable(function):
        raise InputError(f"{name} is not a function. Name one as module:function.")
    return function


def _import(name: str) -> ModuleType:
    """Import a module. A user's file that is named like a standard module, such as `sched.py`, gets an alias."""
    file, alias = Path(f"{name}.py").absolute(), f"{name}_of_user"
    if name == EXAMPLES and not file.is_file():
        file, alias = CONF / "examples" / "parts.py", "lexbatch_example_parts"
    elif name not in sys.stdlib_module_names or not file.is_file():
        return import_module(name)
    if alias not in sys.modules:
        spec: Any = spec_from_file_location(alias, file)
        sys.modules[alias] = module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[alias])
        except BaseException:
            del sys.modules[alias]
            raise
    return sys.modules[alias]


def is_importable(name: str, function: Callable[..., Any]) -> bool:
    """Whether another process could find the function by this name."""
    with suppress(InputError):
        return not name.startswith("__main__:") and import_scheduler(name) is function
    return False


def scheduler(function: Callable[..., Any], notes: bool = False) -> Solver:
    """A user's function as a solver. `notes` is for the process that the user watches."""
    described = inspect_scheduler(function)
    for parameter in described.defaulted if notes else ():
        _note_not_given(described.name, parameter, "that parameter has a default. Remove =None to get it")
    for parameter in described.misplaced if notes else ():
        why = "its first two parameters get the graph and the sessions, whatever their names. Put it after those"
        _note_not_given(described.name, parameter, why)
    needs: dict[str, Any] = {
        "weighted": "weights" in described.asks,
        "takes_head_start": "head_start" in described.asks,
        "takes_budget": True,  # Whether or not it asks for the budget, the checker holds it to that.
        "needs_wavelengths": described.needs_wavelengths,
        "keeps_state": "state" in described.asks,
    }
    # Guessing too slow costs one short shard, and guessing too fast a very long one.
    if not is_compiled(function):
        return Solver(
            lambda problem: run_interpreted(described, problem.batch),
            VALID,
            slowness=30_000,
            prepare=lambda: recompile_helpers(described, Fingerprint(function)),
            needs_processes=True,
            copies_edges=not described.on_arrays,
            **needs,
        )
    from lexbatch.solvers.schedulers.batched import Loop, compiled_loop, run_batched  # Numba is slow to import.

    loops: dict[Any, Loop] = {}

    def loop(point: Any) -> Loop:
        point = point if "point" in described.asks else None
        kinds = type(point), *(each if isinstance(each, tuple) else type(each) for each in point or ())
        return loops.get(kinds) or loops.setdefault(kinds, compiled_loop(described, point))

    def run(problem: Problem) -> Any:
        return run_batched(described, loop(described.point(problem.batch)), problem.batch)

    return Solver(
        run, VALID, slowness=300, prepare=lambda: "point" in described.asks or loop(None), prepare_for=loop, **needs
    )


@cache
def _note_not_given(name: str, parameter: str, why: str) -> None:
    logging.getLogger(__name__).warning(f"Solver {name} is not given {parameter}, because {why}.")
