"""Sums over the instances of one point. They add up, so a summary never has to read the rows.

Every estimate is a ratio of two sums over instances, of some x over some r: blocked over requested channels, or for a
mean, its values over the count of those that are not null. Sums go by name, and a name that older files lack simply
has no instances there.

The sums of a tail have one more axis, for the values from 1 up. It ends at the first value that was never reached,
whose sums are also those of every greater value.
"""

import base64
import json
import math
import zlib
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

BASELINE = "matching"  # of every run before format 3
STAGES = ("draw", "solve", "check", "measure", "encode")
SUMS = ("r", "x", "rr", "xx", "xr", "absolute_x")
# A trace's slots are not independent, so for the method of batch means it is also summed in up to this many blocks.
BATCH_MEANS_BLOCKS = 20
_FIRST_HISTOGRAM = "converters"  # Files before format 4 have just this one, and do not name it.


def block_length_for(stop: int) -> int:
    """The least power of two for which that many instances in each block cover all instances below `stop`."""
    return 1 << ((stop - 1) // BATCH_MEANS_BLOCKS).bit_length()


@dataclass(frozen=True)
class PointSums:
    """The sums and timings of some instances of one point. In every array, the solvers are sorted by name."""

    instances: int
    sums: dict[str, np.ndarray]  # Each is SUMS by solvers, and sums by class have the classes as a third axis.
    batch_means_sums: dict[str, np.ndarray] = field(default_factory=dict)  # blocks by (r, x) by solvers (by classes)
    block_length: int = 1
    # By a metric's name and one of its values, how many instances had that value under each solver.
    histograms: dict[tuple[str, int], np.ndarray] = field(default_factory=dict)
    solver_seconds: np.ndarray = field(default_factory=lambda: np.zeros(1))
    stage_seconds: Counter[str] = field(default_factory=Counter)
    backends: frozenset[str] = frozenset()
    spell: float = 1.0  # the share of an instance's slots that one spell of congestion lasts

    @property
    def is_rare(self) -> bool:
        """Whether only slots that block were drawn."""
        return "likelihood" in self.sums

    def histogram(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The metric's values that were seen, ascending, and their numbers of instances, shaped values by solvers."""
        values = sorted(value for metric, value in self.histograms if metric == name)
        return np.array(values), np.array([self.histograms[name, value] for value in values])

    def __add__(self, other: "PointSums") -> "PointSums":
        length = max(self.block_length, other.block_length)
        return PointSums(
            self.instances + other.instances,
            _added(self.sums, other.sums),
            _added(self._in_blocks_of(length), other._in_blocks_of(length)),
            length,
            _added(self.histograms, other.histograms),
            self.solver_seconds + other.solver_seconds,
            self.stage_seconds + other.stage_seconds,
            self.backends | other.backends,
            self.spell,
        )

    def _in_blocks_of(self, length: int) -> dict[str, np.ndarray]:
        if length == self.block_length:
            return self.batch_means_sums
        merged = {name: np.zeros_like(sums) for name, sums in self.batch_means_sums.items()}
        for name, sums in self.batch_means_sums.items():
            np.add.at(merged[name], np.arange(BATCH_MEANS_BLOCKS) * self.block_length // length, sums)
        return merged

    @cached_property
    def packed(self) -> bytes:
        """In a tenth of the memory, by zlib: a line of JSON with the arrays' shapes, one with the other fields, and the
        arrays as little-endian doubles. Timings must not be added to afterwards."""
        others = {"seconds": self.solver_seconds}
        for name in dict.fromkeys(name for name, _ in self.histograms):
            others[f"{name} counts"], others[f"{name} times"] = self.histogram(name)
        groups = self.sums, self.batch_means_sums, others
        shapes = tuple(tuple((name, array.shape) for name, array in group.items()) for group in groups)
        fields = self.instances, self.block_length, self.stage_seconds, sorted(self.backends), self.spell
        values = np.concatenate([array.ravel() for group in groups for array in group.values()], dtype="<f8")
        return zlib.compress(b"\n".join([_line_of(shapes), json.dumps(fields).encode(), values.tobytes()]), 1)

    @classmethod
    def unpacked(cls, packed: bytes) -> "PointSums":
        shapes, fields, content = zlib.decompress(packed).split(b"\n", 2)
        instances, block_length, stage_seconds, backends, spell = json.loads(fields)
        values = np.frombuffer(content, "<f8")
        sums, blocks, others = (
            {name: values[part].reshape(shape) for name, part, shape in group} for group in _parts(shapes)
        )
        histograms = {
            (name.removesuffix("counts").strip() or _FIRST_HISTOGRAM, int(value)): times.astype(np.int64)
            for name in others
            if name.endswith("counts")
            for value, times in zip(others[name], others[name.removesuffix("counts") + "times"], strict=True)
        }
        timings = others["seconds"], Counter(stage_seconds), frozenset(backends)
        point_sums = cls(instances, sums, blocks, block_length, histograms, *timings, spell)
        vars(point_sums)["packed"] = packed
        return point_sums

    def to_json(self) -> dict[str, Any]:
        """The timings also stand by themselves, for other programs."""
        return {
            "instances": self.instances,
            "solver_seconds": self.solver_seconds.tolist(),
            "stage_seconds": self.stage_seconds,
            "backends": sorted(self.backends),
            "packed": base64.b64encode(self.packed).decode(),
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "PointSums":
        if "packed" in fields:
            return cls.unpacked(base64.b64decode(fields["packed"]))
        return cls(  # as format 2 has them
            fields["instances"],
            {name: np.array(sums, float) for name, sums in fields["sums"].items()},
            {name: np.array(sums, float) for name, sums in fields["stretches"].items()},
            fields["stretch_length"],
            {(_FIRST_HISTOGRAM, int(count)): np.array(times) for count, times in fields["conversions"].items()},
            np.array(fields["solver_seconds"]),
            Counter(fields["stage_seconds"]),
            frozenset(fields["backends"]),
        )


def _added(first: dict[Any, np.ndarray], second: dict[Any, np.ndarray]) -> dict[Any, np.ndarray]:
    return first | {name: _sum(first[name], sums) if name in first else sums for name, sums in second.items()}


def _sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if first.shape == second.shape:
        return first + second
    values = np.arange(max(first.shape[-1], second.shape[-1]))  # Of two tails, the shorter repeats its last value.
    return first.take(values, axis=-1, mode="clip") + second.take(values, axis=-1, mode="clip")


@lru_cache(maxsize=256)
def _line_of(shapes: tuple[Any, ...]) -> bytes:
    return json.dumps(shapes, separators=(",", ":")).encode()


@lru_cache(maxsize=256)
def _parts(shapes: bytes) -> list[list[tuple[str, slice, list[int]]]]:
    """Where each array of each group lies among the packed values."""
    stop = 0
    return [
        [(name, slice(stop, stop := stop + math.prod(shape)), shape) for name, shape in group]
        for group in json.loads(shapes)
    ]
