"""A caller's session labels as the numbers 0, 1, ... in the labels' sorted order."""

from collections.abc import Mapping, Set
from numbers import Integral
from typing import Any

import numpy as np

from lexbatch.compiled import NONE, Index, Signed, eager_kernel
from lexbatch.errors import InputError
from lexbatch.graph import Batch
from lexbatch.solvers.validation.graphs import canonical_rows
from lexbatch.solvers.validation.terms import with_given_terms
from lexbatch.weights import exact_weights


def labelled_instance(
    graph: Any,
    sessions: Any,
    weights: Any = None,
    channel_wavelengths: Any = None,
    head_start: Any = None,
    budget: Any = None,
    **contracts: Any,
) -> tuple[Batch, np.ndarray, np.ndarray]:
    """A batch of one from a caller's arguments, its sorted labels, and the requests of each.

    `contracts` are `priority`, `guarantee` and `isp`.
    """
    rows, outputs = canonical_rows(graph)
    channels = len(rows.start)
    labels, session, requests = number_labels(sessions, channels, "channels (rows of graph)")
    wavelength = None if channel_wavelengths is None else _wavelengths(channel_wavelengths, channels, outputs)
    offsets, exact = np.array([0, channels], Index), exact_weights(weights, labels.tolist())
    limit = None if budget is None else _budget(budget, wavelength)
    batch = Batch(offsets, rows, session, outputs, len(labels), False, exact, wavelength, budget=limit)
    if given := {name: value for name, value in {"head_start": head_start, **contracts}.items() if value is not None}:
        batch = with_given_terms(batch, labels.tolist(), given)
    return batch, labels, requests


def _budget(given: Any, wavelength: np.ndarray | None) -> np.ndarray:
    if isinstance(given, bool) or not isinstance(given, Integral):
        raise TypeError(f"budget must be a whole number of converters, not {given!r}.")
    if int(given) < 0:
        raise InputError(f"budget must be 0 or more converters, not {given}. For no limit, leave it out.")
    if wavelength is None:
        raise InputError("budget limits the channels that leave their wavelengths. Give channel_wavelengths too.")
    return np.array([min(int(given), int(NONE))], Index)


def _wavelengths(given: Any, channels: int, outputs: int) -> np.ndarray:
    try:
        values = np.asarray(given)
    except ValueError:  # ragged
        values = np.asarray(None)
    if values.shape != (channels,):
        raise InputError(
            f"channel_wavelengths needs one entry for each of the {channels} channels, but has shape {values.shape}."
        )
    if channels and (values.dtype.kind not in "iu" or np.ma.is_masked(given)):
        raise TypeError("channel_wavelengths must hold an integer for every channel: the output on its wavelength.")
    if channels and (values.min() < 0 or values.max() >= outputs):
        channel = np.flatnonzero((values < 0) | (values >= outputs))[0]
        raise InputError(
            f"channel_wavelengths[{channel}] is {values[channel]}, outside 0 to {outputs - 1}. "
            "Number the wavelengths like the outputs (columns of graph)."
        )
    return values.astype(Index)


def number_labels(sessions: Any, expected: int, of_what: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct labels, each item's index among them, and how many items each has."""
    values = sessions if type(sessions) is np.ndarray else _as_array(sessions)
    if values.shape != (expected,):
        found = f"{len(values)} labels" if values.ndim == 1 else f"shape {values.shape}"
        raise InputError(f"sessions needs one label for each of the {expected} {of_what}, but has {found}.")
    if values.dtype.kind not in "iuU":
        values = _uniform_labels(values.tolist())
    if values.dtype.kind in "iu":
        session = np.empty(expected, Index)
        labels, counts = number_small_labels(values.astype(np.int64), session)
        if len(labels):
            return labels, session, counts
    labels, session, counts = np.unique(values, return_inverse=True, return_counts=True)
    return labels, session.astype(Index), counts


@eager_kernel
def number_small_labels(values: np.ndarray, session: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill `session` by counting instead of sorting. It returns no labels if a label is negative or large."""
    largest = np.uint64(0)
    for item in range(len(values)):
        largest = max(largest, np.uint64(values[item]))  # A negative label is huge here.
    if largest > 4 * len(values) + 1024:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    size = Signed(largest) + 1
    counts, labels, place, present = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, Index), 0
    for label in range(size):
        counts[label] = 0
    for item in range(len(session)):
        label = session[item] = Index(values[item])
        counts[label] += 1
    for label in range(len(counts)):
        labels[present], counts[present], place[label] = label, counts[label], present
        present += counts[label] > 0
    if present < len(counts):
        for item in range(len(session)):
            session[item] = place[session[item]]
    return labels[:present], counts[:present]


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
