"""Small models of every kind, on which a GPU is compared with the host."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from lexbatch.graph import adjacency
from lexbatch.settings.keys import CONVERSIONS, TRAFFICS
from lexbatch.sweep.shard import Segment
from lexbatch.weights import Weights
from lexbatch.workload.model import Model
from lexbatch.workload.point import Point
from lexbatch.workload.rare import why_not_rare
from lexbatch.workload.recording import Trace


def sample_models(wavelengths: int, instances: int) -> Iterator[tuple[Model, Trace | None]]:
    """Every traffic model under every conversion rule."""
    outputs = np.arange(wavelengths)
    converter = adjacency(np.arange(wavelengths + 1), outputs[::-1], wavelengths)
    offsets = np.cumsum([0, *(wavelengths - np.arange(instances) % 3)])
    channel, slot = np.arange(offsets[-1], dtype=np.int32), np.arange(instances)
    trace = Trace(offsets, channel * 7 % wavelengths, channel % 5, tuple("abcde"), slot, slot * 0, ())
    for traffic in TRAFFICS:
        for place, conversion in enumerate(CONVERSIONS):
            settings = {"k": 4, "sessions": 5, "skew": place % 2, "fibers": 8, "band": 0.5, "pool": 2}
            model = Model(
                wavelengths,
                conversion,
                traffic,
                duty=0.5 if traffic == "bursty" else 1.0,
                converter=converter if conversion == "table" else None,
                **settings,  # type: ignore[arg-type]
            )
            yield model, trace if traffic == "trace" else None


def sample_segment(name: str, model: Model, instances: int, trace: Trace | None = None) -> Segment:
    return Segment(Point(name, {}, instances), model, 0, instances, trace)


def sample_segments(wavelengths: int, instances: int) -> Iterator[Segment]:
    """Those models, and the `bernoulli` ones again with weighted classes and, where it applies, with rare sampling."""
    for model, trace in sample_models(wavelengths, instances):
        name = f"{model.traffic} {model.conversion}"
        yield sample_segment(name, model, instances, trace)
        if model.traffic != "bernoulli":
            continue
        weights = Weights(map(Fraction, ("1", "1", "3/2", "3/2", "4")))
        yield sample_segment(
            f"{name} weighted", replace(model, shares=(0.1, 0.1, 0.2, 0.2, 0.4), weights=weights), instances
        )
        if not why_not_rare(rare := replace(model, load=0.4, sampling="rare")):
            yield sample_segment(f"{name} rare", rare, instances)


def sample_sequences(wavelengths: int, instances: int) -> Iterator[Segment]:
    """Each kind of state, for a few slots."""
    plain = Model(wavelengths, "circular", "bursty", k=3, sessions=5, fibers=8, duty=0.5, burst=3.0, warmup=1, slots=3)
    for name, model in {
        "memory": replace(plain, memory=2),
        "holding": replace(plain, holding=1.5),
        "delays": replace(plain, delays=3),
    }.items():
        yield sample_segment(f"bursty circular {name}", model, instances)
