"""One driver at a time, also where the file system has no flock."""

import errno
import fcntl
import json
import multiprocessing
import os
import socket
import subprocess
import time
from pathlib import Path

import pytest
from processes import wait_until

from lexbatch.errors import InputError, RunError
from lexbatch.store import lock as locks
from lexbatch.store.folder import Folder
from lexbatch.store.lock import LOCK, lock


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_RENEW_SECONDS", 0.1)
    monkeypatch.setattr(locks, "_SETTLING_SECONDS", 0)
    return Folder(tmp_path)


def break_flock(monkeypatch, number=errno.ENOSYS):
    def flock(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


def leave_lease(folder, host="elsewhere", pid=1, age=0):
    folder.write(LOCK, json.dumps({"host": host, "pid": pid, "token": "theirs", "renewed": time.time() - age}).encode())


@pytest.mark.parametrize("number", [None, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_second_driver_is_refused_until_the_first_has_left(folder, monkeypatch, number):
    if number:
        break_flock(monkeypatch, number)
    for _ in range(2):
        with lock(folder), pytest.raises(InputError, match="Another driver is running"), lock(Folder(folder.root)):
            pass


@pytest.mark.parametrize("has_flock", [False, True])
@pytest.mark.parametrize("age", [0, -10_000, 10_000], ids=["same clock", "clock ahead", "clock behind"])
def test_a_dead_drivers_lease_is_waited_out(folder, monkeypatch, age, has_flock):
    if not has_flock:
        break_flock(monkeypatch)
    monkeypatch.setattr(locks, "_EXPIRY_SECONDS", 0.3)
    began = time.monotonic()
    leave_lease(folder, age=age)
    with lock(folder):
        assert time.monotonic() - began > (0.24 if age > 0 else 0.29)
        assert b"theirs" not in folder.read(LOCK)


def test_a_lease_that_is_garbled_or_of_a_dead_process_here_is_not_waited_for(folder, monkeypatch, caplog):
    break_flock(monkeypatch)
    caplog.set_level("INFO", "lexbatch")
    (dead := subprocess.Popen(["true"])).wait()
    for leave in (
        lambda: leave_lease(folder, socket.gethostname(), dead.pid),
        lambda: folder.write(LOCK, b'{"host": 3}'),
        lambda: folder.write(LOCK, b"\xff"),
    ):
        leave()
        with lock(folder):
            assert json.loads(folder.read(LOCK))["pid"] == os.getpid()
    assert not caplog.text


def test_a_driver_whose_lease_was_taken_changes_nothing_more(folder, monkeypatch):
    break_flock(monkeypatch)
    with lock(folder):
        wait_until(lambda: leave_lease(Folder(folder.root)) or folder.lease_lost, "the driver to notice")
        for change in (lambda: folder.write("file", b""), lambda: folder.delete(LOCK)):
            with pytest.raises(RunError, match="on elsewhere, has taken over"):
                change()
    assert b"theirs" in Path(folder.path(LOCK)).read_bytes()


def test_a_live_lease_holds_although_its_clock_is_behind(folder, monkeypatch):
    break_flock(monkeypatch)
    leave_lease(folder, age=90)
    monkeypatch.setattr(time, "sleep", lambda seconds: leave_lease(folder, age=90))
    with pytest.raises(InputError, match="Another driver is running"), lock(folder):
        pass


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_does_not_keep_the_folder_locked(folder):
    context = multiprocessing.get_context("fork")
    started = context.Event()
    with lock(folder):
        fork = context.Process(target=lambda: (started.set(), time.sleep(60)))
        fork.start()
        started.wait()
    try:
        with lock(folder):
            assert fork.is_alive()
    finally:
        fork.kill()


def test_a_pid_of_another_container_is_not_taken_for_dead(folder, monkeypatch, caplog):
    monkeypatch.setattr(locks, "_EXPIRY_SECONDS", 0.1)
    caplog.set_level("INFO", "lexbatch")
    (dead := subprocess.Popen(["true"])).wait()
    lease = {"host": socket.gethostname(), "pid": dead.pid, "token": "theirs", "renewed": 0, "namespace": "another"}
    folder.write(LOCK, json.dumps(lease).encode())
    with lock(folder):
        assert "Waiting up to" in caplog.text
