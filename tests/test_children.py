"""Child processes that talk in pickles."""

import errno
import fcntl
import sys
from pathlib import Path

import pytest

from lexbatch.children import receive, send, start_child

pytestmark = [pytest.mark.usefixtures("in_tmp"), pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")]


def test_a_child_works_when_the_quota_of_pipe_pages_is_used_up(monkeypatch):
    Path("echo.py").write_text("import sys\ndef main(): sys.stdout.buffer.write(sys.stdin.buffer.read())")
    refused = []

    def refuse(pipe, command, size):
        refused.append(command)
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(fcntl, "fcntl", refuse)
    message = bytes(3 << 20)
    with start_child("echo", environment={}, stderr=None) as child:
        send(child.stdin, message)
        child.stdin.close()
        assert list(receive(child.stdout)) == [message]
    assert set(refused) == {fcntl.F_SETPIPE_SZ}
