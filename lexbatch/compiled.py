"""How kernels are compiled, and the integer width that they share.

Channels, outputs, sessions and edges are numbered with `Index`, which is unsigned so that Numba leaves out
its test for negative indices. `NONE` is the largest Index: a matching viewed as int32 shows it as -1.
Kernels check no bounds, so their callers validate.

Kernels and their steps are written as plain functions, and Numba is imported only when one is first compiled.
The same source therefore serves three ways: compiled for the host, compiled for a device (see `translate`), and
as it stands, for an input so small that Python is done before the compiler would have started.
"""

import hashlib
import logging
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from copy import copy
from functools import cache, partial, update_wrapper, wraps
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, ParamSpec, TypeVar

import numpy as np

Index: Any = np.uint32
NONE = Index(0xFFFFFFFF)
Signed: Any = np.int64  # for arithmetic that may fall below zero, or outgrow an Index

Function = Callable[..., Any]
Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

# A kernel may run as Python on at most this many array elements.
_SMALL = 20_000
# A process runs kernels as Python for about as long as loading compiled ones would take. Every call counts for a
# minimum time, so that a loop over tiny instances reaches compiled code after about a hundred of them.
_interpreting_seconds_left, _LEAST_CHARGE = 1.0, 0.01
_may_interpret = ContextVar("may_interpret", default=False)
# A private option of Numba's. Without its allocator it counts no references to arrays, which makes a sweep at the
# default point about three times faster.
WITHOUT_ALLOCATOR: dict[str, Any] = {"_nrt": False}
_CACHE_ERRORS = OSError, EOFError, pickle.UnpicklingError
_translating = threading.RLock()
_is_cached: dict[Any, bool] = {}  # by dispatcher


def step(function: Function, allocates: bool = False) -> Function:
    """Mark a kernel's helper, which its callers name as a global. One that allocates cannot run on a GPU."""
    vars(function).update(is_step=True, allocates=allocates)
    return function


class Kernel:
    """A function that Python calls, compiled on first use. It may allocate."""

    def __init__(self, function: Function, eager: bool = False) -> None:
        """An `eager` kernel always behaves as under `without_waiting`, and saves its caller the cost of that."""
        update_wrapper(self, function)
        self.function, self.eager = function, eager
        self.dispatcher: Any = None

    def load(self) -> Any:
        with _translating:
            self.dispatcher = self.dispatcher or _for_host(self.function)
        return self.dispatcher

    def awaits_first_compile(self) -> bool:
        """Whether there is a cache, and neither it nor this process has the kernel."""
        dispatcher = self.load()
        return _is_cached[dispatcher] and not dispatcher.signatures and not cache_files(dispatcher)

    def __call__(self, *arguments: Any) -> Any:
        if self.dispatcher is None:
            if (self.eager or _may_interpret.get()) and _interpreting_seconds_left > 0 and _size(arguments) <= _SMALL:
                return self.interpret(*arguments)
            self.load()
        try:
            return self.dispatcher(*arguments)
        except _CACHE_ERRORS as error:
            _note_cache_failure(getattr(error, "strerror", "a damaged file in it cannot be deleted"))
            try:  # If it was a write that failed, the compiled code has been kept.
                return self.dispatcher(*arguments)
            except _CACHE_ERRORS:
                self.dispatcher = _for_host(self.function, cached=False)
                return self.dispatcher(*arguments)

    def interpret(self, *arguments: Any) -> Any:
        global _interpreting_seconds_left
        started = time.thread_time()
        with np.errstate(over="ignore"):
            result = _as_python(self.function)(*arguments)
        _interpreting_seconds_left -= max(time.thread_time() - started, _LEAST_CHARGE)
        return result


kernel: Callable[[Function], Function] = Kernel
eager_kernel: Callable[[Function], Function] = partial(Kernel, eager=True)


def without_waiting(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """While `function` runs, a kernel that is not yet loaded runs as Python if its arguments are small."""

    @wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        token = _may_interpret.set(True)
        try:
            return function(*arguments, **keywords)
        finally:
            _may_interpret.reset(token)

    return call


@cache
def _note_cache_failure(cause: str) -> None:
    logging.getLogger(__name__).warning(
        "Numba's cache cannot be used (%s), so the next run will compile again. Set NUMBA_CACHE_DIR to another folder.",
        cause,
    )


def _size(value: Any) -> int:
    """The array elements in a kernel's arguments. An integer n counts as n, since it may become an array's length."""
    if isinstance(value, tuple):
        return sum(map(_size, value))
    return abs(value) if isinstance(value, int) else getattr(value, "size", _SMALL + 1)


def translate(function: Function, compile_step: Callable[[Function], Any]) -> Function:
    """A copy of `function` in which each step or kernel that it names is replaced by `compile_step(that one)`."""
    scope = dict(function.__globals__)
    for name, value in _globals_used(function):
        if _is_step_or_kernel(value):
            scope[name] = compile_step(value)
    translated = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, function.__closure__)
    translated.__qualname__ = function.__qualname__
    return translated


def _is_step_or_kernel(value: Any) -> bool:
    return isinstance(value, Kernel) or (isinstance(value, FunctionType) and hasattr(value, "is_step"))


def _globals_used(function: Function) -> Iterator[tuple[str, Any]]:
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        yield from ((name, function.__globals__[name]) for name in code.co_names if name in function.__globals__)


@cache
def _as_python(function: Function) -> Function:
    return translate(getattr(function, "function", function), _as_python)


@cache
def _callee_for_host(function: Function, cached: bool) -> Any:
    if isinstance(function, Kernel):
        return function.load() if cached else _for_host(function.function, cached)
    return _numba().njit(
        translate(function, partial(_callee_for_host, cached=cached)),
        pipeline_class=_step_compiler(),
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        **({} if vars(function)["allocates"] else WITHOUT_ALLOCATOR),
    )


@cache
def _step_compiler() -> type:
    """Numba would optimise each step and make machine code of it, and then do both again wherever it is inlined.

    Leaving that to the kernel cuts a first run's compiling from 37 s to 23 s. It needs private names of Numba's:
    without them, only the saving is lost.
    """
    from numba.core.compiler import Compiler

    class StepCompiler(Compiler):
        def compile_extra(self, function: Function) -> Any:
            codegen = copy(self.state.targetctx.codegen())
            library = codegen.create_library(function.__qualname__)
            skipped = (
                (library, "_optimize_final_module"),
                (library, "_finalize_specific"),
                (codegen, "_add_module"),
                (codegen, "set_env"),
            )
            if all(hasattr(*method) for method in skipped):
                for owner, name in skipped:
                    setattr(owner, name, lambda *arguments: None)
                self.state.library = library
            return super().compile_extra(function)

    return StepCompiler


def _for_host(function: Function, cached: bool = True) -> Any:
    translated = translate(function, partial(_callee_for_host, cached=cached))
    # Numba names its cache files after the function, and by itself notices changes only in that function's file.
    translated.__qualname__ += "_" + fingerprint(function)
    dispatcher = _numba().njit(translated, nogil=True, no_cfunc_wrapper=True)
    _is_cached[dispatcher] = False
    if cached and dispatcher is not translated:  # Under NUMBA_DISABLE_JIT, `njit` returns its argument.
        with suppress(RuntimeError):  # With no folder to write to, each process compiles for itself.
            dispatcher.enable_caching()
            _is_cached[dispatcher] = True
            delete_damaged_cache_files(dispatcher)
    return dispatcher


def cache_files(dispatcher: Any) -> list[Path]:
    return list(Path(dispatcher.stats.cache_path).glob(f"*{dispatcher.py_func.__qualname__[-16:]}*.nb[ic]"))


def delete_damaged_cache_files(dispatcher: Any) -> None:
    """Numba raises on a cache file that is cut short or empty, but compiles again if the file is missing."""
    for path in cache_files(dispatcher):
        try:
            with path.open("rb") as file:
                for _ in range(2 if path.suffix == ".nbi" else 1):  # An index begins with Numba's version.
                    pickle.load(file)
        except OSError:
            pass  # That says nothing about its content.
        except Exception:
            with suppress(OSError):
                path.unlink()


def fingerprint(function: Function) -> str:
    """A digest of what shapes a kernel's machine code: sources, constants, bounds checks and the processor."""
    from llvmlite import binding

    functions, files = [function], {__file__}
    ingredients = [_numba().config.BOUNDSCHECK, binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()]
    for reached in functions:
        files.add(reached.__code__.co_filename)
        code = reached.__code__  # Its file may have changed since it was imported.
        constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
        ingredients += [code.co_code, code.co_names, constants, getattr(reached, "source", None)]
        for _, value in _globals_used(reached):
            if _is_step_or_kernel(value):
                functions += {getattr(value, "function", value)} - set(functions)
            elif isinstance(value, np.ndarray):
                ingredients.append(value.tobytes())
            elif isinstance(value, type):
                ingredients.append((value.__name__, getattr(value, "_fields", None)))
            elif isinstance(value, int | float | str | tuple | np.generic):
                ingredients.append(value)
            elif isinstance(value, ModuleType) and value.__name__.startswith("lexbatch."):
                files.add(str(value.__file__))
    sources = sorted(Path(file).read_bytes() for file in files if Path(file).is_file())
    return hashlib.sha256(repr((ingredients, sources)).encode()).hexdigest()[:16]


@cache
def _numba() -> Any:
    import numba
    from numba.core import event

    class FirstCompile(event.Listener):
        told = False

        def on_start(self, started: Any) -> None:
            if self.told or (cached := _is_cached.get(started.data["dispatcher"])) is None:
                return
            self.told = True
            logging.getLogger(__name__).warning(
                "Compiling the kernels that this run needs, which takes some seconds. %s",
                "Each is compiled once: later runs load it from Numba's cache."
                if cached
                else "To have it happen only once, set NUMBA_CACHE_DIR to a folder that you can write to.",
            )

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", FirstCompile())
    return numba
