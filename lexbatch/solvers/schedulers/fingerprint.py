"""What a scheduler is at one moment: its code, and the value of every variable that this code can read.

A fingerprint has a digest for each such *part*, under a name such as `knobs.CAP`, or `mine.choose()` for code. It is
the same in every process, so it shows whether a worker or a continued run has the same scheduler.

The walk follows the user's own code: the scheduler's package, and any module that is not installed. Of a module or a
class it takes the attributes that this code names. Of an object or a dict it takes all, but those that the code does
not name are *uncertain*: a change in them may or may not matter. So are the objects and settings of most libraries,
since those may differ from process to process.
"""

import copyreg
import dis
import inspect
import sys
import sysconfig
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from importlib import import_module
from importlib.util import find_spec
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import xxhash

from lexbatch.solvers.schedulers.parameters import innermost, is_compiled

_PLAIN = {type(None), bool, int, float, complex, str, bytes, range, slice, type(...)}
_TRUSTED = {"numpy", "scipy", "pandas", "numba", "lexbatch"}  # Their objects pickle alike in every process.
# Code that uses one of these names may read something that the walk cannot find.
_UNSEEN_READS = {"open", "load", "loadtxt", "read_csv", "read_text", "environ", "getenv", "eval", "globals", "getattr"}
_IGNORED_METHODS = {"repr", "str", "eq", "hash", "setattr", "delattr", "replace", "init", "post_init", "new"}


class Variable(NamedTuple):
    owner: str  # the name of its module or class
    name: str
    value: Any


class Fingerprint:
    def __init__(self, function: Callable[..., Any], own_modules: Collection[str] | None = None) -> None:
        """`own_modules` is that of the driver's fingerprint, for a worker on which they are installed elsewhere."""
        self.own_modules = set(own_modules or ())
        self.uncertain: set[str] = set()  # of the parts
        self.doubt: str | None = None  # why the parts may not be all that the scheduler depends on
        self.variables: dict[str, Variable] = {}  # by part, the variable of a module or class that holds it
        self.namespaces: dict[str, list[Any]] = defaultdict(list)  # by owner: modules, classes and functions' globals
        self.compiled: list[Any] = []  # the functions that Numba compiles, with the values that variables then have
        self._package = None if own_modules is not None else _package(getattr(innermost(function), "__module__", ""))
        self._is_compiled = is_compiled(function)
        self._digests: dict[str, set[str]] = defaultdict(set)
        self._attributes: set[str] = set()  # that the code names
        self._parameters: set[str] = set()
        self._pending: list[tuple[str, Any, Variable | None]] = []
        self._taken: set[tuple[int, str]] = set()
        self._entries: list[tuple[str, dict[str, tuple[str, bool]], Variable | None]] = []
        self._walk(function)
        self.parts = {part: _digest(sorted(digests)) for part, digests in sorted(self._digests.items())}

    @cached_property
    def digest(self) -> str:
        return _digest(f"{part}={digest}" for part, digest in self.parts.items())

    @property
    def has_settings(self) -> bool:
        """Whether the scheduler is more than its own source and the libraries that it calls."""
        others = self.parts.keys() - {"its kind", "()"}
        values = (self.variables[part].value if part in self.variables else None for part in others)
        return not all(isinstance(value, ModuleType) for value in values)

    def _walk(self, function: Any) -> None:
        self._pending.append(("", function, None))
        while self._pending:
            self._take(*self._pending.pop(0))
            if not self._pending:  # The code that was just read may name more attributes.
                for owner, namespaces in list(self.namespaces.items()):
                    for namespace in namespaces:
                        self._find_attributes(owner, namespace)
        for label, entries, variable in self._entries:
            named = entries.keys() & (self._attributes | self._parameters)
            for key in named:
                self._add(f"{label}.{key}".lstrip("."), *entries[key], variable)
            if others := sorted(entries.keys() - named):
                self._add(label or "its state", _digest(key + entries[key][0] for key in others), False, variable, "*")
        if reads := sorted(_UNSEEN_READS & self._attributes):
            self.doubt = f"it calls {reads[0]}"

    def _add(self, part: str, digest: str, is_certain: bool, variable: Variable | None, suffix: str = "") -> None:
        self._digests[part := part + suffix].add(digest)
        if not is_certain:
            self.uncertain.add(part)
        if variable:
            self.variables[part] = variable

    def _take(self, label: str, value: Any, variable: Variable | None) -> None:
        """Add the parts of one variable. The scheduler itself has the label ""."""
        self._code: list[str] = []
        self._seen: dict[int, tuple[Any, str]] = {}
        self._is_root = not label
        holder = value.__self__ if isinstance(value, MethodType) else value
        if (entries := self._entries_of(holder)) is not None:
            self._entries.append((label, {key: self._try(entry) for key, entry in entries.items()}, variable))
            self._seen[id(holder)] = holder, self._describe_class(type(holder))
        digest, is_certain = self._try(value)
        is_library_setting = variable is not None and variable.owner.partition(":")[0] not in self.own_modules
        self._add(label or "its kind", digest, is_certain and not is_library_setting, variable)
        if self._code:
            self._add(label, _digest(self._code), True, variable, "()")

    def _entries_of(self, value: Any) -> dict[str, Any] | None:
        """The contents of a dict or an object that may be a bag of settings, of which the scheduler reads only some."""
        if type(value) is dict:
            return value if all(isinstance(key, str) for key in value) else None
        bases = type(value).__mro__[:-1]
        is_own = all(self._is_own(base.__module__) or base.__module__ in ("abc", "typing") for base in bases)
        if (is_own or type(value) in (Namespace, SimpleNamespace)) and not hasattr(value, "__slots__"):
            return getattr(value, "__dict__", None)
        return None

    def _try(self, value: Any) -> tuple[str, bool]:
        self._is_certain = True
        try:
            return self._describe(value), self._is_certain
        except Exception:  # It cannot be pickled, or is nested too deeply.
            self.doubt = f"it uses a {type(value).__name__} whose content cannot be read"
            return type(value).__name__, False

    def _describe(self, value: Any) -> str:
        if type(value) in _PLAIN:
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "a cycle"  # Holding the value keeps its id from being used again.
            self._seen[id(value)] = value, _digest(self._contents(value))
        return self._seen[id(value)][1]

    def _contents(self, value: Any) -> Iterator[str]:
        if isinstance(value, ModuleType):
            yield self._add_namespace(value.__name__, value)
        elif isinstance(value, type):
            if self._is_own(value.__module__):  # The code may make instances of it.
                self._attributes |= {"__init__", "__post_init__", "__new__"}
            yield self._describe_class(value)
        elif isinstance(value, FunctionType) and self._is_own(value.__globals__.get("__name__")):
            if self._is_compiled and not any(inspect.unwrap(known) is value for known in self.compiled):
                self.compiled.append(value)
            yield from self._function(value)
        elif isinstance(value, MethodType):
            yield from map(self._describe, (value.__func__, value.__self__))
        elif isinstance(value, partial):
            yield from self._bound([*enumerate(value.args), *sorted(value.keywords.items())])
            yield self._describe(value.func)
        elif isinstance(value, property | cached_property):
            yield self._describe(value.fget if isinstance(value, property) else value.func)
        elif not self._is_own(type(value).__module__) and (wrapped := getattr(value, "__wrapped__", None)):
            if _package(type(value).__module__) == "numba" and self._is_own(wrapped.__module__):
                self.compiled.append(value)
            yield self._describe(wrapped)
        elif isinstance(value, FunctionType):
            if "<locals>" in value.__qualname__:
                self.doubt = f"it uses a function that {_package(value.__module__)} has made"
            yield f"{_package(value.__module__)}.{value.__qualname__}"
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            yield f"{value.dtype}{value.shape}{xxhash.xxh3_64_hexdigest(value.tobytes())}"
        elif type(value) in (list, tuple, set, frozenset, dict):
            items = map(self._describe, value.items() if type(value) is dict else value)
            yield from (type(value).__name__, *(sorted(items) if type(value) in (set, frozenset) else items))
        else:
            module = type(value).__module__
            self._is_certain &= self._is_own(module) or _package(module) in _TRUSTED | sys.stdlib_module_names
            yield self._describe_class(type(value))
            reduce = copyreg.dispatch_table.get(type(value))
            reduced = reduce(value) if reduce else value.__reduce_ex__(4)
            for item in [reduced] if isinstance(reduced, str) else reduced[1:]:
                yield self._describe(list(item) if isinstance(item, Iterator) else item)

    def _describe_class(self, kind: type) -> str:
        for base in kind.__mro__:
            if self._is_own(base.__module__):
                self._add_namespace(f"{base.__module__}:{base.__qualname__}", base)
        return kind.__qualname__

    def _function(self, function: FunctionType) -> Iterator[str]:
        code, module = _read_code(function.__code__), function.__globals__.get("__name__") or ""
        self._code.append(code.digest)
        self._attributes |= code.attributes | (code.globals & _UNSEEN_READS)
        self._parameters |= code.parameters
        self._add_namespace(module, function.__globals__)
        for name in sorted(code.globals & function.__globals__.keys()):
            self._add_variable(module, function.__globals__, name)
        for name in sorted(code.imports):
            with suppress(Exception):  # The scheduler will raise that itself.
                if self._is_own(name, getattr(find_spec(name), "origin", None) or ""):
                    self._add_namespace(name, import_module(name))
        names = function.__code__.co_varnames[: function.__code__.co_argcount]
        bound = dict(zip(names[::-1], (function.__defaults__ or ())[::-1], strict=False))
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # The cell is empty.
                bound[name] = None if name == "__class__" else cell.cell_contents
        yield function.__qualname__
        yield from self._bound((bound | (function.__kwdefaults__ or {})).items())

    def _bound(self, values: Iterable[tuple[Any, Any]]) -> Iterator[str]:
        """Arguments, defaults and closures. Those of the scheduler itself are parts with names of their own."""
        for name, value in values:
            if self._is_root:
                self._pending.append((self._unused(name if isinstance(name, str) else f"argument {name}"), value, None))
            else:
                yield f"{name}={self._describe(value)}"

    def _unused(self, label: str) -> str:
        """A partial's keyword and its function's default have one name, and must not be taken for each other."""
        while (0, label) in self._taken:
            label += "'"
        self._taken.add((0, label))
        return label

    def _add_namespace(self, owner: str, namespace: Any) -> str:
        if not any(known is namespace for known in self.namespaces[owner]):
            self.namespaces[owner].append(namespace)
        return owner

    def _find_attributes(self, owner: str, namespace: Any) -> None:
        if isinstance(namespace, dict):
            return
        is_own = isinstance(namespace, type) or self._is_own(owner)
        if not is_own and _package(owner) in _TRUSTED | sys.stdlib_module_names:
            return
        for name, value in sorted(vars(namespace).items()):
            is_operator = name.startswith("__") and name.strip("_") not in _IGNORED_METHODS
            if (name in self._attributes and (is_own or type(value) in _PLAIN)) or (
                is_operator and isinstance(namespace, type) and callable(value)
            ):
                self._add_variable(owner, namespace, name)

    def _add_variable(self, owner: str, namespace: Any, name: str) -> None:
        if (id(namespace), name) not in self._taken and name not in ("__file__", "__name__", "__doc__"):
            self._taken.add((id(namespace), name))
            value = (namespace if isinstance(namespace, dict) else vars(namespace))[name]
            self._pending.append((f"{owner}.{name}", value, Variable(owner, name, value)))

    def _is_own(self, module: str | None, file: str | None = None) -> bool:
        module = module or ""
        if self._package is not None and module not in self.own_modules and _package(module) not in _TRUSTED:
            loaded = sys.modules.get(module)
            file = (getattr(loaded, "__file__", None) or "") if file is None else file
            is_installed = "-packages" in file
            is_standard = not is_installed and (file.startswith(sysconfig.get_path("stdlib")) or "." not in file)
            is_unfiled = module == "__main__" or (loaded is None and not file)
            if is_unfiled or (not is_standard and (not is_installed or _package(module) == self._package)):
                self.own_modules.add(module)
        return module in self.own_modules


class _Code(NamedTuple):
    digest: str
    globals: set[str]
    attributes: set[str]  # and texts, which may be keys
    parameters: set[str]
    imports: set[str]


@lru_cache(maxsize=1024)
def _read_code(code: CodeType) -> _Code:
    """Comments, docstrings and line numbers leave the digest as it is."""
    found = _Code("", set(), set(), set(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]), set())
    steps = sorted(found.parameters)
    for instruction in dis.get_instructions(code):
        action, operand = instruction.opname, instruction.argval
        if isinstance(operand, CodeType):
            operand, *inner = _read_code(operand)
            for names, more in zip(found[1:], inner, strict=True):
                names.update(more)
        elif action in ("LOAD_GLOBAL", "LOAD_NAME"):
            found.globals.add(operand)
        elif action == "IMPORT_NAME":
            found.imports.add(operand)
        elif (
            isinstance(operand, str) and any(word in action for word in ("LOAD_CONST", "LOAD_SUPER", "IMPORT_FROM"))
        ) or action in ("LOAD_ATTR", "LOAD_METHOD"):
            found.attributes.add(operand)
        steps.append(action + repr(sorted(map(repr, operand)) if isinstance(operand, frozenset) else operand))
    return found._replace(digest=_digest([*code.co_varnames[: code.co_argcount], *steps]))


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _digest(texts: Iterable[str]) -> str:
    return xxhash.xxh3_64_hexdigest("\0".join(texts).encode(errors="backslashreplace"))
