"""Which form a scheduler has, and what it asks for by the names of its parameters.

Only a parameter without a default asks for anything. One with a default may be older than these names and mean
something else, as in `wavelengths=64`.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lexbatch.errors import InputError
from lexbatch.graph import Batch

WAVELENGTHS = "wavelengths", "channel_wavelengths"
EXTRAS = *WAVELENGTHS, "weights", "head_start", "budget", "rng", "state", "slot", "point"
ARRAYS = "start", "stop", "reach", "sessions", "outputs"
_ASKED_FOR = "wavelengths, weights, head_start, budget, rng, state, slot and point"
_STATE_EACH = 4  # On bare arrays, `state` has this many numbers for each output and each session.
_VARIADIC = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


@dataclass(frozen=True)
class Scheduler:
    function: Callable[..., Any]
    name: str
    on_arrays: bool  # It takes some of ARRAYS by name, and not a graph and its sessions by position.
    asks: tuple[str, ...]  # what it is given by name
    defaulted: tuple[str, ...]  # those of EXTRAS that it names but is not given
    misplaced: tuple[str, ...]  # those of EXTRAS that stand where the graph or the sessions are given

    @property
    def needs_wavelengths(self) -> bool:
        return any(name in self.asks for name in WAVELENGTHS)

    def per_channel(self, batch: Batch) -> dict[str, np.ndarray]:
        """The batch's own arrays that it asks for. It must only ever be given copies of them."""
        if self.needs_wavelengths and batch.wavelength is None:
            raise InputError(
                f"Solver {self.name} asks for the channels' wavelengths, and these channels have none. Give "
                "channel_wavelengths or a request table, or sweep a conversion other than fanin and fanout."
            )
        held: dict[str, Any] = {"start": batch.rows.start, "stop": batch.rows.stop, "sessions": batch.session}
        held |= dict.fromkeys(WAVELENGTHS, batch.wavelength)
        return {name: held[name] for name in self.asks if name in held}

    def per_instance(self, batch: Batch) -> dict[str, np.ndarray]:
        """What it asks for that has an entry for each instance. All but its own state are copies."""
        arrays = {}
        if "head_start" in self.asks:
            shape = len(batch), batch.sessions
            arrays["head_start"] = np.zeros(shape, np.int64) if batch.head_start is None else batch.head_start
        if "budget" in self.asks:  # With a converter for each output, there is no limit.
            arrays["budget"] = np.full(len(batch), batch.outputs) if batch.budget is None else batch.budget
        copies = {name: array.astype(np.int64) for name, array in arrays.items()}
        return copies | {"state": self._states(batch)} if "state" in self.asks else copies

    def _states(self, batch: Batch) -> np.ndarray:
        states = batch.context.states if batch.context else {}
        if id(self) not in states:
            shape = len(batch), _STATE_EACH * (batch.outputs + batch.sessions)
            states[id(self)] = (
                np.zeros(shape, np.int64) if self.on_arrays else np.array([{} for _ in range(len(batch))])
            )
        return states[id(self)]

    def shared(self, batch: Batch) -> dict[str, Any]:
        """What it asks for that is the same for every instance. Arrays are read-only copies."""
        arrays: dict[str, Any] = {}
        if "reach" in self.asks:
            arrays["reach"] = batch.rows.reach.astype(np.int64)
        if "weights" in self.asks:
            arrays["weights"] = self._weights(batch)
        for array in arrays.values():
            array.flags.writeable = False
        slot = batch.context.slot if batch.context else 0
        others = {"outputs": int(batch.outputs), "slot": slot, "point": self.point(batch)}
        return arrays | {name: value for name, value in others.items() if name in self.asks}

    def point(self, batch: Batch) -> Any:
        if "point" in self.asks and not batch.context:
            raise InputError(f"Solver {self.name} asks for point, which only a sweep has. Bind one with partial.")
        return batch.context and batch.context.point

    def _weights(self, batch: Batch) -> np.ndarray:
        if batch.weights is None:
            return np.ones(batch.sessions)
        if not all(1e-300 < weight < 1e300 for weight in batch.weights):
            raise InputError(f"Solver {self.name} is given weights as floats. Keep them between 1e-300 and 1e300.")
        return np.array(batch.weights, float)


def innermost(function: Callable[..., Any]) -> Any:
    """The function that a partial calls."""
    return innermost(function.func) if isinstance(function, partial) else function


def is_compiled(function: Callable[..., Any]) -> bool:
    """Whether it is under Numba's `njit`. In object mode, Numba runs ordinary Python."""
    inner = innermost(function)
    return hasattr(inner, "py_func") and not getattr(inner, "targetoptions", {}).get("forceobj")


def solver_name(function: str | Callable[..., Any]) -> str:
    """A function as module:qualname. A partial has its function's name, and a callable object its class's."""
    if isinstance(function, str):
        return function
    inner = innermost(function)
    named = inner if hasattr(inner, "__qualname__") else type(inner)
    return f"{getattr(named, '__module__', None)}:{named.__qualname__}"


def _parameters(function: Callable[..., Any]) -> tuple[list[inspect.Parameter], bool]:
    """Its parameters, and whether they are certain. A decorator that passes on anything may supply some itself."""
    try:
        own = list(inspect.signature(function, follow_wrapped=is_compiled(function)).parameters.values())
        if not any(parameter.kind in _VARIADIC for parameter in own):
            return own, True
        wrapped = list(inspect.signature(function).parameters.values())
        return wrapped, wrapped == own
    except (TypeError, ValueError):  # Some functions written in C have no signature.
        return [], False


def _required(parameters: list[inspect.Parameter]) -> list[str]:
    return [each.name for each in parameters if each.default is each.empty and each.kind not in _VARIADIC]


def required_by(function: Callable[..., Any]) -> list[str]:
    return _required(_parameters(function)[0])


def inspect_scheduler(function: Callable[..., Any]) -> Scheduler:
    name, (parameters, certain) = solver_name(function), _parameters(function)
    on_arrays = is_compiled(function) or {"start", "stop", "reach"} <= set(_required(parameters))
    by_position = [] if on_arrays else [each for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD][:2]
    if on_arrays:
        if unknown := [each for each in _required(parameters) if each not in ARRAYS + EXTRAS]:
            raise InputError(
                f"Solver {name} runs on bare arrays, as Numba requires, and so cannot be given {', '.join(unknown)}. "
                f"Name its parameters ({', '.join(ARRAYS)}), where channel c reaches reach[start[c]:stop[c]], or "
                f"remove @njit and take (graph, sessions). Either form may add {_ASKED_FOR}."
            )
    else:
        if certain and len(by_position) < 2 and all(each.kind != each.VAR_POSITIONAL for each in parameters):
            raise InputError(f"Solver {name} cannot take a graph and its sessions. Make them its first two parameters.")
        parameters = parameters[len(by_position) :]
        if certain and (unknown := [each for each in _required(parameters) if each not in EXTRAS]):
            raise InputError(
                f"Solver {name} cannot be given {', '.join(unknown)}. After the graph and its sessions, a scheduler "
                f"may ask for {_ASKED_FOR}. Give any other parameter a default."
            )
    asks = tuple(each for each in _required(parameters) if each in EXTRAS or (on_arrays and each in ARRAYS))
    defaulted = tuple(each.name for each in parameters if each.name in EXTRAS and each.default is None)
    misplaced = tuple(each.name for each in by_position if each.name in EXTRAS)
    return Scheduler(function, name, on_arrays, asks, defaulted, misplaced)
