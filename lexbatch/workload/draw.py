"""Draw a batch of instances: traffic, then conversion, block by block, then across to the host."""

from collections.abc import Iterator, Sequence

import numpy as np

from lexbatch.backend import NUMPY, Array, Backend
from lexbatch.compiled import Index
from lexbatch.graph import Batch, Rows
from lexbatch.workload.conversion import RANDOM, wavelength_table
from lexbatch.workload.model import Model
from lexbatch.workload.streams import Streams
from lexbatch.workload.trace import Trace
from lexbatch.workload.traffic import SYNTHETIC, Channels, recorded


def draw(model: Model, seed: int, start: int, stop: int, backend: Backend = NUMPY, trace: Trace | None = None) -> Batch:
    """Instances `start` to `stop` - 1. For trace traffic, `trace` is the window that holds just those."""
    blocks = _traffic(model, Streams(backend, seed, start, stop), trace)
    if model.conversion in RANDOM:
        drawn = [RANDOM[model.conversion](model, streams, channels) for streams, channels in blocks]
        offsets, session, row_start, reach = ([backend.to_host(a) for a in part] for part in zip(*drawn, strict=True))
        indptr = _chain(row_start, reach)
        rows = Rows(indptr[:-1], indptr[1:], _join(reach))
    else:
        offered = [(channels.offsets, channels.session, channels.wavelength()) for _, channels in blocks]
        offsets, session, wavelength = ([backend.to_host(a) for a in part] for part in zip(*offered, strict=True))
        table, row = wavelength_table(model), np.concatenate(wavelength, dtype=np.intp)
        rows = Rows(table.start.take(row), table.stop.take(row), table.reach)
    first_channel = _chain([block[:-1] for block in offsets], session)
    return Batch(first_channel, rows, _join(session), model.wavelengths, model.sessions, model.is_complete)


def _traffic(model: Model, batch: Streams, trace: Trace | None) -> Iterator[tuple[Streams, Channels]]:
    per_block = max(1, batch.backend.block_size // model.size)
    for start in range(batch.start, batch.stop, per_block):
        block = Streams(batch.backend, batch.seed, start, min(start + per_block, batch.stop))
        if trace is None:
            yield block, SYNTHETIC[model.traffic](model, block)
        else:
            yield block, recorded(trace.window(start - batch.start, block.stop - batch.start), block)


def _join(blocks: Sequence[Array]) -> np.ndarray:
    return np.concatenate(blocks, dtype=Index, casting="unsafe")


def _chain(starts: Sequence[Array], contents: Sequence[Array]) -> np.ndarray:
    """Join positions within blocks into positions within the joined contents, and add the end."""
    before = np.cumsum([0, *map(len, contents)])
    return _join([*(block + shift for block, shift in zip(starts, before[:-1], strict=True)), before[-1:]])
