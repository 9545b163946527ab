"""Draw a batch of instances, slot by slot: traffic, then conversion, then across to the host."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from lexbatch.backend import NUMPY, Array, Backend
from lexbatch.graph import Batch, Rows
from lexbatch.workload.conversion import RANDOM, rows_by_wavelength
from lexbatch.workload.model import Model
from lexbatch.workload.rare import blocking_slots
from lexbatch.workload.recording import Recording, Trace
from lexbatch.workload.streams import Stream, Streams, chance
from lexbatch.workload.traffic import MEMORYLESS, activity, bursty, recorded

# NumPy copies a broadcast operand through a buffer unless the rows are at least as long as that.
_BUFFER_ELEMENTS = 1024
# Array code draws a smaller batch about as fast, so a small run need not wait for the compiler.
_COMPILED_FROM_ELEMENTS = 1 << 14


class Slot(NamedTuple):
    """What happens in one slot of each instance of a batch. It is the same for every solver."""

    number: int  # The warm-up has the negative ones.
    arrivals: Batch
    ends: Array = None  # with holding, instances by outputs: whether a lightpath there ends as the slot begins


def draw(
    model: Model, seed: int, start: int, stop: int, backend: Backend = NUMPY, trace: Recording | None = None
) -> Batch:
    """The first slot of instances `start` to `stop` - 1, on the host. `trace` is the window that holds just those."""
    return to_host(draw_on(backend, model, seed, start, stop, trace), backend)


def draw_on(backend: Backend, model: Model, seed: int, start: int, stop: int, trace: Recording | None = None) -> Batch:
    """The same batch in the backend's own arrays, which are contiguous and of the same types."""
    return next(draw_slots(backend, model, seed, start, stop, trace)).arrivals


def draw_slots(
    backend: Backend, model: Model, seed: int, start: int, stop: int, trace: Recording | None = None
) -> Iterator[Slot]:
    """Every slot of those instances, in turn."""
    compiled, active = backend.xp is np and _repays_compiling(model, stop - start), None
    for number in range(-model.warmup, model.slots):
        streams = Streams(backend, seed, start, stop, compiled, number)
        with np.errstate(over="ignore"):  # for loops that run uncompiled; it also undoes setbufsize
            np.setbufsize(_BUFFER_ELEMENTS)
            if model.traffic == "bursty":
                active = activity(model, streams, active)
            arrivals = _arrivals(model, streams, trace.at(number) if trace else None, active)
            ends = (
                chance(streams.draws(Stream.END, model.wavelengths), 1 / model.holding) if model.holding > 1 else None
            )
        yield Slot(number, arrivals, ends)


def _repays_compiling(model: Model, instances: int) -> bool:
    return instances * model.size * model.steps >= _COMPILED_FROM_ELEMENTS


def _arrivals(model: Model, streams: Streams, trace: Trace | None, active: Array | None) -> Batch:
    likelihood = None
    if trace is not None:
        channels = recorded(trace, streams)
    elif model.sampling == "rare":
        channels, likelihood = blocking_slots(model, streams)
    elif active is not None:
        channels = bursty(model, streams, active)
    else:
        channels = MEMORYLESS[model.traffic](model, streams)
    if model.conversion in RANDOM:
        offsets, session, rows = RANDOM[model.conversion](model, streams, channels)
        wavelength = None
    else:
        offsets, session, wavelength = channels.offsets, channels.session, channels.wavelength()
        rows = rows_by_wavelength(model, streams, offsets, wavelength)
    return Batch(
        offsets.astype(np.uint32),
        rows,
        session,
        model.wavelengths,
        model.sessions,
        model.is_complete,
        weights=model.weights,
        wavelength=wavelength,
        likelihood=likelihood,
        seed=streams.seed,
        first_instance=streams.start,
    )


def to_host(batch: Batch, backend: Backend) -> Batch:
    if backend.xp is np:
        return batch
    fields = {name: getattr(batch, name) for name in ("offsets", "session", "wavelength", "likelihood")}
    present = {name: array for name, array in fields.items() if array is not None}
    arrays: dict[str, Any] = backend.all_to_host(present | batch.rows._asdict())
    rows = Rows(*map(arrays.pop, Rows._fields))
    return replace(batch, rows=rows, **arrays)


LoopKind = tuple[str, str, bool, str]


def loop_kind(model: Model) -> LoopKind:
    """Models of one kind call the same compiled loops."""
    conversion = model.conversion if model.conversion in (*RANDOM, "pool") else "none"
    return (
        conversion,
        "bernoulli" if model.reads("fibers") else "uniform",
        bool(model.skew or model.shares),
        model.sampling,
    )


def load_loops(model: Model, instances: int) -> None:
    """Compile, or load from the cache, the loops that so many instances will need, to keep that out of timings."""
    if _repays_compiling(model, instances):
        draw_small_example(*loop_kind(model))


@cache
def draw_small_example(conversion: str, traffic: str, is_skewed: bool, sampling: str) -> None:
    model = Model(2, conversion, traffic, sessions=2, skew=float(is_skewed), fibers=2, sampling=sampling)
    if sampling == "rare":  # Only a window shorter than the fibre needs every loop.
        model = replace(model, conversion="interval", k=2)
    draw(model, 0, 0, _COMPILED_FROM_ELEMENTS // model.size + 1)
