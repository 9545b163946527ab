"""Numba fixes the values of variables when it compiles, so a scheduler's helpers are compiled again if they change."""

import threading
from typing import Any
from weakref import WeakKeyDictionary

from lexbatch.errors import InputError, first_line
from lexbatch.solvers.schedulers.fingerprint import Fingerprint
from lexbatch.solvers.schedulers.parameters import Scheduler, innermost, is_compiled

_compiled_as: "WeakKeyDictionary[Any, str]" = WeakKeyDictionary()  # the digest of each helper's fingerprint
_lock = threading.Lock()


def recompile_helpers(scheduler: Scheduler, fingerprint: Fingerprint) -> None:
    """A compiled scheduler is itself left as it is, since a run compiles a copy of it."""
    itself = innermost(scheduler.function) if is_compiled(scheduler.function) else None
    helpers = {helper: Fingerprint(helper) for helper in fingerprint.compiled if helper is not itself}
    with _lock:
        for helper, current in sorted(helpers.items(), key=lambda pair: len(set(pair[1].compiled))):  # callees first
            key = getattr(helper, "__wrapped__", helper) if not hasattr(helper, "recompile") else helper
            if _compiled_as.get(key) == current.digest:
                continue
            try:
                if hasattr(helper, "recompile"):
                    helper.recompile()
                elif key in _compiled_as:
                    raise ValueError("only functions under njit can be")
            except Exception as error:
                raise InputError(
                    f"Solver {scheduler.name} calls {helper.__name__}, which must be compiled again with the present "
                    f"values of its variables ({first_line(error)}). Define it again, or restart Python."
                ) from None
            _compiled_as[key] = current.digest
