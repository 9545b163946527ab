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
        state, indptr, indices = _copy_csr(graph, channels, outputs)
        if state == CANONICAL and graph.data.dtype in COMMON_TYPES and all_are_edges(np.asarray(graph.data)):
            return Rows(indptr[:-1], indptr[1:], indices), outputs
    clean = _without_zeros(_entries(graph))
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


def _copy_csr(graph: Any, major: int, minor: int) -> tuple[int, np.ndarray, np.ndarray]:
    indptr, indices = _indices(graph.indptr, "indptr"), _indices(graph.indices, "indices")
    if len(indptr) != major + 1:
        raise _corrupt(f"indptr has {len(indptr)} entries where the shape needs {major + 1}")
    if not isinstance(graph.data, np.ndarray) or graph.data.ndim != 1 or len(graph.data) != len(indices):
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
    """Check CSR's two index arrays, and copy them to `pointers` and `copy`.

    The loops have no branches, so that they become vector instructions.
    """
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


def _entries(graph: Any) -> sparse.coo_array:
    """A copy of the graph, built again so that SciPy's constructors check its arrays."""
    try:
        if graph.format in ("csr", "csc", "bsr"):
            arrays = _widened(graph.data), _indices(graph.indices, "indices"), _indices(graph.indptr, "indptr")
            if (np.diff(arrays[2]) < 0).any():  # SciPy misses this if the last pointer is 0.
                raise _corrupt("indptr must never fall")
            graph = type(graph)(arrays, shape=graph.shape, copy=True)
            graph.check_format(full_check=True)
        elif graph.format == "dia":
            graph = sparse.dia_array((graph.data, _indices(graph.offsets, "offsets")), shape=graph.shape)
        elif graph.format == "lil":  # SciPy has no check for this format.
            for columns, values in zip(graph.rows, graph.data, strict=True):
                if len(columns) != len(values) or not all(0 <= column < graph.shape[1] for column in columns):
                    raise _corrupt("a row differs in length from its data, or lies outside the shape")
        graph = graph.tocoo()
        coordinates = _indices(graph.row, "row"), _indices(graph.col, "col")
        return sparse.coo_array((_widened(graph.data), coordinates), shape=graph.shape)
    except InputError:
        raise
    except (ValueError, ZeroDivisionError) as error:
        raise _corrupt(str(error).rstrip(".")) from None


def _widened(values: Any) -> np.ndarray:
    """As floats, so that many repeats of a small integer cannot wrap round to zero."""
    values = _numbers(np.asarray(values))
    return values.astype(np.result_type(values.dtype, np.float64), copy=False)


def _without_zeros(entries: sparse.coo_array) -> sparse.csr_array:
    check_limit("edges", entries.nnz, "graph")
    clean = entries.tocsr()
    clean.eliminate_zeros()
    return clean
