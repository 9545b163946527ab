"""A run's folder, on a disk or in an object store. A file in it is written atomically."""

import logging
import os
import random
import re
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from lexbatch.errors import InputError, RunError
from lexbatch.store.uri import for_arrow, is_remote, without_secrets

log = logging.getLogger(__name__)

RESULTS, REPORT = "results", "report.html"
# Unfinished files wait outside `results`, because Polars reads even hidden files there.
PARTIAL = ".partial"

Location = str | os.PathLike[str]
T = TypeVar("T")

_PATIENCE_SECONDS, _FIRST_PAUSE, _LONGEST_PAUSE = 180.0, 0.5, 10.0
# Arrow tells an object store's errors apart only in words.
# NO_SUCH_UPLOAD answers the repeat of an upload's last step, if the first reply was lost. Writing again does no harm.
_TRANSIENT = re.compile(
    r"SLOW_DOWN|SERVICE_UNAVAILABLE|INTERNAL_FAILURE|THROTTLING|NO_SUCH_UPLOAD|HTTP status (5\d\d|408|409|429)"
)
_UNREACHABLE = re.compile(r"NETWORK_CONNECTION|REQUEST_TIMEOUT")


class OutageError(RunError):
    """An object store has failed in a way that may pass."""


class Folder:
    """Names are relative to the folder and use `/`."""

    stop_requested = False  # The process has been asked to stop, so no folder waits for an outage to end.

    def __init__(self, location: Location, known: bool = False) -> None:
        """Unless the store is `known` to have answered before, a failure to connect means a wrong address: no retry."""
        self.given = str(location)  # This may hold credentials, so it must never be shown.
        self.remote = is_remote(location)
        self.lease_lost = ""  # Once another driver has the folder, every change fails with this message.
        self._known, self._given_up = known, False
        if re.match("s3:(?!//)", str(location)):
            raise InputError("The URI lacks a slash after s3:. Write s3://bucket/name.")
        try:
            if "://" in str(location):
                self.uri = for_arrow(str(location))
                self.filesystem, root = fs.FileSystem.from_uri(self.uri)
                self.uri = for_arrow(self.uri, getattr(self.filesystem, "region", None))  # Workers need not look it up.
            else:
                self.uri = root = Path(location).expanduser().absolute().as_posix()
                self.filesystem = fs.LocalFileSystem()
        except (pa.ArrowException, OSError, ValueError) as error:
            # Arrow may quote a part of the URI, in which a secret could no longer be recognised.
            shown = without_secrets(str(location))
            cause = str(error) if shown == str(location) else re.sub("'.*'", "it", str(error), flags=re.DOTALL)
            raise InputError(
                f"{shown} cannot be opened ({without_secrets(cause)}). Give a folder, or s3://bucket/name."
            ) from None
        self.root = root.rstrip("/")
        self.location = without_secrets(str(location)) if self.remote else self.root

    def path(self, name: str) -> str:
        return f"{self.root}/{name}" if name else self.root

    def attempt(self, action: str, name: str, operation: Callable[[str], T]) -> T:
        """Call `operation` on the name's path. During an outage of an object store, retry with backoff."""
        began, pause = time.monotonic(), _FIRST_PAUSE
        while True:
            try:
                result = operation(self.path(name))
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno else without_secrets(str(error)).strip().rstrip(".")
                message = f"Could not {action} {name or 'the folder'} in {self.location}: {cause}."
                if not (self.remote and (_TRANSIENT.search(cause) or (self._known and _UNREACHABLE.search(cause)))):
                    raise RunError(message) from error
                if self._given_up or Folder.stop_requested or time.monotonic() - began > _PATIENCE_SECONDS:
                    self._given_up = True  # Closing the run must not wait as long again.
                    raise OutageError(message) from error
            else:
                self._known, self._given_up = True, False
                return result
            if pause == _FIRST_PAUSE:
                log.warning("%s Trying again for up to %.0f s.", message, _PATIENCE_SECONDS)
            until = time.monotonic() + pause * random.SystemRandom().uniform(0.5, 1)  # Jitter keeps workers apart.
            while time.monotonic() < until and not Folder.stop_requested:
                time.sleep(0.05)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def check_held(self) -> None:
        if self.lease_lost:
            raise RunError(self.lease_lost)

    def kind(self, name: str = "") -> fs.FileType:
        return self.attempt("look for", name, self.filesystem.get_file_info).type

    def exists(self, name: str) -> bool:
        return self.kind(name) != fs.FileType.NotFound

    def names(self, subfolder: str = "") -> list[str]:
        def entries(path: str) -> list[fs.FileInfo]:
            return self.filesystem.get_file_info(fs.FileSelector(path, allow_not_found=True))

        return sorted(entry.base_name for entry in self.attempt("list", subfolder, entries))

    def read(self, name: str) -> bytes:
        def read_all(path: str) -> bytes:
            with self.filesystem.open_input_file(path) as file:
                return file.read()

        return self.attempt("read", name, read_all)

    def make(self, subfolder: str = "") -> None:
        if not self.remote:
            self.attempt("make", subfolder, lambda path: os.makedirs(path, exist_ok=True))

    def write(self, name: str, content: bytes) -> None:
        def upload(path: str) -> None:
            self.check_held()
            with self.filesystem.open_output_stream(path, None) as stream:
                stream.write(content)

        def save(path: str) -> None:
            self.check_held()
            partial = self.path(f"{PARTIAL}/{uuid.uuid4().hex}")
            try:
                with open(partial, "wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(partial, path)
            finally:
                with suppress(FileNotFoundError):
                    os.remove(partial)

        self.make(PARTIAL)
        self.make(name.rpartition("/")[0])
        self.attempt("write", name, upload if self.remote else save)

    def write_table(self, name: str, table: pa.Table) -> None:
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, compression="zstd")
        self.write(name, sink.getvalue().to_pybytes())

    def delete(self, name: str) -> None:
        def remove(path: str) -> None:
            self.check_held()
            with suppress(FileNotFoundError):
                self.filesystem.delete_file(path)

        self.attempt("delete", name, remove)

    def move(self, name: str, target: str) -> None:
        self.check_held()
        self.make(target.rpartition("/")[0])
        self.attempt("move", name, lambda path: self.filesystem.move(path, self.path(target)))
