"""A cluster of three hosts, each with a network and a view of the disk of its own. None has a route out."""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from processes import Process, command, paced_workers
from runs import inline, result_files, rows_of

from lexbatch.sweep.executors.ray.connection import LOOPBACK_ENVIRONMENT

pytestmark = [pytest.mark.processes, pytest.mark.usefixtures("in_tmp", "no_report")]

PACED = "sweep.wavelengths=8 sweep.k=[1,3] solvers=[wlex,schedulers:paced] instances=20000"
ADDRESSES = ["10.77.0.1", "10.77.0.2", "10.77.0.3"]
HEAD = f"{ADDRESSES[0]}:6379"


class Host:
    """Its namespaces last as long as its processes. The first host holds the switch, so this machine gains no link."""

    def __init__(self, stack, address, first=None):
        self._stack, self.address = stack, address
        script = "mount -t tmpfs none runs && ip link set lo up && echo made && exec sleep infinity"
        holder = stack.enter_context(Process(["unshare", "--net", "--mount", "sh", "-c", script], f"{address}.log"))
        holder.wait_until(lambda: "made" in holder.output, "the host")
        self.pid, self.port = holder.popen.pid, f"port{address[-1]}"
        self.on_network = ["nsenter", f"--target={self.pid}", "--net"]
        if first:
            first.run(f"ip link add {self.port} type veth peer name lan netns {self.pid}")
            first.run(f"ip link set {self.port} master lan up")
        else:
            self.run("ip link add lan address 02:00:00:00:00:01 type bridge")
        self.run(f"ip address add {address}/24 dev lan && ip link set lan up")

    def _inside(self, script):
        return [*self.on_network, "--mount", "--wd=/", "sh", "-c", script]

    def run(self, script):
        return subprocess.run(self._inside(script), check=True, capture_output=True, text=True).stdout

    def start_ray(self, role, environment):
        script = (
            f"{sys.executable} {Path(sys.executable).with_name('ray')} start --block {role} "
            f"--node-ip-address={self.address} --object-store-memory=100000000"
        )
        node = self._stack.enter_context(Process(self._inside(script), f"ray-{self.address}.log", environment))
        node.wait_until(lambda: "Ray runtime started" in node.output, "the node's start")
        return node


def test_one_host_joins_late_and_one_is_cut_off():
    Path("runs").mkdir()
    probe = "mount -t tmpfs none runs && ip link add type veth && ip link add type bridge"
    tools = all(map(shutil.which, ("unshare", "nsenter", "ip")))
    if not tools or subprocess.run(["unshare", "--net", "--mount", "sh", "-c", probe], capture_output=True).returncode:
        pytest.skip("network namespaces cannot be made here")
    with ExitStack() as stack:
        temp = stack.enter_context(tempfile.TemporaryDirectory(prefix="ray-", dir="/tmp", ignore_cleanup_errors=True))
        environment = LOOPBACK_ENVIRONMENT | {
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
            **dict.fromkeys(("no_proxy", "NO_PROXY"), ",".join(["127.0.0.1", "localhost", *ADDRESSES])),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            "RAY_TMPDIR": temp,
            "RAY_health_check_period_ms": "500",
            "RAY_health_check_timeout_ms": "5000",
            "RAY_health_check_failure_threshold": "4",
            "PYTHONUNBUFFERED": "1",
            "PACE": os.getcwd(),
        }
        head = Host(stack, ADDRESSES[0])
        early, late = (Host(stack, address, head) for address in ADDRESSES[1:])
        for host in (early, late):
            host.run(f"mount -t tmpfs none {temp}")
        head.start_ray("--head --port=6379 --num-cpus=0 --include-dashboard=false", environment)
        Path("slow").touch()
        settings = f"{PACED} executor=cluster executor.address={HEAD} executor.wait=90 output=runs/run"
        driver = stack.enter_context(command(settings, within=head.on_network, **environment))
        early.start_ray(f"--address={HEAD} --num-cpus=1", environment)
        driver.wait_until(lambda: result_files("runs/run"), "a file")
        for host in (head, early, late):
            assert host.run(f"ls {Path('runs').absolute()}; ip route show default") == ""
        joined = late.start_ray(f"--address={HEAD} --num-cpus=1", environment)
        driver.wait_until(lambda: joined.has(paced_workers()), "work on the late host")
        head.run(f"ip link set {early.port} down")
        Path("slow").unlink()
        assert driver.finish() == 0, driver.output
    assert rows_of("runs/run") == rows_of(inline(PACED, "undisturbed"))
