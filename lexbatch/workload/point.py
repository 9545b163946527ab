"""A point of a sweep: one value for each `sweep` key that its parts read."""

import hashlib
from collections import namedtuple
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from lexbatch.metrics.own import OwnMetric
from lexbatch.parts.traffic.recording import Recording
from lexbatch.settings.classes import SessionClass, classes_of
from lexbatch.settings.keys import FILE_KEYS, NEUTRAL, SWEEP_KEYS
from lexbatch.settings.own import params_in_name, params_of
from lexbatch.workload.model import Model, model_of

# What users' files held, by the digest of their content: a Trace, a converter as a SciPy array, weights or Contracts.
Inputs = Mapping[str, Any]

# Without classes, each session of a trace is a class by itself, and so is each of a switch with at most this many.
MOST_OWN_CLASSES = 64


@dataclass(frozen=True)
class Point:
    id: str
    values: dict[str, Any]  # only the keys that its parts read, and those of sequences only where they are used
    instances: int  # how many are wanted; with a precision, the cap
    digests: dict[str, str] = field(default_factory=dict)  # of the files that FILE_KEYS name
    observed: dict[str, Any] = field(default_factory=dict)  # of a user's parts; see `Part.observe`

    @property
    def classes(self) -> tuple[SessionClass, ...]:
        return classes_of(self.values["classes"]) if "classes" in self.values else ()

    @property
    def params(self) -> dict[str, Any]:
        return params_of(self.values.get("params"))

    def class_sizes(self, sessions: int) -> list[int]:
        """The number of sessions in each class that is summed. Sessions are numbered class by class."""
        if self.classes:
            return [group.sessions for group in self.classes]
        return [1] * sessions if "trace" in self.values or sessions <= MOST_OWN_CLASSES else []

    def model(self, inputs: Inputs | None = None) -> Model:
        """Without `inputs`, the parts lack whatever they would learn from files."""
        keys = {key: value for key, value in self.values.items() if key not in FILE_KEYS}
        if inputs is not None:
            keys |= {key: inputs[digest] for key, digest in self.digests.items()}
        return model_of(**keys, **self.observed)

    def with_code(
        self, model: Model, functions: Mapping[str, Callable[..., Any]], metrics: Mapping[str, str] | None = None
    ) -> Model:
        """The point's model, ready to run a user's functions. `metrics` has the kind of each of those."""
        keys = dict.fromkeys(("budget", "burst")) | NEUTRAL | self.values | self.params
        keys |= {"sessions": model.sessions, "classes": self.classes or None}
        keys.pop("params", None)
        point = _point_type(tuple(sorted(keys)))(**keys)
        return replace(
            model,
            traffic=model.traffic.with_code(functions, point),
            policies=tuple(policy.with_code(functions, point) for policy in model.policies),
            metrics=tuple(OwnMetric.of(*each).with_code(functions, point) for each in (metrics or {}).items()),
            point=point,
        )

    def observe(self, inputs: Inputs, functions: Mapping[str, Callable[..., Any]]) -> dict[str, Any]:
        parts = self.with_code(self.model(inputs), functions).parts
        return {name: value for part in parts for name, value in part.observe().items()}

    def recording(self, inputs: Inputs) -> Recording | None:
        """The point's trace, if it has one, cut into the point's instances."""
        if "trace" not in self.digests:
            return None
        trace = inputs[self.digests["trace"]].scaled(self.values.get("scale", 1)).on_ports(self.values.get("ports", 1))
        model = self.model(inputs)
        return trace.sequences(model.warmup, model.slots) if model.is_sequence else trace


@cache
def _point_type(names: tuple[str, ...]) -> Any:
    """A named tuple, since Numba can take one."""
    return namedtuple("point", names)


def point_id(values: dict[str, Any], digests: dict[str, str]) -> str:
    """A name that depends on the point alone, such as `w64_circular_k3_uniform_s12_load1_skew0`.

    Files and classes count by a digest. Stored runs are continued by these names, so the form must never change.
    """
    shown = values | digests
    if "classes" in shown:
        shown["classes"] = hashlib.sha256(shown["classes"].encode()).hexdigest()[:12]
    if "params" in shown:
        shown["params"] = params_in_name(shown["params"])
    return "_".join(
        (name if key.prefix is None else key.prefix) + str(shown[name]).removesuffix(".0")
        for name, key in SWEEP_KEYS.items()
        if shown.get(name, key.neutral) != key.neutral
    )
