"""A user's file as bytes: opened, recognised by its content, and unpacked within bounds."""

import bz2
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from lexbatch.errors import InputError
from lexbatch.inputs.options import ReadOptions
from lexbatch.inputs.printable import printable

FilePath = str | os.PathLike[str]

# Real tables compress 3 to 30 times. A repetitive one can compress far more, so small files get a flat allowance.
MOST_EXPANSION = 200
FREE_EXPANSION_BYTES = 1 << 28
LARGEST_PIPE_BYTES = 1 << 28

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open} | {b"BZh%d1AY" % n: bz2.open for n in range(1, 10)}


class Source:
    """A file that can be read any number of times, even if it is a pipe."""

    def __init__(self, path: FilePath, options: ReadOptions | None = None, chunk_bytes: int = 1 << 21) -> None:
        self._chunk_bytes = chunk_bytes
        self.options = options or ReadOptions()
        self.path = Path(os.path.expanduser(path))
        self.name = printable(os.fspath(path))
        self._piped: bytes | None = None
        with self._reading(), self.path.open("rb") as file:
            if self.path.is_file():
                start, self.size = file.read(8), os.fstat(file.fileno()).st_size
            else:
                self._piped = file.read(LARGEST_PIPE_BYTES + 1)
                start, self.size = self._piped[:8], len(self._piped)
        if self._piped is not None and self.size > LARGEST_PIPE_BYTES:
            raise self.error(f"a pipe may carry {LARGEST_PIPE_BYTES >> 20} MiB. Save the data to a file.")
        self._unpack = next((how for mark, how in _UNPACKERS.items() if start.startswith(mark)), None)
        with self._unpacked() as file:
            self.start: bytes = file.read(4096)

    @property
    def is_compressed(self) -> bool:
        return self._unpack is not None

    def error(self, problem: str, row: int | None = None) -> InputError:
        return InputError(f"{self.name}: {problem}" if row is None else f"{self.name}, row {row}: {problem}")

    def chunks(self) -> Iterator[bytes]:
        """The unpacked content, piece by piece."""
        total = 0
        with self._unpacked() as file:
            while chunk := file.read(self._chunk_bytes):
                total += len(chunk)
                self.check_expansion(total, "If it is sound, unpack it first.")
                yield chunk

    def seekable(self) -> IO[bytes]:
        """The unpacked content, for formats that are not read from front to back."""
        if not self.is_compressed:
            return self._open()
        for _ in self.chunks():  # This checks the unpacked size before any of it is kept in memory.
            pass
        return io.BytesIO(b"".join(self.chunks()))

    def check_expansion(self, unpacked_bytes: int, fix: str) -> None:
        if unpacked_bytes > max(FREE_EXPANSION_BYTES, MOST_EXPANSION * self.size):
            raise self.error(
                f"the file unpacks to more than {MOST_EXPANSION} times its size, which is over the limit. {fix}"
            )

    def _open(self) -> IO[bytes]:
        return self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)

    @contextmanager
    def _unpacked(self) -> Iterator[IO[bytes]]:
        with self._reading(), self._open() as file:
            yield file if self._unpack is None else self._unpack(file)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise self.error("there is no such file. Check the path.") from None
        except IsADirectoryError:
            raise self.error("this is a folder. Name a file in it.") from None
        except (OSError, EOFError, zlib.error) as error:
            if isinstance(error, OSError) and error.strerror:
                raise self.error(f"cannot be read ({error.strerror}). Check the path and access.") from None
            raise self.error("the compressed data is damaged or cut short. Copy the file again.") from None
