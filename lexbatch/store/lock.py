"""One driver at a time in a run folder: by `flock` where that works, and otherwise by a lease."""

import errno
import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from typing import IO

from lexbatch.children import close_in_forks
from lexbatch.errors import InputError, RunError
from lexbatch.store.folder import Folder

log = logging.getLogger(__name__)

LOCK = ".lock"
_RENEW_SECONDS, _EXPIRY_SECONDS = 10.0, 60.0
_SETTLING_SECONDS = 0.5
_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}


@contextmanager
def lock(folder: Folder) -> Iterator[None]:
    """Hold the folder's lock, or raise InputError if another driver has it. The lock of a killed driver expires."""
    with ExitStack() as stack:
        folder.make()
        file = None if folder.remote else stack.enter_context(folder.attempt("open", LOCK, _open))
        if file is None or not _flock(folder, file):
            stack.close()
            stack.enter_context(_leased(folder))
        elif os.fstat(file.fileno()).st_size:  # Another machine may have mounted the folder without flock.
            _wait_out_lease(folder)
            file.truncate(0)
        yield


def _open(path: str) -> IO[bytes]:
    close_in_forks(file := open(path, "a+b"))  # noqa: SIM115
    return file


def _in_use(folder: Folder, detail: str = "") -> InputError:
    return InputError(
        f"Another driver is running in {folder.location}{detail}. Wait for it, stop it, or choose another output."
    )


def _flock(folder: Folder, file: IO[bytes]) -> bool:
    """Take the lock. Return False if the file system has no `flock`, as on some Lustre and NFS mounts."""
    try:
        import fcntl

        fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise _in_use(folder) from None
    except ImportError:
        return False
    except OSError as error:
        if error.errno in _NO_FLOCK:
            return False
        raise RunError(f"Could not lock {folder.location}: {error.strerror}.") from error
    return True


@dataclass(frozen=True)
class _Lease:
    """A note that a driver is alive, which it keeps renewing."""

    host: str
    pid: int
    token: str
    renewed: float
    namespace: str | None = None  # The pid's namespace is needed because containers may share a host's name.

    @classmethod
    def read(cls, folder: Folder) -> "_Lease | None":
        with suppress(ValueError, TypeError):
            lease = cls(**json.loads(folder.read(LOCK))) if folder.exists(LOCK) else None
            return lease and replace(lease, pid=int(lease.pid), renewed=float(lease.renewed))
        return None

    def renew(self, folder: Folder) -> None:
        folder.write(LOCK, json.dumps(asdict(self) | {"renewed": time.time()}).encode())

    @property
    def has_died_here(self) -> bool:
        import psutil

        if self.host != socket.gethostname() or self.namespace not in (None, _pid_namespace()):
            return False
        try:
            return psutil.Process(self.pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True


def _pid_namespace() -> str | None:
    with suppress(OSError):
        return os.readlink("/proc/self/ns/pid")
    return None


def _wait_out_lease(folder: Folder) -> None:
    """Return once any lease has been released or has expired. Raise InputError if its holder renews it."""
    if (first := _Lease.read(folder)) is None or first.has_died_here:
        return
    # The holder's clock may differ from ours, so even a lease that looks old is watched for two renewals.
    left = min(_EXPIRY_SECONDS, max(first.renewed + _EXPIRY_SECONDS - time.time(), 2.5 * _RENEW_SECONDS))
    log.info("A driver on %s has held this run. Waiting up to %.0f s to see if it has died.", first.host, left)
    deadline = time.monotonic() + left
    while time.monotonic() < deadline:
        time.sleep(_RENEW_SECONDS / 10)
        if (lease := _Lease.read(folder)) is None:
            return
        if lease != first:
            raise _in_use(folder, f" (on {lease.host})")


@contextmanager
def _leased(folder: Folder) -> Iterator[None]:
    mine = _Lease(socket.gethostname(), os.getpid(), uuid.uuid4().hex, 0.0, _pid_namespace())
    finished = threading.Event()

    def rival() -> str | None:
        lease = _Lease.read(folder)
        return lease.host if lease and lease.token != mine.token else None

    def keep_renewing() -> None:
        while not finished.wait(_RENEW_SECONDS):
            with suppress(RunError):
                if host := rival():  # This driver was paused or cut off for longer than a lease lasts.
                    folder.lease_lost = f"Another driver, on {host}, has taken over the run in {folder.location}."
                    return
                mine.renew(folder)

    _wait_out_lease(folder)
    mine.renew(folder)
    time.sleep(_SETTLING_SECONDS)  # Of two drivers that start together, the later writer wins, and both see that.
    if host := rival():
        raise _in_use(folder, f" (on {host})")
    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        finished.set()
        renewer.join()
        with suppress(RunError):
            if not rival():
                folder.delete(LOCK)
