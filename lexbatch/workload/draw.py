"""Draw a batch of instances: traffic, then conversion, then across to the host."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from lexbatch.backend import NUMPY, Backend
from lexbatch.graph import Batch, Rows
from lexbatch.workload.conversion import RANDOM, rows_by_wavelength
from lexbatch.workload.model import Model
from lexbatch.workload.rare import blocking_slots
from lexbatch.workload.recording import Trace
from lexbatch.workload.streams import Streams
from lexbatch.workload.traffic import SYNTHETIC, recorded

# NumPy copies a broadcast operand through a buffer unless the rows are at least as long as that.
_BUFFER_ELEMENTS = 1024
# Array code draws a smaller batch in about a millisecond, which is not worth waiting for the compiler.
_COMPILED_FROM_ELEMENTS = 1 << 15


def draw(model: Model, seed: int, start: int, stop: int, backend: Backend = NUMPY, trace: Trace | None = None) -> Batch:
    """Instances `start` to `stop` - 1, on the host. For trace traffic, `trace` is the window that holds just those."""
    return to_host(draw_on(backend, model, seed, start, stop, trace), backend)


@np.errstate(over="ignore")  # for loops that run uncompiled; it also undoes setbufsize
def draw_on(backend: Backend, model: Model, seed: int, start: int, stop: int, trace: Trace | None = None) -> Batch:
    """The same batch in the backend's own arrays, which are contiguous and of the same types."""
    np.setbufsize(_BUFFER_ELEMENTS)
    compiled = backend.xp is np and (stop - start) * model.size >= _COMPILED_FROM_ELEMENTS
    streams, likelihood = Streams(backend, seed, start, stop, compiled), None
    if trace is not None:
        channels = recorded(trace, streams)
    elif model.sampling == "rare":
        channels, likelihood = blocking_slots(model, streams)
    else:
        channels = SYNTHETIC[model.traffic](model, streams)
    if model.conversion in RANDOM:
        offsets, session, rows = RANDOM[model.conversion](model, streams, channels)
        wavelength = None
    else:
        offsets, session, wavelength = channels.offsets, channels.session, channels.wavelength()
        rows = rows_by_wavelength(model, streams, offsets, wavelength)
    return Batch(
        offsets.astype(backend.xp.uint32),
        rows,
        session,
        model.wavelengths,
        model.sessions,
        model.is_complete,
        weights=model.weights,
        wavelength=wavelength,
        likelihood=likelihood,
        seed=seed,
        first_instance=start,
    )


def to_host(batch: Batch, backend: Backend) -> Batch:
    if backend.xp is np:
        return batch
    fields = {name: getattr(batch, name) for name in ("offsets", "session", "wavelength", "likelihood")}
    present = {name: array for name, array in fields.items() if array is not None}
    arrays: dict[str, Any] = backend.all_to_host(present | batch.rows._asdict())
    rows = Rows(*map(arrays.pop, Rows._fields))
    return replace(batch, rows=rows, **arrays)


def load_loops(model: Model, instances: int) -> None:
    """Compile, or load from the cache, the loops that so many instances will need, to keep that out of timings."""
    if instances * model.size >= _COMPILED_FROM_ELEMENTS:
        conversion = model.conversion if model.conversion in (*RANDOM, "pool") else "none"
        traffic = "bernoulli" if model.reads("fibers") else "uniform"
        _draw_small_example(conversion, traffic, bool(model.skew or model.shares), model.sampling)


@cache
def _draw_small_example(conversion: str, traffic: str, is_skewed: bool, sampling: str) -> None:
    model = Model(2, conversion, traffic, sessions=2, skew=float(is_skewed), fibers=2, sampling=sampling)
    if sampling == "rare":  # Only a window shorter than the fibre needs every loop.
        model = replace(model, conversion="interval", k=2)
    draw(model, 0, 0, _COMPILED_FROM_ELEMENTS // model.size + 1)
