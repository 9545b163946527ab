"""Send a user's function to another process as it stands, with the settings that a script has made in its modules.

The scheduler's own module travels by value. The worker imports the others, which gives their variables the values in
their files. It then sets those that differ from the driver's, and refuses a scheduler that still differs.
"""

import io
import marshal
import pickle
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from types import CodeType
from typing import Any

import cloudpickle

from lexbatch.errors import InputError
from lexbatch.solvers.schedulers.changes import words
from lexbatch.solvers.schedulers.fingerprint import Fingerprint
from lexbatch.solvers.schedulers.loading import import_scheduler, is_importable
from lexbatch.solvers.schedulers.parameters import innermost

_registry_lock = threading.Lock()  # cloudpickle has one list of the modules that go by value.


@dataclass(frozen=True)
class Shipped:
    name: str
    function: bytes | None  # None if it cannot be pickled, and must be imported by its name
    own_modules: set[str]
    parts: dict[str, str]  # as in its fingerprint
    uncertain: set[str]
    variables: dict[str, tuple[str, str]]  # by part, the owner and the name of the variable that holds it
    values: dict[tuple[str, str], bytes]  # of the variables that can be pickled


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """cloudpickle drops the name of a function's file, which an error must give."""
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def _pickled(value: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def ship(name: str, function: Callable[..., Any]) -> Shipped:
    fingerprint, values = Fingerprint(function), {}
    module = getattr(innermost(function), "__module__", None)
    with _registry_lock:
        by_value = module in fingerprint.own_modules & sys.modules.keys() - {"__main__"}
        if by_value := by_value and module not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[str(module)])
        try:
            for owner, variable, value in fingerprint.variables.values():
                with suppress(Exception):  # The worker needs it only if its own differs.
                    if (owner, variable) not in values:
                        values[owner, variable] = _pickled(value)
            pickle.loads(content := _pickled(function))
        except Exception as error:
            if not is_importable(name, function):
                raise InputError(
                    f"{name} cannot be sent to Ray's workers ({type(error).__name__}: {error}). "
                    "executor=inline runs it as it is."
                ) from None
            content = None
        finally:
            if by_value:
                cloudpickle.unregister_pickle_by_value(sys.modules[str(module)])
    variables = {part: variable[:2] for part, variable in fingerprint.variables.items()}
    return Shipped(name, content, fingerprint.own_modules, fingerprint.parts, fingerprint.uncertain, variables, values)


def unship(shipped: Shipped) -> Callable[..., Any]:
    try:
        function = pickle.loads(shipped.function) if shipped.function else import_scheduler(shipped.name)
        differing = _set_variables(shipped, function)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"{shipped.name} cannot be loaded by a worker ({error}). Install that on every node."
        ) from None
    if differing:
        raise InputError(
            f"{shipped.name} is not the same on a worker: {words(differing[0])} differs, and cannot be sent. "
            "If its file has changed, restart Python. executor=inline runs it as it is."
        )
    return function


def copy_of(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy for trials, which leave the original's module as it was. What cannot be copied is used as it is."""
    with suppress(InputError):
        return unship(ship(name, function))
    return function


def _set_variables(shipped: Shipped, function: Callable[..., Any]) -> list[str]:
    """Returns the parts that still differ. A new value can bring more variables into reach, hence the rounds."""
    unset = dict(shipped.values)
    while True:
        here = Fingerprint(function, shipped.own_modules)
        differing = sorted({part for part, _ in here.parts.items() ^ shipped.parts.items()})
        wanted = {shipped.variables.get(part) or here.variables.get(part, ("", ""))[:2] for part in differing}
        if not (settable := [(owner, name) for owner, name in wanted & unset.keys() if here.namespaces[owner]]):
            return [part for part in differing if part not in shipped.uncertain | here.uncertain]
        for owner, name in settable:
            value = pickle.loads(unset.pop((owner, name)))
            for namespace in here.namespaces[owner]:
                if isinstance(namespace, dict):
                    namespace[name] = value
                else:
                    setattr(namespace, name, value)
