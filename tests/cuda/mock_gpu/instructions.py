"""Translate one PTX instruction to a C statement, in the terms of machine.h. An unknown instruction is an error."""

import re

_TYPE = re.compile(r"[busf](8|16|32|64)|pred")
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}  # of unsigned integers
_ROUNDINGS = {"rzi": "trunc", "rni": "rint", "rmi": "floor", "rpi": "ceil"}
_SPECIAL_REGISTERS = {"%laneid": "(T->number & 31)", "WARP_SZ": "32"} | {
    f"%{name}.{axis}": f"{array}[{place}]"
    for name, array in {"tid": "T->tid", "ntid": "L->block", "ctaid": "ctaid", "nctaid": "L->grid"}.items()
    for place, axis in enumerate("xyz")
}


class Scope:
    """What the instructions of a module share."""

    def __init__(self):
        self.names = dict(_SPECIAL_REGISTERS)  # C expressions, by the names of registers and variables
        self.has_globals = False  # If the module has global arrays, a global address may lie outside device memory.
        self.waits = 0  # Each place at which a thread waits has a numbered label.


def translate(statement, scope):
    negation, guard, opcode, operands = re.match(r"(?:@(!?)(\S+) )?([\w.:]+) ?(.*)", statement).groups()
    if (code := _Instruction(scope, opcode, _split(operands)).to_c()) is None:
        raise NotImplementedError(f"PTX instruction: {statement}")
    return f"if ({negation}{scope.names[guard]}) {{ {code}; }}" if guard else f"{{ {code}; }}"


def _split(operands):
    return re.findall(r"\{[^}]*\}|\[[^\]]*\]|\([^)]*\)|[^,\s]+", operands)


class _Instruction:
    """A *kind* is a type of machine.h, such as u32 or f64, or `pred`. Methods return None for what is not modelled."""

    def __init__(self, scope, opcode, operands):
        self.scope, self.operands = scope, operands
        self.name, *self.modifiers = opcode.split(".")
        self.kinds = [word.replace("b", "u") for word in self.modifiers if _TYPE.fullmatch(word)]
        self.kind = self.kinds[-1] if self.kinds else "u32"  # of the sources
        self.is_float = self.kind[0] == "f"
        self.width = 1 if self.kind == "pred" else int(self.kind[1:])

    def has(self, *modifiers):
        return any(modifier in self.modifiers for modifier in modifiers)

    def to_c(self):
        if self.has("cc", "sat") or (self.is_float and (self.width == 16 or self.has("rz", "rm", "rp", "approx"))):
            return None
        first = self.operands[0] if self.operands else None
        match self.name:
            case "ret" | "exit":
                return "return"
            case "bra":
                return f"goto {first}"
            case "trap":
                return 'fault("trap", 0)'
            case "membar" | "fence":
                return ""
            case "call":
                return self.call()
            case "bar" | "barrier" if self.has("sync"):
                return self.wait("IN_WARP", self.bits(first)) if self.has("warp") else self.wait("AT_BARRIER")
            case "vote" if self.has("sync") and not self.has("uni"):
                result = self.put(first, self.kind, "ballot(T) == T->mask" if self.has("all") else "ballot(T)")
                return self.wait("IN_WARP", self.bits(self.operands[2]), self.bits(self.operands[1])) + result
            case "shfl" if self.has("sync"):
                return self.shuffle()
            case "ld" | "st":
                return self.load_or_store()
            case "atom" | "red":
                return self.atomic()
            case "mov" if "{" in first + self.operands[1]:
                return self.pack_or_unpack()
            case "cvt":
                return self.put(first, self.kinds[0], self.converted())
            case "setp" if "|" not in first and len(self.operands) == 3:
                return self.put(first, "pred", self.comparison())
            case "mul" | "mad" if not self.is_float:
                return self.integer_product()
        value = self.arithmetic()
        return None if value is None else self.put(first, self.kind, value)

    def bits(self, operand):
        if operand[0] == "!":
            return "!" + self.bits(operand[1:])
        if operand[:2].lower() in ("0f", "0d"):  # a float, by its bits
            return f"0x{operand[2:]}ULL"
        return operand.rstrip("U") + "ULL" if re.match(r"-?\d", operand) else self.scope.names[operand]

    def get(self, operand, kind):
        bits = self.bits(operand)
        if kind == "pred":
            return f"(!!{bits})"
        return f"as_{kind}({bits})" if kind[0] == "f" else f"(({kind})({bits}))"

    def put(self, operand, kind, value):
        if operand == "_":
            return ""
        cast = "!!" if kind == "pred" else f"of_{kind}" if kind[0] == "f" else f"({kind})"
        return f"{self.scope.names[operand]} = {cast}({value})"

    def sources(self):
        """Always four, of which those that the instruction lacks are 0."""
        return [self.get(operand, self.kind) for operand in [*self.operands[1:], "0", "0", "0", "0"][:4]]

    def pointer(self, operand, kind, count=1):
        base, _, offset = operand[1:-1].replace(" ", "").partition("+")
        address = f"{self.bits(base)} + {offset or 0}"
        if self.has("shared"):
            return f"(({kind} *)in_shared({address}))"
        if self.has("param", "local", "const"):
            return f"(({kind} *)({address}))"
        is_global = self.has("global") and not self.scope.has_globals and base[0] == "%"
        size, writes = count * int(kind[1:]) // 8, self.name != "ld"
        return f"(({kind} *)at(T, {address}, {size}, {int(is_global)}, {int(writes)}))"

    def wait(self, state, mask="0", posted="0"):
        """Return to the scheduler, which will resume the thread just after this."""
        self.scope.waits += 1
        label = f"wait{self.scope.waits}"
        return f"T->state = {state}; T->mask = {mask}; T->posted = {posted}; T->resume = &&{label}; return; {label}:;"

    def call(self):
        function = next(operand for operand in self.operands if operand[0] != "(")
        names = re.findall(r"[\w$]+", " ".join(operand for operand in self.operands if operand[0] == "("))
        return f"f_{function}(T{''.join(f', (char *){self.scope.names[name]}' for name in names)})"

    def shuffle(self):
        target, _, is_inside = self.operands[0].partition("|")
        value, lane, bounds, mask = self.sources()
        source = {
            "up": f"own - ({lane} & 31)",
            "down": f"own + ({lane} & 31)",
            "bfly": f"own ^ {lane} & 31",
            "idx": f"own & segment | {lane} & 31 & ~segment",
        }[self.modifiers[1]]
        return self.wait("IN_WARP", mask, value) + (
            f"s32 own = T->number & 31, segment = {bounds} >> 8 & 31, last = own & segment | {bounds} & 31 & ~segment,"
            f"lane = {source}, inside = lane {'>=' if self.has('up') else '<='} last;"
            f"{self.put(target, self.kind, 'exchanged[T->number & ~31 | (inside ? lane : own)]')};"
            f"{self.put(is_inside or '_', 'pred', 'inside')}"
        )

    def load_or_store(self):
        loads, kind = self.name == "ld", self.kind.replace("f", "u")
        vector, address = self.operands if loads else reversed(self.operands)
        moves = [
            self.put(register, kind, f"p_[{place}]") if loads else f"p_[{place}] = {self.bits(register)}"
            for place, register in enumerate(_split(vector.strip("{}")))
        ]
        return f"{kind} *p_ = {self.pointer(address, kind, len(moves))}; " + "; ".join(moves)

    def atomic(self):
        target, address, *values = self.operands if self.name == "atom" else ["_", *self.operands]
        kind, b, c = self.kind, self.get(values[0], self.kind), self.get(values[-1], self.kind)
        results = {name: f"old {operator} {b}" for name, operator in _OPERATORS.items()} | {
            "exch": b,
            "cas": f"old == {b} ? {c} : old",
            "min": f"old < {b} ? old : {b}",
            "max": f"old > {b} ? old : {b}",
        }
        new = next(results[modifier] for modifier in self.modifiers if modifier in results)
        return f"{kind} *p_ = {self.pointer(address, kind)}, old = *p_; *p_ = {new}; {self.put(target, kind, 'old')}"

    def pack_or_unpack(self):
        target, source = self.operands
        packs = source[0] == "{"
        pieces = _split((source if packs else target).strip("{}"))
        step = self.width // len(pieces)
        if packs:
            shifted = (f"(u64){self.get(piece, f'u{step}')} << {step * place}" for place, piece in enumerate(pieces))
            return self.put(target, self.kind, " | ".join(shifted))
        moves = (self.put(piece, f"u{step}", f"whole >> {step * place}") for place, piece in enumerate(pieces))
        return f"u64 whole = {self.bits(source)}; " + "; ".join(moves)

    def converted(self):
        a, target = self.sources()[0], self.kinds[0]
        value = next((f"__builtin_{function}({a})" for name, function in _ROUNDINGS.items() if self.has(name)), a)
        if not self.is_float or target[0] == "f":
            return value
        span = 1 << int(target[1:])  # A float that becomes an integer saturates.
        least, most = (-span // 2, span // 2 - 1) if target[0] == "s" else (0, span - 1)
        return f"{a} != {a} ? 0 : {a} <= {least}. ? {least}ULL : {a} >= {most}. ? {most}ULL : ({target}){value}"

    def comparison(self):
        (a, b, *_), test = self.sources(), self.modifiers[0]
        unordered = f"({a} != {a} || {b} != {b})"
        if test in ("nan", "num"):
            return unordered if test == "nan" else f"!{unordered}"
        value = f"{a} {_COMPARISONS[test[:2]]} {b}"
        if not self.is_float:
            return value
        return f"{unordered} || {value}" if test[2:] == "u" else f"!{unordered} && {value}"

    def integer_product(self):
        (a, b, *_), wide = self.sources(), f"{self.kind[0]}{2 * self.width}"
        kind, value = wide if self.has("wide") else self.kind, f"({wide}){a} * {b}"
        if self.has("hi"):
            value += f" >> {self.width}"
        if self.name == "mad":
            value = f"({value}) + {self.get(self.operands[3], kind)}"
        return self.put(self.operands[0], kind, value)

    def arithmetic(self):
        """The value of an instruction whose result is of the same kind as its sources."""
        name, kind, width, (a, b, c, d) = self.name, self.kind, self.width, self.sources()
        suffix = "f" if kind == "f32" else ""
        match name:
            case "mov":
                return a
            case "cvta":
                return f"{a} {'-' if self.has('to') else '+'} (u64)shared" if self.has("shared") else a
            case "div" | "rem" if not self.is_float:  # Neither traps on a GPU, as both would on the host.
                value, by_minus_one = (f"{a} / {b}", f"-{a}") if name == "div" else (f"{a} % {b}", "0")
                if kind[0] == "s":
                    value = f"{b} == -1 ? {by_minus_one} : {value}"
                return f"{b} == 0 ? -1 : {value}"
            case _ if name in _OPERATORS:
                return f"{a} {_OPERATORS[name]} {b}"
            case "fma" | "mad":
                return f"__builtin_fma{suffix}({a}, {b}, {c})"
            case "rcp":
                return f"1 / {a}"
            case "sqrt":
                return f"__builtin_sqrt{suffix}({a})"
            case "neg":
                return f"-{a}"
            case "not":
                return f"!{a}" if kind == "pred" else f"~{a}"
            case "abs":
                return f"__builtin_fabs{suffix}({a})" if self.is_float else f"{a} < 0 ? -{a} : {a}"
            case "min" | "max" if self.is_float:
                return f"__builtin_f{name}{suffix}({a}, {b})"
            case "min" | "max":
                return f"{a} {'<' if name == 'min' else '>'} {b} ? {a} : {b}"
            case "shl" | "shr":  # The amount is clamped to the width.
                amount = self.get(self.operands[2], "u32")
                operator, beyond = ("<<", "0") if name == "shl" else (">>", f"-({a} < 0)")
                return f"{amount} >= {width} ? {beyond} : {a} {operator} {amount}"
            case "shf":
                amount = f"({c} > 32 ? 32 : {c})" if self.has("clamp") else f"({c} & 31)"
                return f"((u64){b} << 32 | {a}) " + (f"<< {amount} >> 32" if self.has("l") else f">> {amount}")
            case "bfe":
                unused = f"({width} - (u8){c})"
                return f"(u8){c} ? ({kind})((u{width})({a} >> (u8){b}) << {unused}) >> {unused} : 0"
            case "bfi":
                field = f"(((u128)1 << (u8){d}) - 1 << (u8){c})"
                return f"{b} & ~{field} | (u128){a} << (u8){c} & {field}"
            case "prmt" if len(self.modifiers) == 1:
                return f"permute((u64){b} << 32 | {a}, {c})"
            case "popc":
                return f"__builtin_popcountll({a})"
            case "clz":
                return f"{a} ? __builtin_clzll({a}) - {64 - width} : {width}"
            case "selp":
                return f"{self.bits(self.operands[3])} ? {a} : {b}"
        return None
