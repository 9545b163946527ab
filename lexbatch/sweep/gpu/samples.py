"""Small models of every kind, on which a GPU is compared with the host."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from lexbatch.graph import adjacency
from lexbatch.parts.part import part_at
from lexbatch.parts.traffic.recording import Trace
from lexbatch.settings.classes import FIELDS
from lexbatch.settings.keys import CONVERSIONS, TRAFFICS
from lexbatch.sweep.config.sampling import why_not_rare
from lexbatch.sweep.shard import Segment
from lexbatch.workload.model import Model, model_of
from lexbatch.workload.point import Point

_CLASSES = {"a": (2, 0.2, 1), "b": (2, 0.4, 1.5), "c": (1, 0.4, 4)}  # the sessions, load and weight of each


def _sample_keys(wavelengths: int, instances: int) -> Iterator[tuple[dict[str, Any], Trace | None]]:
    table = adjacency(np.arange(wavelengths + 1), np.arange(wavelengths)[::-1], wavelengths)
    offsets = np.cumsum([0, *(wavelengths - np.arange(instances) % 3)])
    channel, slot = np.arange(offsets[-1], dtype=np.int32), np.arange(instances)
    trace = Trace(offsets, channel * 7 % wavelengths, channel % 5, tuple("abcde"), slot, slot * 0, ())
    shared = {"wavelengths": wavelengths, "k": 4, "sessions": 5, "fibers": 8, "band": 0.5, "duty": 0.5, "pool": 2}
    for traffic, place in TRAFFICS.items():
        for number, conversion in enumerate(CONVERSIONS):
            keys = shared | {"conversion": conversion, "traffic": traffic, "skew": number % 2, "table": table}
            yield keys, trace if part_at(place).is_recorded else None


def sample_models(wavelengths: int, instances: int) -> Iterator[tuple[Model, Trace | None]]:
    """Every traffic model under every conversion rule."""
    return ((model_of(**keys), trace) for keys, trace in _sample_keys(wavelengths, instances))


def sample_segment(name: str, model: Model, instances: int, trace: Trace | None = None) -> Segment:
    return Segment(Point(name, {}, instances), model, 0, instances, trace)


def sample_segments(wavelengths: int, instances: int) -> Iterator[Segment]:
    """Those models, and some of them again with weighted classes and with rare sampling."""
    classes = json.dumps({name: dict(zip(FIELDS, fields, strict=False)) for name, fields in _CLASSES.items()})
    for keys, trace in _sample_keys(wavelengths, instances):
        name, model = f"{keys['traffic']} {keys['conversion']}", model_of(**keys)
        yield sample_segment(name, model, instances, trace)
        if model.traffic.binomial:
            yield sample_segment(f"{name} weighted", model_of(**keys, classes=classes), instances)
        if not why_not_rare(model_of(**keys, load=0.4)):
            yield sample_segment(f"{name} rare", model_of(**keys, load=0.4, sampling="rare"), instances)


def sample_nodes(wavelengths: int, instances: int) -> Iterator[Segment]:
    """Several ports with a budget that binds. They have kernels of their own."""
    keys = {"k": 3, "sessions": 5, "fibers": 8, "ports": 2, "budget": wavelengths // 4}
    for name, state in {"node": {}, "node holding": {"holding": 1.5, "warmup": 1, "slots": 3}}.items():
        yield sample_segment(name, model_of(wavelengths // 2, "circular", "bernoulli", **keys, **state), instances)


def sample_sequences(wavelengths: int, instances: int) -> Iterator[Segment]:
    """Each kind of state, for a few slots."""
    keys = {"k": 3, "sessions": 5, "fibers": 8, "duty": 0.5, "burst": 3.0, "warmup": 1, "slots": 3}
    for state in ({"memory": 2}, {"holding": 1.5}, {"delays": 3}, {"memory": 2, "holding": 1.5}):
        model = model_of(wavelengths, "circular", "bursty", **keys, **state)
        yield sample_segment(f"bursty {' '.join(state)}", model, instances)


def sample_policies(wavelengths: int, instances: int) -> Iterator[Segment]:
    """Every kind of contract, and equal loss. Priorities, guarantees and ISPs have kernels of their own."""
    ranked = {"a": {"priority": 1, "ceiling": wavelengths // 4}, "b": {"guarantee": wavelengths // 4}}
    state = {"warmup": 1, "slots": 3}
    samples: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
        "contracts": ("circular", ranked, {}),
        "contracts full": ("full", ranked, {}),
        "contracts node": ("circular", ranked, {"ports": 2, "budget": wavelengths // 4}),
        "isps holding": ("circular", ranked | {"a": {"isps": 2}}, state | {"holding": 1.5}),
        "isps loss": ("full", {"a": {"isps": 2}, "b": {}}, state | {"fairness": "loss", "memory": 2}),
    }
    for name, (conversion, terms, keys) in samples.items():
        classes = {
            "a": {"sessions": 6, "load": 0.7, "weight": 1} | terms["a"],
            "b": {"sessions": 2, "load": 0.5, "weight": 2} | terms["b"],
        }
        keys = keys | {"k": 3, "sessions": 8, "fibers": 8, "load": 1.2, "classes": json.dumps(classes)}
        yield sample_segment(name, model_of(wavelengths, conversion, "bernoulli", **keys), instances)
