"""A run's folder, on a disk or in an object store. A file in it appears whole or not at all."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from lexbatch.errors import InputError, RunError

RESULTS, REPORT = "results", "report.html"
# Unfinished files wait outside `results`, because Polars reads even hidden files there.
PARTIAL = ".partial"

Location = str | os.PathLike[str]


def is_remote(location: Location) -> bool:
    return "://" in str(location) and not str(location).startswith("file://")


def without_secrets(location: str) -> str:
    """A URI without the user name and password that it may hold."""
    if not is_remote(location):
        return location
    scheme, _, rest = location.partition("://")
    authority, slash, path = rest.partition("/")
    return f"{scheme}://{authority.rpartition('@')[2]}{slash}{path}"


def _with_settings(uri: str) -> str:
    """Add the endpoint and region from the environment. Arrow would otherwise ask Amazon where the bucket is."""
    parts = urlsplit(uri)
    if parts.scheme != "s3":
        return uri
    settings = {}
    if region := os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
        settings["region"] = region
    if endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        settings |= {"scheme": urlsplit(endpoint).scheme, "endpoint_override": urlsplit(endpoint).netloc}
    return parts._replace(query=urlencode(settings | dict(parse_qsl(parts.query)))).geturl()


class Folder:
    """Names are relative to the folder and use `/`."""

    def __init__(self, location: Location) -> None:
        self.remote = is_remote(location)
        if re.match("s3:(?!//)", str(location)):
            raise InputError(f"{location} lacks a slash. Write s3://bucket/name.")
        try:
            if "://" in str(location):
                self.uri = _with_settings(str(location))
                self.filesystem, root = fs.FileSystem.from_uri(self.uri)
            else:
                self.uri = root = Path(location).expanduser().absolute().as_posix()
                self.filesystem = fs.LocalFileSystem()
        except (pa.ArrowException, OSError, ValueError) as error:
            cause = without_secrets(str(error).replace(str(location), without_secrets(str(location))))
            raise InputError(
                f"{without_secrets(str(location))} cannot be opened ({cause}). Give a folder, or s3://bucket/name."
            ) from None
        self.root = root.rstrip("/")
        self.location = without_secrets(str(location)) if self.remote else self.root

    def path(self, name: str) -> str:
        return f"{self.root}/{name}" if name else self.root

    @contextmanager
    def _trying_to(self, action: str, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            raise RunError(f"Could not {action} {name or 'the folder'} in {self.location}: {cause}.") from error

    def kind(self, name: str = "") -> fs.FileType:
        with self._trying_to("look for", name):
            return self.filesystem.get_file_info(self.path(name)).type

    def exists(self, name: str) -> bool:
        return self.kind(name) != fs.FileType.NotFound

    def names(self, subfolder: str = "") -> list[str]:
        with self._trying_to("list", subfolder):
            entries = self.filesystem.get_file_info(fs.FileSelector(self.path(subfolder), allow_not_found=True))
        return sorted(entry.base_name for entry in entries)

    def read(self, name: str) -> bytes:
        with self._trying_to("read", name), self.filesystem.open_input_file(self.path(name)) as file:
            return file.read()

    def make(self, subfolder: str = "") -> None:
        if not self.remote:
            with self._trying_to("make", subfolder):
                os.makedirs(self.path(subfolder), exist_ok=True)

    def write(self, name: str, content: bytes) -> None:
        if self.remote:
            with self._trying_to("write", name), self.filesystem.open_output_stream(self.path(name), None) as upload:
                upload.write(content)
            return
        self.make(PARTIAL)
        self.make(name.rpartition("/")[0])
        partial = self.path(f"{PARTIAL}/{uuid.uuid4().hex}")
        with self._trying_to("write", name):
            try:
                with open(partial, "wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(partial, self.path(name))
            finally:
                with suppress(FileNotFoundError):
                    os.remove(partial)

    def write_table(self, name: str, table: pa.Table) -> None:
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, compression="zstd")
        self.write(name, sink.getvalue().to_pybytes())

    def delete(self, name: str) -> None:
        with self._trying_to("delete", name), suppress(FileNotFoundError):
            self.filesystem.delete_file(self.path(name))

    def move(self, name: str, target: str) -> None:
        self.make(target.rpartition("/")[0])
        with self._trying_to("move", name):
            self.filesystem.move(self.path(name), self.path(target))
