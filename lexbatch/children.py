"""Child processes of Python that talk in pickles, and what a fork must not inherit. This module is quick to import."""

import os
import pickle
import subprocess
import sys
import sysconfig
import weakref
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import IO, Any

_not_for_forks: "weakref.WeakSet[IO[bytes]]" = weakref.WeakSet()


def standard_library_first() -> list[str]:
    """The import path, so ordered that a user's `queue.py` cannot stand in for Python's."""
    library = sysconfig.get_path("stdlib")
    standard = library, os.path.join(library, "lib-dynload")
    return sorted(sys.path, key=lambda folder: folder not in standard)


def start_child(module: str, *arguments: str, environment: Mapping[str, str], stderr: Any) -> "subprocess.Popen[bytes]":
    """Call `module.main()` in a new interpreter with this one's import path, and pipes for its input and output.

    The child leads a process group and a terminal session of its own, so Ctrl-C reaches only its parent. It should
    end when its input closes, which is how it learns that the parent was killed.
    """
    path = os.pathsep.join(map(os.path.abspath, standard_library_first()))
    child = subprocess.Popen(
        # With -m, Ray would put the module's folder on the path of every worker.
        [sys.executable, "-P", "-c", f"from {module} import main; main()", *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stderr,
        env={**os.environ, **environment, "PYTHONPATH": path},
        start_new_session=True,
    )
    assert child.stdin
    close_in_forks(child.stdin)
    if sys.platform == "linux":
        import fcntl

        # Large pipes are faster. A user whose quota of pipe pages is used up is refused them, and keeps small ones.
        for pipe in filter(None, (child.stdin, child.stdout)):
            with suppress(OSError):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 20)
    return child


def send(pipe: IO[bytes] | None, message: object) -> None:
    with suppress(OSError, ValueError):  # The other side has gone, which the reader of its pipe finds out.
        assert pipe
        pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
        pipe.flush()


def receive(pipe: IO[bytes] | None) -> Iterator[Any]:
    """The messages on a pipe, until the other side has gone."""
    with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
        while pipe:
            yield pickle.load(pipe)


def close_in_forks(file: IO[bytes]) -> None:
    """A fork of the caller's would otherwise hold the file's lock, or keep its pipe open, for as long as it lives."""
    _not_for_forks.add(file)


def _close_inherited() -> None:
    for file in list(_not_for_forks):
        # The descriptor stays taken, since the file object will close it, and may flush a buffer into it.
        with suppress(OSError, ValueError), open(os.devnull, "r+b") as nowhere:
            os.dup2(nowhere.fileno(), file.fileno(), inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited)
