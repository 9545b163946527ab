"""A point of a sweep: one value for each `sweep` key."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lexbatch.settings.keys import FILE_KEYS, SWEEP_KEYS
from lexbatch.workload.model import Model

# What users' files held, by the digest of their content: a Trace, or a converter as a SciPy array.
Inputs = Mapping[str, Any]


@dataclass(frozen=True)
class Point:
    id: str
    values: dict[str, Any]  # only the keys that its models read
    instances: int  # how many are wanted; with a precision, the cap
    digests: dict[str, str] = field(default_factory=dict)  # of the files that FILE_KEYS name

    def model(self, inputs: Inputs) -> Model:
        settings = {key: value for key, value in self.values.items() if key not in (*FILE_KEYS, "first_wavelength")}
        wavelengths = settings["wavelengths"]
        if "table" in self.digests:
            settings["converter"] = inputs[self.digests["table"]]
        if "trace" in self.digests:
            trace = inputs[self.digests["trace"]]
            settings["sessions"] = len(trace.labels)
            settings["load"] = len(trace.session) / len(trace) / wavelengths
        return Model(**settings)


def point_id(values: dict[str, Any], digests: dict[str, str]) -> str:
    """A name that depends on the point alone, such as `w64_circular_k3_uniform_s12_load1_skew0`.

    Files count by their content. Stored runs are continued by these names, so the form must never change.
    """
    shown = values | digests
    return "_".join(
        (name if key.prefix is None else key.prefix) + str(shown[name]).removesuffix(".0")
        for name, key in SWEEP_KEYS.items()
        if name in shown
    )
