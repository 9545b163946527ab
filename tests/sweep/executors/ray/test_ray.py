"""The command on one machine, in threads and on a Ray of its own, under every fault that it must survive."""

import ipaddress
import os
import select
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
from processes import Process, command, paced_workers, python, wait_until
from runs import inline, manifest_of, result_files, rows_of, snapshot, summary_of

import lexbatch
from lexbatch.errors import InputError
from lexbatch.solvers.registry import SOLVERS
from lexbatch.sweep.executors import auto
from lexbatch.sweep.executors.ray.connection import LOOPBACK_ENVIRONMENT

pytestmark = [pytest.mark.processes, pytest.mark.usefixtures("in_tmp", "no_report")]

PACED = "sweep.wavelengths=8 sweep.k=[1,3] solvers=[wlex,schedulers:paced] instances=10000"
# `auto` runs this in threads, and the one above on Ray.
ENDLESS = "sweep.wavelengths=8 sweep.k=3 solvers=[wlex] instances=1e10"


def addresses(processes):
    for process in processes:
        with suppress(psutil.Error):
            for connection in process.net_connections():
                yield from (ipaddress.ip_address(end.ip) for end in (connection.laddr, connection.raddr) if end)


def test_a_run_is_quiet_stays_on_loopback_and_gives_inlines_rows(tmp_path):
    settings = (
        "sweep.conversion=[fanin,circular] sweep.load=[0.8,1.2] solvers=[wlex,schedulers:last_fit] precision=0.03"
    )
    long_path, seen = tmp_path / ("too long for a socket " * 4), set()
    long_path.mkdir()
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        url = f"http://127.0.0.1:{proxy.getsockname()[1]}"
        proxies = dict.fromkeys(("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"), url)
        with command(f"{settings} executor=local output=run", TMPDIR=str(long_path), **proxies) as driver:
            driver.wait_until(lambda: seen.update(addresses(driver.family())) or driver.popen.poll() is not None, "end")
            assert driver.finish() == 0, driver.output
            assert not driver.family()
        assert not select.select([proxy], [], [], 0)[0]
    assert seen
    assert all((getattr(address, "ipv4_mapped", None) or address).is_loopback for address in seen)
    notes = driver.output.partition("  solver")[0].splitlines()
    assert all(line.startswith(("Backend: ", "Workers are starting")) or " instances" in line for line in notes), (
        driver.output
    )
    assert rows_of("run") == rows_of(inline(settings, "inline"))


def test_functions_of_a_script_reach_the_workers_and_the_caller_is_left_as_it_was():
    script = """
import os, signal, sys, lexbatch, numpy, schedulers, lexbatch.report.page
lexbatch.report.page.write_report = lambda *arguments: None
schedulers.CHANNELS_SERVED, SERVED, CALLER = 1, 2, os.getpid()
def mine(graph, sessions):
    assert os.getpid() != CALLER
    return numpy.where(numpy.arange(len(sessions)) < SERVED, numpy.arange(len(sessions)), -1)
state = lambda: (dict(os.environ), signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT))
before = state()
try:
    lexbatch.run(["executor=local", "backend=cupy"])
except ValueError as error:
    print(error)
lexbatch.run(solvers=["schedulers:up_to_a_setting", mine], conversion="full", instances=5, output="run")
assert state() == before, set(before[0].items()) ^ set(os.environ.items())
assert "ray" not in sys.modules
"""
    with python(["-c", script], CUDA_VISIBLE_DEVICES="") as caller:
        assert caller.finish() == 0, caller.output
    assert "backend=cupy needs a CUDA GPU" in caller.output
    assert sorted(row["matched"] for row in summary_of("run")) == [1, 2]


def test_a_ray_that_the_caller_has_joined_is_used_and_left_running():
    script = """
import logging, ray, lexbatch, lexbatch.report.page
lexbatch.report.page.write_report = lambda *arguments: None
logging.getLogger("lexbatch").setLevel("INFO"), logging.basicConfig()
ray.init("local", num_cpus=1, include_dashboard=False, object_store_memory=100 << 20)
for seed in (1, 2):
    lexbatch.run(["instances=50", f"seed={seed}", f"output=run{seed}"])
assert ray.get(ray.remote(lambda: 1).remote()) == 1
"""
    with tempfile.TemporaryDirectory(prefix="ray-", dir="/tmp", ignore_cleanup_errors=True) as temp:
        environment = LOOPBACK_ENVIRONMENT | {"RAY_AUTH_TOKEN": "0" * 32, "RAY_TMPDIR": temp}
        with python(["-c", script], **environment) as caller:
            assert caller.finish() == 0, caller.output
    assert caller.output.count("the Ray that this process has joined") == 2
    assert "goes on with" not in caller.output
    assert rows_of("run2") == rows_of(inline("instances=50 seed=2"))


@pytest.fixture
def undisturbed(in_tmp, no_report):
    return rows_of(inline(PACED, "undisturbed"))


def under_way(settings):
    Path("slow").touch()
    driver = command(f"{settings} output=run")
    try:
        driver.wait_until(lambda: len(result_files("run")) >= 2, "two files")
    except BaseException:
        driver.kill_family()
        raise
    return driver


def rays_folder(driver):
    return Path(driver.member("ray.child").cmdline()[-1])


def continued(driver):
    """The arguments of the command that it printed."""
    words = shlex.split(driver.output.partition("To continue: ")[2].splitlines()[0])
    return [word for word in words if "=" in word]


@pytest.mark.parametrize(
    ("send", "number", "executor"),
    [(os.killpg, signal.SIGINT, "auto"), (os.killpg, signal.SIGHUP, "inline")],
    ids=["Ctrl-C on Ray", "hang-up inline"],
)
def test_an_interrupt_leaves_no_process_and_prints_the_command_that_continues(send, number, executor, undisturbed):
    with under_way(f"{PACED} executor={executor}") as driver:
        send(driver.popen.pid, number)
        assert driver.finish() == 130, driver.output
        assert not driver.family()
    assert "Traceback" not in driver.output
    assert manifest_of("run")["state"] == "interrupted"
    assert 0 < rows_of("run").num_rows == sum(row["instances"] for row in summary_of("run")) < undisturbed.num_rows
    assert rows_of(lexbatch.run([*continued(driver), "executor=inline"])) == undisturbed


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_threads_that_are_stopped_are_continued(number, status):
    with under_way(f"{ENDLESS} executor.workers=2") as driver:
        with pytest.raises(InputError, match="Another driver is running"):
            inline(ENDLESS)
        driver.popen.send_signal(number)
        assert driver.finish() == status, driver.output
    assert "2 threads" in driver.output
    assert "Traceback" not in driver.output
    settings = f"{ENDLESS} instances={rows_of('run')['instance'][-1].as_py() + 10}"
    assert rows_of(lexbatch.run([*settings.split(), "output=run"])) == rows_of(inline(settings, "undisturbed"))


def test_an_interrupt_while_ray_starts_does_not_wait_for_it():
    with command("executor=local output=run") as driver:
        driver.wait_until(lambda: driver.member("gcs_server"), "Ray's first process")
        folder = rays_folder(driver)
        for member in (driver.member("ray.child"), driver.member("gcs_server")):
            member.suspend()  # so that the start never ends
        os.killpg(driver.popen.pid, signal.SIGINT)
        assert driver.finish() == 130, driver.output
        assert not driver.family()
    assert not folder.exists()


def test_a_second_driver_is_refused_and_a_killed_one_leaves_nothing_but_its_rows(undisturbed):
    with under_way(f"{PACED} executor.workers=1") as driver:
        folder = rays_folder(driver)
        driver.popen.send_signal(signal.SIGSTOP)
        wait_until(lambda: psutil.Process(driver.popen.pid).status() == psutil.STATUS_STOPPED, "the driver to pause")
        before = snapshot("run")
        with pytest.raises(InputError, match="Another driver is running"):
            inline(PACED)
        assert snapshot("run") == before
        driver.popen.kill()
        driver.popen.wait()
        wait_until(lambda: not driver.family() and not folder.exists(), "the end of Ray and its folder", seconds=40)
    stored = snapshot("run/results")
    assert rows_of(inline(PACED)) == undisturbed
    assert stored.items() < snapshot("run/results").items()


def test_a_killed_worker_is_replaced_and_after_a_killed_agent_auto_goes_on_without_ray(undisturbed):
    with under_way(f"{PACED} executor.workers=1") as driver:
        (worker,) = paced_workers()  # It is kept from shard to shard.
        os.kill(worker, signal.SIGKILL)
        driver.wait_until(lambda: len(paced_workers()) == 2, "a new worker")
        folder = rays_folder(driver)
        driver.member("DashboardAgent").kill()
        driver.wait_until(lambda: driver.popen.pid in paced_workers(), "work in the driver")
        assert driver.member("ray::") is None
        assert driver.member("gcs_server") is None
        assert not folder.exists()
        Path("slow").unlink()
        assert driver.finish() == 0, driver.output
    assert "was lost" in driver.output
    assert "Ray has stopped" in driver.output
    assert rows_of("run") == undisturbed


def test_after_a_killed_raylet_local_stops_with_the_cause(undisturbed):
    with under_way(f"{PACED} executor=local executor.workers=1") as driver:
        folder = rays_folder(driver)
        driver.member("raylet/raylet").kill()
        assert driver.finish() == 1, driver.output
        assert driver.family() == []
        assert not folder.exists()
    assert "error: Ray has stopped" in driver.output
    assert manifest_of("run")["state"] == "failed"
    arguments = [word for word in continued(driver) if not word.startswith("executor")]
    assert rows_of(lexbatch.run([*arguments, "executor=inline"])) == undisturbed


def test_threads_change_over_to_ray_in_mid_run(monkeypatch, caplog):
    """The threads' solver is slow, and leaves the cores idle. Ray's workers have the real one."""
    monkeypatch.setattr(auto, "_gain", lambda *readings: 2.0)
    monkeypatch.setattr(auto, "_LEAST_SAVING_SECONDS", 1)
    settings, real = "sweep.wavelengths=8 sweep.k=[1,3] solvers=[wlex] instances=100000", SOLVERS["wlex"]
    expected = rows_of(inline(settings, "undisturbed"))
    slow = replace(real, run=lambda problem: time.sleep(len(problem.batch) / 500) or real.run(problem), slowness=1000)
    monkeypatch.setitem(SOLVERS, "wlex", slow)
    caplog.set_level("INFO", "lexbatch")
    assert rows_of(lexbatch.run([*settings.split(), "executor.workers=1", "output=run"])) == expected
    assert "turning to local Ray" in caplog.text
    assert "goes on with" not in caplog.text
    assert len(manifest_of("run")["backends"]) == 2  # A thread and a worker of Ray's give different reasons.


def test_a_point_that_kills_its_workers_is_named_and_the_others_finish():
    settings = "sweep.wavelengths=[8,12] solvers=[schedulers:dies_on_eight_wavelengths] instances=2"
    with command(f"{settings} executor.workers=1 output=run") as run:
        assert run.finish() == 1, run.output
    assert "point w8_circular_k3_bernoulli_s12_load1_skew0_fibers16, instances 0 to 1: its worker died" in run.output
    assert [(row["wavelengths"], row["complete"]) for row in summary_of("run")] == [(12, True)]


def test_a_full_disk_loses_nothing():
    Path("disk").mkdir()
    on_small_disk = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=1500k none disk && eval "$0"']
    if subprocess.run(f"{shlex.join(on_small_disk)} true", shell=True, capture_output=True).returncode:
        pytest.skip("a small file system cannot be mounted here")
    settings = "sweep.wavelengths=8 sweep.sessions=100 instances=30000"
    script = f"{sys.executable} -m lexbatch {settings} output=disk/run; s=$?; cp -r disk/run .; exit $s"
    with Process([*on_small_disk, script], "log") as driver:
        assert driver.finish() == 1, driver.output
    assert "No space left on device" in driver.output
    assert "Traceback" not in driver.output
    assert rows_of("run").num_rows > 0
    assert rows_of(inline(settings)) == rows_of(inline(settings, "undisturbed"))
