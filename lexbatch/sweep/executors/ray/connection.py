"""Reach Ray through a child process, which starts it on loopback or joins a cluster, and which may die without harm.

Ray reads its settings on import, replaces signal handlers, and ends a process whose node has failed. In a child,
none of that touches the driver or its caller. Only a Ray that the caller has joined already is used directly.
"""

import os
import secrets
import shutil
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from queue import Empty, Queue
from typing import Protocol

from lexbatch.children import receive, send, start_child
from lexbatch.errors import RunError

_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
# A head node asks cloud metadata addresses over HTTP whatever it is told. A proxy on the discard port takes that.
PROXIES = {
    spell(name): value
    for spell in (str.lower, str.upper)
    for name, value in {
        "http_proxy": "http://127.0.0.1:9",
        "https_proxy": "http://127.0.0.1:9",
        "no_proxy": "127.0.0.1,localhost",
    }.items()
}
LOOPBACK_ENVIRONMENT = {**_QUIET, **PROXIES, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
WITHOUT_RAY = "executor=inline runs without it."
_LONGEST_TEMP_PATH = 34  # Ray's folders and socket names take up the rest of the 107 bytes that a socket's path has.


@dataclass(frozen=True)
class Terms:
    """What a pool is to do."""

    setup: object  # for each worker, before its first shard
    backend: str
    workers: int | None
    patience: float  # seconds without any worker
    own: bool  # whether Ray is started for this run alone
    address: str


@dataclass
class Report:
    """How a pool stands, and what has happened since its last report."""

    worker_counts: tuple[int, int] = (0, 0)  # workers on cores and on GPUs
    room: int = 0  # how many shards it takes at once for the cores
    ended: list[tuple[int, bytes | tuple[str, bool]]] = field(default_factory=list)  # an outcome, or a Lost's fields
    notes: list[tuple[int, str]] = field(default_factory=list)  # with their levels for logging


class Link(Protocol):
    def submit(self, key: int, for_gpu: bool, shard: bytes) -> None: ...

    def report(self, timeout: float) -> Report | None: ...

    def close(self) -> None: ...


def connect(terms: Terms, joined: bool) -> Link:
    if not joined:
        return Child(terms)
    from lexbatch.sweep.executors.ray.pool import Pool

    return Pool(terms)


def clear_away(leader: int, folder: str) -> None:
    """End every other process of the child's session, which is all of a local Ray, and remove their folder."""
    import psutil

    def others() -> list[int]:
        found = []
        for pid in set(psutil.pids()) - {os.getpid()}:
            with suppress(OSError, psutil.Error):
                if os.getsid(pid) == leader and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                    found.append(pid)
        return found

    for _ in range(100):  # One of them may start another just before its end.
        if not (pids := others()):
            break
        for pid in pids:
            with suppress(psutil.Error):
                psutil.Process(pid).kill()
        time.sleep(0.02)
    shutil.rmtree(folder, ignore_errors=True)


class Child:
    def __init__(self, terms: Terms) -> None:
        if not hasattr(os, "getsid"):
            raise RunError(f"lexbatch does not start Ray on this operating system. {WITHOUT_RAY}")
        self._own = terms.own
        short = len(os.fsencode(tempfile.gettempdir())) + len("/ray-12345678") <= _LONGEST_TEMP_PATH
        environment = dict(_QUIET)
        try:
            self._folder = tempfile.mkdtemp(prefix="ray-", dir=None if short else "/tmp")
            if terms.own:
                token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
                environment |= LOOPBACK_ENVIRONMENT | token | {"RAY_TMPDIR": self._folder}
            with open(f"{self._folder}/errors", "wb") as errors:
                self._process = start_child(
                    "lexbatch.sweep.executors.ray.child", self._folder, environment=environment, stderr=errors
                )
        except OSError as error:
            raise RunError(f"Ray did not start ({error}). {WITHOUT_RAY}") from error
        assert self._process.stdin
        self._orders = self._process.stdin
        # Few, so that the files held by the driver stay few however many workers there are.
        self._reports: Queue[Report | Exception | None] = Queue(2)
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        send(self._orders, terms)

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            for report in receive(pipe):
                self._reports.put(report)
        self._reports.put(None)

    def submit(self, key: int, for_gpu: bool, shard: bytes) -> None:
        send(self._orders, (key, for_gpu, shard))

    def report(self, timeout: float) -> Report | None:
        try:
            message = self._reports.get(timeout=timeout)
        except Empty:
            return None
        if isinstance(message, Report):
            return message
        raise message or RunError(self._last_words())

    def _last_words(self) -> str:
        lines = ["one of its processes was killed, or has crashed"]
        with suppress(OSError):
            written = Path(self._folder, "errors").read_text(errors="replace")
            lines += written.partition("Traceback")[2].strip().splitlines()
        if self._own:
            return f"Ray has stopped ({lines[-1][:200]}). {WITHOUT_RAY}"
        return f"The connection to Ray is lost ({lines[-1][:200]}). Check the head node and the driver's."

    def close(self) -> None:
        clear_away(self._process.pid, self._folder)
        self._process.wait()
        with suppress(OSError):
            self._orders.close()
        while self._reader.is_alive():
            with suppress(Empty):
                self._reports.get(timeout=0.01)
