"""Draw a batch of instances, slot by slot: traffic, then conversion, then across to the host."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lexbatch.backend import NUMPY, Array, Backend
from lexbatch.draws.streams import Streams
from lexbatch.graph import Batch, Lifetimes, Rows
from lexbatch.parts.traffic.interface import Channels
from lexbatch.parts.traffic.recording import Recording
from lexbatch.parts.traffic.synthetic import Synthetic
from lexbatch.workload.model import Model

# NumPy copies a broadcast operand through a buffer unless the rows are at least as long as that.
_BUFFER_ELEMENTS = 1024
# Array code draws a smaller batch about as fast, so a small run need not wait for the compiler.
_COMPILED_FROM_ELEMENTS = 1 << 14
_loaded_kinds: set[Hashable] = set()


class Slot(NamedTuple):
    """What happens in one slot of each instance of a batch. It is the same for every solver."""

    streams: Streams
    arrivals: Batch  # with the edges that they would have in an empty switch
    lifetimes: Lifetimes = Lifetimes()

    @property
    def number(self) -> int:
        """The warm-up has the negative ones."""
        return self.streams.slot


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
    compiled, source = backend.xp is np and _repays_compiling(model, stop - start), model.traffic.start(trace)
    for number in range(-model.warmup, model.slots):
        streams = Streams(backend, seed, start, stop, compiled, number)
        with np.errstate(over="ignore"):  # for loops that run uncompiled; it also undoes setbufsize
            np.setbufsize(_BUFFER_ELEMENTS)
            channels = source(streams)
            slot = Slot(streams, _arrivals(model, streams, channels), model.switch.lifetimes(streams, channels))
            del channels  # It may hold large arrays that the graph has no use for.
        yield slot


def _repays_compiling(model: Model, instances: int) -> bool:
    return instances * model.size * model.steps >= _COMPILED_FROM_ELEMENTS


def _arrivals(model: Model, streams: Streams, channels: Channels) -> Batch:
    switch, xp = model.switch, streams.backend.xp
    offsets, session, rows, wavelength = switch.connect(streams, channels)
    return Batch(
        offsets.astype(np.uint32),
        rows,
        session,
        switch.outputs,
        model.sessions,
        switch.is_complete,
        weights=model.weights,
        wavelength=wavelength,
        likelihood=channels.likelihood,
        ports=switch.ports,
        budget=None if switch.budget is None else xp.full(len(streams), switch.budget, dtype=xp.uint32),
        seed=streams.seed,
        first_instance=streams.start,
    )


def only_channels(model: Model, slot: Slot, kept: Array) -> Slot:
    """The slot as if just these channels had arrived. `kept` has their numbers, ascending."""
    batch, conversion, (ends, durations) = slot.arrivals, model.switch.conversion, slot.lifetimes
    offsets, session = slot.streams.backend.xp.searchsorted(kept, batch.offsets.astype(np.int64)), batch.session[kept]
    rows, wavelength = Rows(batch.rows.start[kept], batch.rows.stop[kept], batch.rows.reach), None
    if batch.wavelength is not None:  # A pool's edges depend on which wavelengths are left idle.
        wavelength = batch.wavelength[kept]
        rows = conversion.connect(slot.streams, Channels(offsets, session, lambda: wavelength)).rows
    batch = replace(batch, offsets=offsets.astype(np.uint32), session=session, rows=rows, wavelength=wavelength)
    batch = replace(batch, device=batch.device and batch.device.fitted_to(batch))
    return Slot(slot.streams, batch, Lifetimes(ends, None if durations is None else durations[kept]))


def to_host(batch: Batch, backend: Backend) -> Batch:
    if backend.xp is np:
        return batch
    fields = {name: getattr(batch, name) for name in ("offsets", "session", "wavelength", "likelihood", "budget")}
    present = {name: array for name, array in fields.items() if array is not None}
    arrays: dict[str, Any] = backend.all_to_host(present | batch.rows._asdict())
    rows = Rows(*map(arrays.pop, Rows._fields))
    return replace(batch, rows=rows, **arrays)


def loop_kind(model: Model) -> Hashable:
    """Models of one kind call the same compiled loops."""
    is_skewed = isinstance(model.traffic, Synthetic) and model.traffic.is_skewed
    return type(model.traffic), type(model.switch.conversion), is_skewed


def load_loops(model: Model, instances: int, trace: Recording | None = None) -> None:
    """Compile, or load from the cache, the loops that so many instances will need, to keep that out of timings."""
    if _repays_compiling(model, instances) and loop_kind(model) not in _loaded_kinds:
        streams = Streams(NUMPY, 0, 0, 1, compiled=True)
        with np.errstate(over="ignore"):
            _arrivals(model, streams, model.traffic.start(trace and trace.window(0, 1))(streams))
        _loaded_kinds.add(loop_kind(model))
