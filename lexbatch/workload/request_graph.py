"""`lexbatch.request_graph`: the graph of given channels under a conversion rule."""

import numbers
from typing import Any

import numpy as np
from scipy import sparse

from lexbatch.backend import NUMPY
from lexbatch.compiled import Index
from lexbatch.draws.streams import Streams
from lexbatch.errors import InputError, keys_as_arguments
from lexbatch.graph import Rows
from lexbatch.limits import check_limit
from lexbatch.parts.switch.switch import Switch
from lexbatch.parts.traffic.interface import Channels
from lexbatch.settings.keys import CONVERSIONS
from lexbatch.solvers.validation.graphs import canonical_rows


def request_graph(
    channel_wavelengths: Any,
    wavelengths: int = 96,
    conversion: str = "circular",
    k: int = 3,
    table: Any = None,
    seed: int = 0,
    pool: int | None = None,
) -> sparse.csr_array:
    """The outputs that channels on given wavelengths can reach, as a graph for `solve`.

    Parameters
    ----------
    channel_wavelengths : sequence of int
        The wavelength on which each channel arrives, numbered from 0.
    wavelengths : int, default 96
        The number of wavelengths, and so of outputs.
    conversion : str, default "circular"
        The conversion rule: "none", "full", "interval", "circular", "fanout", "fanin", "table" or "pool".
    k : int, default 3
        The conversion degree.
    table : sparse matrix or 2-D ndarray, optional
        For conversion "table": wavelengths by the outputs that they reach.
    seed : int, default 0
        Draws the edges of "fanout" and "fanin". A channel that no "fanin" output draws keeps its row, empty.
    pool : int, optional
        For conversion "pool": the number of converters that the channels share.

    Returns
    -------
    scipy.sparse.csr_array
        A row for each channel and a column for each output, with 1 where the channel reaches the output.

    Raises
    ------
    InputError
        If a value is out of range, the rule is unknown, or `table` or `pool` does not go with `conversion`.
    TypeError
        If an argument has the wrong type.

    Examples
    --------
    >>> request_graph([0, 2], wavelengths=4, conversion="interval", k=3).toarray().tolist()
    [[1, 1, 0, 0], [0, 1, 1, 1]]
    """
    if not isinstance(conversion, str) or conversion not in CONVERSIONS:
        raise InputError(f"There is no conversion {conversion!r}. Choose from {', '.join(CONVERSIONS)}.")
    for name, value in (("table", table), ("pool", pool)):
        if (value is not None) != (conversion == name):
            raise InputError(f"{name} and conversion='{name}' go together. Give both or neither.")
    wavelengths, k, seed = _integer("wavelengths", wavelengths, 1), _integer("k", k, 1), _integer("seed", seed, 0)
    check_limit("outputs", wavelengths, "wavelengths")
    channels = _channel_wavelengths(channel_wavelengths, wavelengths)
    keys: dict[str, Any] = {"wavelengths": wavelengths, "conversion": conversion, "k": k}
    if pool is not None:
        keys["pool"] = _integer("pool", pool, 0)
    if table is not None:
        keys["table"] = _table(table, wavelengths)
    with keys_as_arguments():
        (switch := Switch.of(keys)).check()
        switch.check_edges(len(channels))
    # With its own number as its session, each channel that gets an edge can be put back in its row.
    numbered = Channels(np.array([0, len(channels)]), np.arange(len(channels), dtype=Index), lambda: channels)
    _, kept, rows, _ = switch.conversion.connect(Streams(NUMPY, seed, 0, 1), numbered)
    start, stop = np.zeros((2, len(channels)), Index)
    start[kept], stop[kept] = rows.start, rows.stop
    return Rows(start, stop, rows.reach).to_sparse(wavelengths)


def _integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not least <= int(value) < 2**63:
        raise InputError(f"{name} must be at least {least} and below 2**63, not {value}.")
    return int(value)


def _channel_wavelengths(values: Any, wavelengths: int) -> np.ndarray:
    channels = np.asarray(values)
    if channels.ndim != 1 or (len(channels) and channels.dtype.kind not in "iu"):
        raise TypeError("channel_wavelengths must be a flat sequence of integers, one for each channel.")
    check_limit("channels", len(channels), "channel_wavelengths")
    if len(outside := np.flatnonzero((channels < 0) | (channels >= wavelengths))):
        raise InputError(
            f"Channel {outside[0]} is on wavelength {channels[outside[0]]}, outside 0 to {wavelengths - 1}. "
            "Number the wavelengths from 0."
        )
    return channels.astype(Index)


def _table(table: Any, wavelengths: int) -> sparse.csr_array:
    if not sparse.issparse(table) and not isinstance(table, np.ndarray):
        raise TypeError(f"table must be a square NumPy or SciPy matrix, from by to, not {type(table).__name__}.")
    rows, outputs = canonical_rows(table)
    if (len(rows.start), outputs) != (wavelengths, wavelengths):
        raise InputError(f"table must be {wavelengths} by {wavelengths}, from by to, not {table.shape}.")
    return rows.to_sparse(wavelengths)
