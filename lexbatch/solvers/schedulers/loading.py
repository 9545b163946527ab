"""From a user's function, or its name, to a solver."""

import logging
from collections.abc import Callable
from functools import cache, reduce
from importlib import import_module
from typing import Any

from lexbatch.errors import InputError
from lexbatch.kernels.checker import VALID
from lexbatch.solvers.contract import Solver
from lexbatch.solvers.schedulers.interpreted import run_interpreted
from lexbatch.solvers.schedulers.parameters import describe, is_compiled


def import_scheduler(name: str) -> Callable[..., Any]:
    module, _, attribute = name.partition(":")
    try:
        function: Any = reduce(getattr, attribute.split("."), import_module(module))
    except Exception as error:
        raise InputError(
            f"Solver {name} cannot be loaded ({type(error).__name__}: {error}). Name it as module:function, "
            "with the module in the current folder or installed."
        ) from error
    if not callable(function):
        raise InputError(f"Solver {name} is not a function. Name one that takes a graph and its sessions.")
    return function


def scheduler(function: Callable[..., Any], notes: bool = False) -> Solver:
    """A user's function as a solver. `notes` is for the process that the user watches."""
    described = describe(function)
    for parameter in described.defaulted if notes else ():
        _note_default(described.name, parameter)
    needs: dict[str, Any] = {"weighted": "weights" in described.asks, "needs_wavelengths": described.needs_wavelengths}
    # Guessing too slow costs one short shard, and guessing too fast a very long one.
    if not is_compiled(function):
        return Solver(
            lambda problem: run_interpreted(described, problem.batch),
            VALID,
            slowness=30_000,
            needs_processes=True,
            **needs,
        )
    from lexbatch.solvers.schedulers.batched import compiled_loop, run_batched  # It imports Numba, which is slow.

    loop = cache(lambda: compiled_loop(described))
    return Solver(
        lambda problem: run_batched(described, loop(), problem.batch), VALID, slowness=300, prepare=loop, **needs
    )


@cache
def _note_default(name: str, parameter: str) -> None:
    logging.getLogger(__name__).warning(
        f"Solver {name} is not given {parameter}, because that parameter has a default. Remove =None to get it."
    )
