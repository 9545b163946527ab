"""A caller's graph as canonical CSR that the kernels can trust: checked, sorted, without zeros or repeats.

SciPy's own conversions read out of bounds on corrupt arrays, so no format reaches them unchecked.
"""

from typing import Any

import numpy as np
from scipy import sparse

from lexbatch.compiled import Index, Signed, eager_kernel
from lexbatch.errors import InputError
from lexbatch.graph import Rows
from lexbatch.limits import check_limit

CANONICAL, _UNSORTED, _BAD_POINTERS, _BAD_INDEX = range(4)
COMMON_TYPES = frozenset(map(np.dtype, (bool, np.int8, np.uint8, np.int32, np.int64, np.float32, np.float64)))
_INT32 = np.dtype(np.int32)
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


def canonical_rows(graph: Any) -> tuple[Rows, int]:
    """The graph's rows, as copies, and its number of outputs. Repeated entries add up, as in SciPy."""
    is_sparse = sparse.issparse(graph)
    if not is_sparse and not isinstance(graph, np.ndarray):
        raise TypeError(f"graph must be a SciPy sparse matrix or a 2-D NumPy array, not {type(graph).__name__}.")
    shape = graph.shape
    if len(shape) != 2:
        raise InputError(f"graph must have two axes, channels by outputs, but its shape is {shape}.")
    channels, outputs = int(shape[0]), int(shape[1])
    check_limit("channels", channels, "graph")
    check_limit("outputs", outputs, "graph")
    if not is_sparse:
        graph = _from_dense(graph)
    if graph.format == "csr":
        state, indptr, indices = _compressed(graph, channels, outputs)
        if state == CANONICAL and graph.data.dtype in COMMON_TYPES and all_are_edges(np.asarray(graph.data)):
            return Rows(indptr[:-1], indptr[1:], indices), outputs
    clean = _from_entries(*_ENTRIES[graph.format](graph), channels, outputs)
    indptr = clean.indptr.astype(Index)
    return Rows(indptr[:-1], indptr[1:], clean.indices.astype(Index)), outputs


def _corrupt(cause: str) -> InputError:
    return InputError(f"The graph's arrays are corrupt: {cause}. Build the matrix again.")


def _numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biufc":
        raise TypeError(f"graph must hold numbers or booleans, not {values.dtype}.")
    if values.dtype.kind in "fc" and np.isnan(values).any():
        raise InputError("graph holds NaN. Write 0 for no edge, and any other number for an edge.")
    return values


def _indices(array: Any, name: str) -> np.ndarray:
    if type(array) is np.ndarray and array.dtype is _INT32 and array.strides == (4,):
        return array
    if not isinstance(array, np.ndarray) or array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise _corrupt(f"{name} is not a flat array of integers")
    return np.ascontiguousarray(array, np.int32 if array.dtype == np.int32 else np.int64)


def _from_dense(graph: np.ndarray) -> sparse.csr_array:
    is_edge = _numbers(np.asarray(np.ma.filled(graph, 0))) != 0
    check_limit("edges", int(np.count_nonzero(is_edge)), "graph")
    return sparse.csr_array(is_edge)


def _compressed(graph: Any, major: int, minor: int, axes: int = 1) -> tuple[int, np.ndarray, np.ndarray]:
    indptr, indices = _indices(graph.indptr, "indptr"), _indices(graph.indices, "indices")
    if len(indptr) != major + 1:
        raise _corrupt(f"indptr has {len(indptr)} entries where the shape needs {major + 1}")
    if not isinstance(graph.data, np.ndarray) or graph.data.ndim != axes or len(graph.data) != len(indices):
        raise _corrupt("data and indices differ in length")
    check_limit("edges", len(indices), "graph")
    pointers, copy = np.empty(len(indptr), Index), np.empty(len(indices), Index)
    state = copy_checked(indptr, indices, minor, pointers, copy)
    if state == _BAD_POINTERS:
        raise _corrupt("indptr must start at 0, never fall, and end within indices")
    if state == _BAD_INDEX:
        raise _corrupt(f"indices has a value outside 0 to {minor - 1}")
    return state, pointers, copy[: pointers[-1]]


@eager_kernel
def copy_checked(indptr: np.ndarray, indices: np.ndarray, minor: int, pointers: np.ndarray, copy: np.ndarray) -> int:
    """Fill the last two from the first two. The loops have no branches, so that they become vector instructions."""
    following, edges = indptr[1:], Signed(indptr[-1])
    faults = Index(indptr[0] != 0 or edges > len(indices))
    for row in range(len(following)):
        faults |= Index(following[row] < indptr[row])
    if faults:
        return _BAD_POINTERS
    for edge in range(edges):
        faults |= Index((indices[edge] < 0) | (indices[edge] >= minor))
        copy[edge] = Index(indices[edge])
    if faults:
        return _BAD_INDEX
    begins_row = np.zeros(edges + 1, np.uint8)
    for row in range(len(indptr)):
        pointer = pointers[row] = Index(indptr[row])
        begins_row[pointer] = 1
    later, excused = copy[1:edges], begins_row[1:]
    for edge in range(len(later)):
        faults |= Index((later[edge] <= copy[edge]) & (excused[edge] == 0))
    return _UNSORTED if faults else CANONICAL


@eager_kernel
def all_are_edges(values: np.ndarray) -> bool:
    """Whether no value is zero or NaN."""
    edges = 0
    for place in range(len(values)):
        edges += (values[place] < 0) | (values[place] > 0)
    return edges == len(values)


def _compressed_entries(graph: Any, major: int, minor: int, axes: int = 1) -> Entries:
    _, indptr, indices = _compressed(graph, major, minor, axes)
    return np.repeat(np.arange(major), np.diff(indptr)), indices, graph.data[: len(indices)]


def _csc_entries(graph: Any) -> Entries:
    columns, rows, values = _compressed_entries(graph, graph.shape[1], graph.shape[0])
    return rows, columns, values


def _bsr_entries(graph: Any) -> Entries:
    if np.ndim(graph.data) != 3 or 0 in graph.data.shape[1:]:
        raise _corrupt("data is not an array of blocks")
    height, width = graph.data.shape[1:]
    rows, columns, blocks = _compressed_entries(graph, graph.shape[0] // height, graph.shape[1] // width, axes=3)
    block, row, column = np.nonzero(_numbers(blocks))
    return (rows[block] * height + row, columns[block].astype(np.int64) * width + column, blocks[block, row, column])


def _dia_entries(graph: Any) -> Entries:
    offsets = _indices(graph.offsets, "offsets")
    if np.ndim(graph.data) != 2 or len(graph.data) != len(offsets):
        raise _corrupt("data does not have a row for each offset")
    diagonal, columns = np.nonzero(graph.data[:, : graph.shape[1]])
    rows = columns - offsets[diagonal]
    inside = (rows >= 0) & (rows < graph.shape[0])
    return rows[inside], columns[inside], graph.data[diagonal, columns][inside]


def _lil_entries(graph: Any) -> Entries:
    lengths = [len(row) for row in graph.rows]
    if lengths != [len(row) for row in graph.data]:
        raise _corrupt("rows and data differ in length")
    columns, values = (np.array([item for row in lists for item in row]) for lists in (graph.rows, graph.data))
    return np.repeat(np.arange(len(lengths)), lengths), columns, values


def _dok_entries(graph: Any) -> Entries:
    rows, columns = np.array(list(graph.keys())).reshape(-1, 2).T
    return rows, columns, np.array(list(graph.values()))


_ENTRIES = {
    "csr": lambda graph: _compressed_entries(graph, *graph.shape),
    "csc": _csc_entries,
    "coo": lambda graph: (graph.row, graph.col, np.asarray(graph.data)),
    "bsr": _bsr_entries,
    "dia": _dia_entries,
    "lil": _lil_entries,
    "dok": _dok_entries,
}


def _from_entries(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, channels: int, outputs: int
) -> sparse.csr_array:
    rows, columns = _indices(rows, "row"), _indices(columns, "col")
    if not rows.shape == columns.shape == values.shape:
        raise _corrupt("its rows, columns and data differ in length")
    check_limit("edges", len(values), "graph")
    for indices, size in ((rows, channels), (columns, outputs)):
        if len(indices) and (indices.min() < 0 or indices.max() >= size):
            raise _corrupt(f"an index lies outside its shape {(channels, outputs)}")
    # Widened, so that many repeats of a small integer cannot wrap round to zero.
    values = _numbers(values).astype(np.result_type(values.dtype, np.float64))
    clean = sparse.coo_array((values, (rows, columns)), shape=(channels, outputs)).tocsr()
    clean.eliminate_zeros()
    return clean
