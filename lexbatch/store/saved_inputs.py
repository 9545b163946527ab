"""The run's own copy of what users' files held, so that its rows replay without the originals."""

import hashlib
import io
import json
from contextlib import suppress
from dataclasses import fields
from fractions import Fraction
from typing import Any

import numpy as np

from lexbatch.contracts import Contracts
from lexbatch.errors import InputError
from lexbatch.graph import adjacency
from lexbatch.parts.traffic.recording import Trace
from lexbatch.store.folder import Folder

_TRACE_ARRAYS = {"offsets": "<i8", "wavelength": "<i4", "session": "<i4", "slot": "<i8", "fiber": "<i4"}
_TRACE_ARRAYS |= {"duration": "<i4", "volume": "<f8"}


def _arrays(content: Any) -> dict[str, np.ndarray]:
    if isinstance(content, Trace):
        labels = np.frombuffer(json.dumps([content.labels, content.fiber_labels]).encode(), np.uint8)
        present = {name: kind for name, kind in _TRACE_ARRAYS.items() if getattr(content, name) is not None}
        arrays = {name: np.ascontiguousarray(getattr(content, name), kind) for name, kind in present.items()}
        return arrays | {"labels": labels}
    if isinstance(content, Contracts):
        return {each.name: np.ascontiguousarray(getattr(content, each.name), "<i8") for each in fields(content)}
    if isinstance(content, tuple):
        return {"weights": np.frombuffer(json.dumps(list(map(str, content))).encode(), np.uint8)}
    # As pairs, a converter does not depend on how many wavelengths it was read for.
    return {"pairs": np.array(content.nonzero(), "<i4")}


def digest(content: Any) -> str:
    """A hash of what a file says, whatever its format or the order of its rows."""
    hashed = hashlib.sha256()
    for name, array in _arrays(content).items():
        hashed.update(f"{name}{array.shape}".encode())
        hashed.update(array.data)
    return hashed.hexdigest()[:12]


def save_input(folder: Folder, name: str, content: Any) -> None:
    """Write the copy, unless a sound one is there."""
    try:
        load_input(folder, name)
    except InputError:
        buffer = io.BytesIO()
        np.savez(buffer, **_arrays(content))  # type: ignore[arg-type]
        folder.write(f"inputs/{name}.npz", buffer.getvalue())


def load_input(folder: Folder, name: str) -> Any:
    path = f"inputs/{name}.npz"
    stored = folder.read(path) if folder.exists(path) else b""
    with suppress(Exception):  # The bytes are in memory, so whatever goes wrong comes from them.
        if digest(content := _content(dict(np.load(io.BytesIO(stored))))) == name:
            return content
    raise InputError(f"{folder.location}/{path} is missing or damaged. Run the sweep's command again to restore it.")


def _content(arrays: dict[str, np.ndarray]) -> Any:
    if "weights" in arrays:
        return tuple(map(Fraction, json.loads(arrays["weights"].tobytes())))
    if "isp" in arrays:
        return Contracts(**arrays)
    if "pairs" in arrays:
        rows, columns = arrays["pairs"]
        size = int(arrays["pairs"].max(initial=0)) + 1
        return adjacency(np.searchsorted(rows, np.arange(size + 1)), columns, size)
    labels, fiber_labels = json.loads(arrays.pop("labels").tobytes())
    wavelength = arrays.pop("wavelength", None)
    return Trace(wavelength=wavelength, labels=tuple(labels), fiber_labels=tuple(fiber_labels), **arrays)
