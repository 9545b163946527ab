"""Make CuPy and numba-cuda call the mock's functions, through a C library that has an entry point for each.

The library is named libcuda.so.1, so whoever loads the driver gets it. The runtime is linked into CuPy and cannot be
replaced as a file. CuPy's other modules import its wrappers as C pointers in capsules, so those are swapped instead.
"""

import ctypes
import re
import sys
import traceback
from ctypes import c_char_p, c_int, c_void_p, py_object

from cupy_backends.cuda.api import runtime as cupy_runtime

from mock_gpu import driver, runtime
from mock_gpu.building import build
from mock_gpu.device import NOT_SUPPORTED, SUCCESS

_UNKNOWN_ERROR = 999
# An entry point passes ten integers to its Python handler, whatever its caller gave. It returns the handler's result as
# an object or as a number, and does nothing once the interpreter has ended.
_PRELUDE = r"""
void *PyObject_CallFunction(void *, const char *, ...), Py_IncRef(void *), Py_DecRef(void *), PyGILState_Release(int);
double PyFloat_AsDouble(void *);
int PyGILState_Ensure(void), Py_IsInitialized(void);
extern char _Py_NoneStruct;
int cuModuleUnload(void) { return 0; }
#define ENTRY(type, name, is_object, error) \
    void *handler_##name; \
    type name(long a, long b, long c, long d, long e, long f, long g, long h, long i, long j) { \
        if (!Py_IsInitialized()) return is_object ? (Py_IncRef(&_Py_NoneStruct), (long)&_Py_NoneStruct) : 0; \
        int lock = PyGILState_Ensure(); \
        void *result = PyObject_CallFunction(handler_##name, "llllllllll", a, b, c, d, e, f, g, h, i, j); \
        type value = is_object ? (long)result : result ? (type)PyFloat_AsDouble(result) : error; \
        if (!is_object) Py_DecRef(result); \
        PyGILState_Release(lock); \
        return value; }
"""


def _keep_for_ever(value):
    """C code holds its address, and may call it while the interpreter is shutting down."""
    ctypes.pythonapi.Py_IncRef(py_object(value))
    return value


def _with_own_arguments(function):
    count = function.__code__.co_argcount
    return lambda *arguments: function(*arguments[:count])


def _with_status(function):
    def call(*arguments):
        try:
            return function(*arguments) or SUCCESS
        except Exception:
            traceback.print_exc()
            return _UNKNOWN_ERROR

    return call


def _not_modelled(name):
    def refuse():
        print(f"The mock GPU does not model {name}.", file=sys.stderr)
        return NOT_SUPPORTED

    return _keep_for_ever(ctypes.CFUNCTYPE(c_int)(refuse))


def link():
    def find_function(name, out):
        name = driver.text(name).removesuffix("_v2")
        if name in functions:
            found = library[name]
        elif re.search("Unload|Destroy|Release", name):
            found = library.cuModuleUnload  # It does nothing.
        else:
            found = _not_modelled(name)
        driver.put(out, ctypes.cast(found, c_void_p).value)

    def find_function_v2(name, out, version, flags, status):
        find_function(name, out)
        if status:
            driver.put(status, SUCCESS, c_int)

    functions = driver.FUNCTIONS | {"cuGetProcAddress": find_function, "cuGetProcAddress_v2": find_function_v2}
    handlers = {name: _with_status(_with_own_arguments(function)) for name, function in functions.items()}
    entries = [f"ENTRY(long, {name}, 0, {_UNKNOWN_ERROR})" for name in functions]
    api, capsules = ctypes.pythonapi, cupy_runtime.__pyx_capi__
    api.PyCapsule_GetName.restype = c_char_p
    for name, function in runtime.FUNCTIONS.items():
        handlers[f"runtime_{name}"] = _with_own_arguments(function)
        # A capsule's name is the function's C signature. The error value tells Cython to look for an exception.
        signature = api.PyCapsule_GetName(py_object(capsules[name]))
        result, is_object = "float" if signature.startswith(b"float") else "long", signature.startswith(b"PyObject")
        entries.append(f"ENTRY({result}, runtime_{name}, {int(is_object)}, {0 if name == 'malloc' else -1})")
    library = ctypes.CDLL(build("\n".join([_PRELUDE, *entries]), "-Wl,-soname,libcuda.so.1"), ctypes.RTLD_GLOBAL)
    for name, handler in handlers.items():
        c_void_p.in_dll(library, f"handler_{name}").value = id(_keep_for_ever(handler))
    for name in runtime.FUNCTIONS:
        setattr(cupy_runtime, name, handlers[f"runtime_{name}"])
        api.PyCapsule_SetPointer(py_object(capsules[name]), library[f"runtime_{name}"])
