"""A point of a sweep: one value for each `sweep` key that its parts read."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lexbatch.parts.traffic.recording import Recording
from lexbatch.settings.classes import SessionClass, classes_of
from lexbatch.settings.keys import FILE_KEYS, SWEEP_KEYS
from lexbatch.workload.model import Model, model_of

# What users' files held, by the digest of their content: a Trace, a converter as a SciPy array, or weights.
Inputs = Mapping[str, Any]

# Without classes, each session of a trace is a class by itself, and so is each of a switch with at most this many.
MOST_OWN_CLASSES = 64


@dataclass(frozen=True)
class Point:
    id: str
    values: dict[str, Any]  # only the keys that its parts read, and those of sequences only where they are used
    instances: int  # how many are wanted; with a precision, the cap
    digests: dict[str, str] = field(default_factory=dict)  # of the files that FILE_KEYS name

    @property
    def classes(self) -> tuple[SessionClass, ...]:
        return classes_of(self.values["classes"]) if "classes" in self.values else ()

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
        return model_of(**keys)

    def recording(self, inputs: Inputs) -> Recording | None:
        """The point's trace, if it has one, cut into the point's instances."""
        if "trace" not in self.digests:
            return None
        trace = inputs[self.digests["trace"]].scaled(self.values.get("scale", 1)).on_ports(self.values.get("ports", 1))
        model = self.model(inputs)
        return trace.sequences(model.warmup, model.slots) if model.is_sequence else trace


def point_id(values: dict[str, Any], digests: dict[str, str]) -> str:
    """A name that depends on the point alone, such as `w64_circular_k3_uniform_s12_load1_skew0`.

    Files and classes count by a digest. Stored runs are continued by these names, so the form must never change.
    """
    shown = values | digests
    if "classes" in shown:
        shown["classes"] = hashlib.sha256(shown["classes"].encode()).hexdigest()[:12]
    return "_".join(
        (name if key.prefix is None else key.prefix) + str(shown[name]).removesuffix(".0")
        for name, key in SWEEP_KEYS.items()
        if shown.get(name, key.neutral) != key.neutral
    )
