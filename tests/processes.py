"""Real processes for tests: the command, and the nodes of a Ray cluster on loopback."""

import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

TESTS = Path(__file__).parent
PATIENCE = 300
UNHURRIED = {"RAY_worker_niceness": "0"}  # At Ray's usual 15, a busy machine would starve the workers.


def wait_until(condition, what, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"Still waiting for {what}."
        time.sleep(0.3)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Process:
    """A command in a process group of its own, as a shell would start it. Leaving the block ends all that it began."""

    def __init__(self, command, log, environment=(), cwd=None):
        self._log = Path(log).absolute()
        with self._log.open("w") as file:
            self.popen = subprocess.Popen(
                list(map(str, command)),
                stdout=file,
                stderr=file,
                stdin=subprocess.DEVNULL,
                cwd=cwd,
                env=os.environ | UNHURRIED | dict(environment),
                start_new_session=True,
            )
        self._family = {psutil.Process(self.popen.pid)}

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill_family()

    @property
    def output(self):
        return self._log.read_text()

    def family(self):
        """The process and every descendant ever seen, as far as they are alive."""
        alive = []
        for member in list(self._family):
            with suppress(psutil.Error):
                if member.is_running() and member.status() != psutil.STATUS_ZOMBIE:
                    alive.append(member)
        with suppress(psutil.Error):
            children = psutil.Process(self.popen.pid).children(recursive=True) if self.popen.poll() is None else []
            alive += set(children) - self._family
        self._family.update(alive)
        return alive

    def member(self, word):
        """The one of the family that has this word in the name of its program or its script."""
        for member in self.family():
            with suppress(psutil.Error):
                if word in " ".join(member.cmdline()[:4]).partition(" --")[0]:
                    return member
        return None

    def has(self, pids):
        return pids & {member.pid for member in self.family()}

    def kill_family(self):
        for member in self.family():
            with suppress(psutil.Error):
                member.kill()
        self.popen.wait()

    def wait_until(self, condition, what):
        def holds():
            ended = self.popen.poll() is not None
            self.family()
            if condition():
                return True
            assert not ended, f"It ended before {what}:\n{self.output}"

        wait_until(holds, what)

    def finish(self):
        self.wait_until(lambda: self.popen.poll() is not None, "its end")
        return self.popen.returncode


def python(arguments, log="driver.log", within=(), **environment):
    environment = {"PYTHONPATH": str(TESTS), "PACE": os.getcwd()} | environment
    return Process([*within, sys.executable, *arguments], log, environment)


def command(settings, log="driver.log", within=(), **environment):
    return python(["-m", "lexbatch", *settings.split()], log, within, **environment)


def paced_workers():
    return {int(path.stem) for path in Path().glob("*.pid")}
