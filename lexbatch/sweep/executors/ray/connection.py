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
from pathlib import Path
from queue import Empty, Queue

from lexbatch.children import receive, send, start_child
from lexbatch.errors import RunError
from lexbatch.sweep.executors.ray.messages import PoolConfig, PoolStatus, RayFailedError

_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
# A head node asks cloud metadata addresses over HTTP whatever it is told. A proxy on the discard port stops that.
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
_LONGEST_TEMP_PATH = 34  # Ray's folders and socket names take up the rest of the 107 bytes that a socket's path has.


def kill_ray_processes(leader: int, folder: str) -> None:
    """End every other process that descends from the child, which is all of a local Ray, and remove their folder."""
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
    def __init__(self, config: PoolConfig) -> None:
        if not hasattr(os, "getsid"):
            raise RayFailedError("lexbatch does not start Ray on this operating system.")
        self._is_local = config.is_local
        short = len(os.fsencode(tempfile.gettempdir())) + len("/ray-12345678") <= _LONGEST_TEMP_PATH
        environment = dict(_QUIET)
        try:
            self._folder = tempfile.mkdtemp(prefix="ray-", dir=None if short else "/tmp")
            if config.is_local:
                token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
                environment |= LOOPBACK_ENVIRONMENT | token | {"RAY_TMPDIR": self._folder}
            with open(f"{self._folder}/errors", "wb") as errors:
                self._process = start_child(
                    "lexbatch.sweep.executors.ray.child", self._folder, environment=environment, stderr=errors
                )
        except OSError as error:
            raise RayFailedError(f"Ray did not start ({error}).") from error
        # The queue is short, so that the driver holds few result files however many workers there are.
        self._statuses: Queue[PoolStatus | Exception | None] = Queue(2)
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        send(self._process.stdin, config)

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            for status in receive(pipe):
                self._statuses.put(status)
        self._statuses.put(None)

    def submit(self, key: int, for_gpu: bool, shard: bytes) -> None:
        send(self._process.stdin, (key, for_gpu, shard))

    def status(self, timeout: float) -> PoolStatus | None:
        try:
            message = self._statuses.get(timeout=timeout)
        except Empty:
            return None
        if isinstance(message, PoolStatus):
            return message
        raise message or self._exit_error()

    def _exit_error(self) -> RunError:
        """Why the child has ended, from the last line of its traceback if it left one."""
        lines = ["one of its processes was killed, or has crashed"]
        with suppress(OSError):
            written = Path(self._folder, "errors").read_text(errors="replace")
            lines += written.partition("Traceback")[2].strip().splitlines()
        if self._is_local:
            return RayFailedError(f"Ray has stopped ({lines[-1][:200]}).")
        return RunError(f"The connection to Ray is lost ({lines[-1][:200]}). Check the head node and the driver's.")

    def close(self) -> None:
        kill_ray_processes(self._process.pid, self._folder)
        self._process.wait()
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()
        while self._reader.is_alive():
            with suppress(Empty):
                self._statuses.get(timeout=0.01)
