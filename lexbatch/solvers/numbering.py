"""A caller's session labels as the numbers 0, 1, ... in the labels' sorted order."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from lexbatch.compiled import Index, kernel
from lexbatch.errors import InputError
from lexbatch.graph import Batch
from lexbatch.solvers.canonical import canonical_rows


def labelled_instance(graph: Any, sessions: Any) -> tuple[Batch, np.ndarray, np.ndarray]:
    """A batch of one from a caller's arguments, its sorted labels, and the requests of each."""
    rows, outputs = canonical_rows(graph)
    labels, session, requests = number_labels(sessions, len(rows.start), "channels (rows of graph)")
    return Batch(np.array([0, len(session)], Index), rows, session, outputs, len(labels)), labels, requests


def number_labels(sessions: Any, expected: int, of_what: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct labels, each item's place among them, and how many items each has."""
    values = sessions if type(sessions) is np.ndarray else _as_array(sessions)
    if values.shape != (expected,):
        found = f"{len(values)} labels" if values.ndim == 1 else f"shape {values.shape}"
        raise InputError(f"sessions needs one label for each of the {expected} {of_what}, but has {found}.")
    if values.dtype.kind not in "iuU":
        values = _uniform_labels(values.tolist())
    if values.dtype.kind in "iu":
        labels, session, counts = _number_small_labels(np.ascontiguousarray(values, np.int64))
        if len(session) == expected:
            return labels, session, counts
    labels, session, counts = np.unique(values, return_inverse=True, return_counts=True)
    return labels, session.astype(Index), counts


@kernel
def _number_small_labels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By counting instead of sorting. It numbers nothing if a label is negative or large."""
    largest = np.uint64(0)
    for item in range(len(values)):
        largest = max(largest, np.uint64(values[item]))  # A negative label is huge here.
    if largest > 4 * len(values) + 1024:
        return np.empty(0, np.int64), np.empty(0, Index), np.empty(0, np.int64)
    counts, session = np.zeros(Index(largest) + 1, np.int64), values.astype(Index)
    for item in range(len(session)):
        counts[session[item]] += 1
    labels, place, present = np.empty_like(counts), np.empty(len(counts), Index), 0
    for label in range(len(counts)):
        labels[present], counts[present], place[label] = label, counts[label], present
        present += counts[label] > 0
    if present < len(counts):
        for item in range(len(session)):
            session[item] = place[session[item]]
    return labels[:present], session, counts[:present]


def _as_array(sessions: Any) -> np.ndarray:
    if np.ma.is_masked(sessions):
        return np.array(sessions.tolist(), dtype=object)
    if hasattr(sessions, "__array__"):
        return np.asarray(sessions)
    if isinstance(sessions, str | bytes | Mapping | Set) or not hasattr(sessions, "__len__"):
        raise TypeError(f"sessions must be a sequence with a label for each channel, not {type(sessions).__name__}.")
    return _uniform_labels(list(sessions))


def _uniform_labels(labels: list[Any]) -> np.ndarray:
    """Labels as an array, provided that all are integers or all are strings."""
    kinds = set(map(type, labels))
    if all(issubclass(kind, int | np.integer) and kind is not bool for kind in kinds):
        try:
            return np.array([int(label) for label in labels] if kinds != {int} else labels, dtype=np.int64)
        except OverflowError:
            return np.array(labels, dtype=object)
    if all(issubclass(kind, str) for kind in kinds):
        return np.array(labels, dtype=object)
    for place, label in enumerate(labels):
        if label is None or (str(label) in ("nan", "<NA>") and not isinstance(label, str)):
            raise InputError(f"sessions[{place}] is missing. Give every channel a session label.")
    names = " and ".join(sorted(kind.__name__ for kind in kinds))
    raise TypeError(f"Session labels must be all integers or all strings, not {names}.")
