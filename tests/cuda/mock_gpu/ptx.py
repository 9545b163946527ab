"""Translate a PTX module to C: its variables, its functions, and a statement for each of their instructions."""

import re

from mock_gpu.instructions import Scope, translate

_IGNORED = re.compile(r"//.*|^\s*\.(version|target|address_size|file|loc|pragma)\b.*", re.MULTILINE)
_POINTER_HINT = re.compile(r"\.ptr\s+(\.\w+\s+)?\.align \d+")
_DECLARATION = re.compile(r"\s*([^;{=]*)(=[^;]*;|;|\{)")  # its head, and then a value, its end or its body's start
_FUNCTION = re.compile(r"\.(entry|func)\s*(\([^)]*\))?\s*([\w$]+)\s*(\([^)]*\))?")
_VARIABLE = re.compile(
    r"\.(?P<space>param|local|shared|global|const)\s+(?:\.align \d+\s+)?"
    r"\.[busf](?P<bits>\d+)\s+(?P<name>[\w$]+)(?:\[(?P<count>\d*)\])?"
)
_BRACE = re.compile("[{}]")
_STATIC_SHARED_BYTES = 48 << 10


def to_c(ptx):
    """C source with a function `launch_NAME(Launch *, void **parameters)` for each kernel."""
    return _Module().translate(_POINTER_HINT.sub("", _IGNORED.sub("", ptx)))


def _bytes(variable):
    return int(variable["bits"]) // 8 * int(variable["count"] or 1)


def _end_of_body(ptx, position):
    depth = 1
    while depth:
        brace = _BRACE.search(ptx, position)
        position, depth = brace.end(), depth + (1 if brace[0] == "{" else -1)
    return position


def _register_names(declared):
    """`%r<3>` declares %r0, %r1 and %r2."""
    for stem, count in re.findall(r"([%\w$]+)(?:<(\d+)>)?", declared):
        yield from [f"{stem}{number}" for number in range(int(count))] if count else [stem]


class _Module:
    def __init__(self):
        self._scope = Scope()
        self._shared_bytes = 0

    def translate(self, ptx):
        heads, bodies, position = ['#include "machine.h"'], [], 0
        while found := _DECLARATION.match(ptx, position):
            head, position = found[1], found.end()
            if not (function := _FUNCTION.search(head)):
                if definition := self._define(_VARIABLE.search(head), values=found[2][:-1]):
                    heads.append(f"static {definition}")
                continue
            kind, results, name, parameters = function.groups("")
            parameters = [variable["name"] for variable in _VARIABLE.finditer(results + parameters)]
            self._scope.names |= {parameter: f"(u64){parameter}" for parameter in parameters}
            signature = f"static void f_{name}(Thread *T{''.join(f', char *{each}' for each in parameters)})"
            if kind == "func":
                heads.append(signature + (f'{{ fault("{name} was called", 0); }}' if ".extern" in head else ";"))
            if found[2] == "{":
                start, position = position, _end_of_body(ptx, position)
                body = ptx[start : position - 1]
                bodies.append(
                    self._function(signature, body) if kind == "func" else self._kernel(name, parameters, body)
                )
        return "\n".join(heads + bodies)

    def _define(self, variable, prefix="", values=""):
        """The C definition of a variable. One in shared memory needs none, since its address is an offset."""
        space, bits, name, count = variable.groups()
        if space == "shared":  # An array of no stated size lies behind all others.
            self._scope.names[name] = str(_STATIC_SHARED_BYTES if count == "" else self._shared_bytes)
            self._shared_bytes += -(-_bytes(variable) // 16) * 16
            return ""
        self._scope.has_globals |= space == "global" and count is not None
        self._scope.names[name] = f"(u64){prefix}v_{name}"
        initializer = "= {" + values.strip("={} ") + "}" if values else ""
        return f"u{bits} v_{name}[{count or 1}] __attribute__((aligned(16))) {initializer};"

    def _function(self, signature, body):
        if _waits(body):
            raise NotImplementedError(f"{signature} is not a kernel, and waits for other threads")
        state, code = self._body(body, prefix="")
        return f"{signature} {{ {state}\n{code}\n}}"

    def _kernel(self, name, parameters, body):
        """A kernel whose threads wait for each other keeps its registers in a structure, so that it can resume."""
        if _waits(body):
            saved, code = self._body(body, prefix="R->")
            start = f"struct s_{name} *R = T->registers; if (T->resume) goto *T->resume;"
        else:
            start, code = self._body(body, prefix="")
            saved = ""
        taken = "".join(f"char *{parameter} = P[{place}];" for place, parameter in enumerate(parameters))
        return (
            f"struct s_{name} {{ {saved} }};\n"
            f"static __attribute__((noinline)) void f_{name}(Thread *T, void **P) {{ {taken} {start}\n{code}\n}}\n"
            f"void launch_{name}(Launch *L, void **P) {{ run_grid(L, f_{name}, P, sizeof(struct s_{name})); }}"
        )

    def _body(self, body, prefix):
        """The definitions of a function's registers and variables, and its statements."""
        registers, variables, code = set(), {}, []
        for statement in body.split(";"):
            while label := re.match(r"[\s{}]*([\w$]+):(?!:)", statement):
                code.append(f"{label[1]}:;")
                statement = statement[label.end() :]
            statement = " ".join(statement.lstrip("{} \t\n").split())
            if declared := re.match(r"\.reg ?\.\w+ (.*)", statement):
                for register in _register_names(declared[1]):
                    registers.add(in_c := register.replace("%", "r_"))
                    self._scope.names[register] = prefix + in_c
            elif variable := _VARIABLE.match(statement):
                # Each call declares its parameters anew under the same names, so the largest of a name is kept.
                sized = _bytes(variable), self._define(variable, prefix)
                variables[variable["name"]] = max(variables.get(variable["name"], sized), sized)
            elif statement:
                code.append(translate(statement, self._scope))
        definitions = [f"u64 {register};" for register in sorted(registers)] + [text for _, text in variables.values()]
        return "".join(definitions), "\n".join(code)


def _waits(body):
    return re.search(r"\b(bar|barrier|shfl|vote)\.", body)
