"""A user's policy: array code that is called before each slot, for a whole batch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from lexbatch.limits import LIMITS
from lexbatch.parts.part import Keys
from lexbatch.parts.policies.interface import Policy, Ranking, Ruling, Situation
from lexbatch.settings.own import is_function
from lexbatch.solvers.schedulers.calling import Code, whole_numbers

_COUNTS: tuple[str, ...] = "requests", "allocations", "held"
_OFFERED = "point", "xp", *_COUNTS, "slot", "state"
_MOST = LIMITS["outputs of head start"]
_RANGES = {"head_start": (-_MOST // 4, _MOST // 4), "admitted": (0, 2**32 - 1)}


@dataclass(frozen=True, eq=False)
class OwnPolicy(Policy):
    policy: str
    has_state: bool = False  # from `observe`
    code: Code | None = None
    point: Any = None
    listener: Callable[[Any], None] | None = None  # The trial before a run compares the answers.

    key = "policy"
    may_turn_away = True  # Only a run shows whether it does.

    @staticmethod
    def applies(keys: Keys) -> bool:
        return is_function(keys.get("policy"))

    def with_code(self, functions: Mapping[str, Callable[..., Any]], point: Any) -> Self:
        return replace(self, code=Code(f"Policy {self.policy}", functions[self.policy], _OFFERED), point=point)

    def observe(self) -> dict[str, Any]:
        assert self.code
        return {"has_state": "state" in self.code.asks or "allocations" in self.code.asks}

    @property
    def warmup(self) -> float:
        """How long its memory is cannot be known. A run notes if this was too short."""
        return 100 if self.has_state else 0

    def start(self, xp: Any, instances: int, sessions: int) -> Ranking:
        code, given = self.code, {"point": self.point, "xp": xp, "state": {}}
        assert code

        def rule(situation: Situation) -> Ruling:
            given["slot"] = slot = situation.streams.slot
            counts = {name: getattr(situation, name) for name in _COUNTS if name in code.asks}
            answer = code(given, counts)
            named = dict(answer) if isinstance(answer, Mapping) else {"head_start": answer}
            for name, value in named.items():
                if name not in _RANGES:
                    raise code.error(f"returned the key {name!r}", "A mapping may have head_start and admitted.")
                try:
                    named[name] = whole_numbers(xp, value, (instances, sessions), *_RANGES[name])
                except ValueError as error:
                    fix = "Return whole numbers from {:,} to {:,}, shaped instances by sessions".format(*_RANGES[name])
                    what = f"returned {error} for {name} in slot {slot}"
                    raise code.error(what, f"{fix}, here {instances, sessions}.") from None
            if self.listener:
                self.listener(named)
            admitted = named.get("admitted")
            return Ruling(named.get("head_start"), None if admitted is None else admitted.astype(xp.int64))

        return rule
