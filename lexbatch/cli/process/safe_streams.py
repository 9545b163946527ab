"""Standard output and error that cannot fail a command, as a closed pipe or a full disk would make them."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any


class SafeStream:
    """A text stream that records its first failure, and from then on throws its text away."""

    def __init__(self, stream: Any, descriptor: int) -> None:
        self.failure: OSError | None = None
        if stream is None:  # It was closed at start-up. Occupy its descriptor, or the next file opened would get it.
            self.failure = OSError(errno.EBADF, "it is closed")
            stream = open(os.devnull, "w")  # noqa: SIM115
            os.dup2(stream.fileno(), descriptor)
        if hasattr(stream, "reconfigure"):
            # A file or a pipe gets every character. A terminal can only show those of its own encoding.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._recording_failure():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._recording_failure():
            self._stream.flush()

    @contextmanager
    def _recording_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error
            # Python would otherwise complain again when it flushes at exit.
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextmanager
def safe_streams() -> Iterator[SafeStream]:
    """Wrap standard output and error, and yield the wrapped output so that the caller can check its `failure`."""
    output: Any = SafeStream(sys.stdout, 1)
    errors: Any = SafeStream(sys.stderr, 2)
    with redirect_stdout(output), redirect_stderr(errors):
        try:
            yield output
        finally:
            output.flush()
            errors.flush()
