"""One instance from a user's file, with the user's own names for its parts."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.sparse import coo_array, csr_array

from lexbatch.inputs.columns.labels import Labels


@dataclass(frozen=True, eq=False)
class Instance:
    description: str  # the kind of file, and the settings that shaped the graph
    graph: csr_array  # channels by outputs
    sessions: Labels  # one code for each channel
    channel_names: pa.Array
    output_names: pa.Array
    wavelengths: np.ndarray | None = None  # for each channel, the output that it reaches without conversion


def numbers_to(count: int) -> pa.Array:
    return pa.array(np.arange(1, count + 1))


def graph_of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """The canonical graph with these edges. An edge that is given twice counts once."""
    return coo_array((np.ones(len(rows), bool), (rows, columns)), shape=shape).tocsr()
