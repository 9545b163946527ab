"""Writing which output each channel was given."""

import os
import secrets
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from lexbatch.cli.escaping import escape_formulas
from lexbatch.errors import InputError, RunError
from lexbatch.inputs.instance import Instance
from lexbatch.inputs.printable import printable


def check_destination(out: str, inputs: Iterable[str | None]) -> None:
    """Refuse a bad --out before any work is done."""
    path, flag = _resolved(out), f"--out {printable(out)}"
    if Path(out).suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{flag}: the name gives the format. End it in .csv or .parquet.")
    if os.path.exists(path):
        if not path.is_file():
            raise InputError(f"{flag} exists and is not an ordinary file. Choose another name.")
        given = [_resolved(name) for name in inputs if name is not None]
        if any(os.path.exists(other) and path.samefile(other) for other in given):
            raise InputError(f"{flag} would overwrite one of the input files. Choose another name.")
    folder = next(parent for parent in path.parents if os.path.exists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{flag}: {printable(str(folder))} is not a folder you can write to. Choose another.")


def write_matching(out: str, instance: Instance, match: np.ndarray) -> None:
    """One row for each channel, with no output if it is blocked. The file is written atomically."""
    import pyarrow.parquet as pq  # It is slow to import, and most runs write no file.

    as_csv = Path(out).suffix.lower() == ".csv"
    shown = escape_formulas if as_csv else lambda names: names
    columns = {
        "channel": shown(instance.channel_names),
        "session": pa.chunked_array(_take_in_chunks(shown(instance.sessions.names), instance.sessions.codes)),
    }
    if instance.wavelengths is not None:
        columns["wavelength"] = instance.output_names.take(instance.wavelengths)
    columns["output"] = shown(instance.output_names).take(pa.array(match, mask=match < 0))

    path = _resolved(out)
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("xb") as file:
                (pyarrow.csv.write_csv if as_csv else pq.write_table)(pa.table(columns), file)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(f"{printable(out)} could not be written: {error.strerror or error}.") from None


def _resolved(name: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(name)))


def _take_in_chunks(names: pa.Array, codes: np.ndarray) -> list[pa.Array]:
    """The name for each code, in pieces, because one Arrow string array holds at most 2 GiB."""
    step = max(1, 2**30 // pc.max(pc.binary_length(names)).as_py())
    return [names.take(codes[start : start + step]) for start in range(0, len(codes), step)]
