"""One driver at a time in a run folder."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import filelock
import psutil

from lexbatch.errors import InputError, RunError
from lexbatch.store.folder import Folder

LOCK = ".lock"
_RENEW_SECONDS = 10
_EXPIRY_SECONDS = 60


def lock(folder: Folder) -> AbstractContextManager[None]:
    """Hold the folder, or refuse. A driver that was killed holds nothing."""
    return _lease(folder) if folder.remote else _file_lock(folder)


def _in_use(folder: Folder, detail: str = "") -> InputError:
    return InputError(
        f"Another driver is running in {folder.location}{detail}. Wait for it, stop it, or choose another output."
    )


@contextmanager
def _file_lock(folder: Folder) -> Iterator[None]:
    folder.make()
    held = filelock.FileLock(folder.path(LOCK))
    try:
        held.acquire(blocking=False)
    except filelock.Timeout:
        raise _in_use(folder) from None
    except OSError as error:
        raise RunError(f"Could not lock {folder.location}: {error.strerror}.") from error
    try:
        yield
    finally:
        held.release()


def _holder(folder: Folder) -> dict[str, Any] | None:
    """The lease in force, if any."""
    try:
        lease = json.loads(folder.read(LOCK)) if folder.exists(LOCK) else None
    except ValueError:
        return None
    if lease is None or time.time() - lease["renewed"] > _EXPIRY_SECONDS:
        return None
    if lease["host"] == socket.gethostname():
        try:
            return None if psutil.Process(lease["pid"]).status() == psutil.STATUS_ZOMBIE else lease
        except psutil.NoSuchProcess:
            return None
    return lease


@contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    """An object store has no locks, so the driver keeps renewing a note that it is alive."""
    mine = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}
    finished = threading.Event()

    def renew() -> None:
        folder.write(LOCK, json.dumps(mine | {"renewed": time.time()}).encode())

    def keep_renewing() -> None:
        while not finished.wait(_RENEW_SECONDS):
            with suppress(RunError):
                renew()

    if (holder := _holder(folder)) is None:
        renew()
        time.sleep(0.5)  # Of two drivers that start together, the later writer wins, and both get to see that.
        holder = _holder(folder)
    if holder and holder["token"] != mine["token"]:
        raise _in_use(folder, f" (on {holder['host']}; if it has died, its hold ends within {_EXPIRY_SECONDS} s)")
    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        finished.set()
        renewer.join()
        with suppress(RunError):
            folder.delete(LOCK)
