"""Draw a batch of instances: traffic, then conversion, then across to the host."""

import numpy as np

from lexbatch.backend import NUMPY, Array, Backend
from lexbatch.compiled import Index
from lexbatch.graph import Batch, Rows
from lexbatch.workload.conversion import RANDOM, wavelength_table
from lexbatch.workload.model import Model
from lexbatch.workload.streams import Streams
from lexbatch.workload.trace import Trace
from lexbatch.workload.traffic import SYNTHETIC, recorded

# NumPy copies a broadcast operand through a buffer unless the rows are at least as long as that.
_BUFFER_ELEMENTS = 1024


@np.errstate()  # also undoes setbufsize
def draw(model: Model, seed: int, start: int, stop: int, backend: Backend = NUMPY, trace: Trace | None = None) -> Batch:
    """Instances `start` to `stop` - 1. For trace traffic, `trace` is the window that holds just those."""
    np.setbufsize(_BUFFER_ELEMENTS)

    def fetch(array: Array) -> np.ndarray:
        return np.ascontiguousarray(backend.to_host(array), Index)

    streams = Streams(backend, seed, start, stop)
    channels = SYNTHETIC[model.traffic](model, streams) if trace is None else recorded(trace, streams)
    if model.conversion in RANDOM:
        offsets, session, *edges = map(fetch, RANDOM[model.conversion](model, streams, channels))
        rows, wavelength = Rows(*edges), None
    else:
        offsets, session = fetch(channels.offsets), fetch(channels.session)
        table, wavelength = wavelength_table(model), fetch(channels.wavelength())
        rows = Rows(table.start.take(wavelength), table.stop.take(wavelength), table.reach)
    return Batch(
        offsets,
        rows,
        session,
        model.wavelengths,
        model.sessions,
        model.is_complete,
        weights=model.weights,
        wavelength=wavelength,
        seed=seed,
        first_instance=start,
    )
