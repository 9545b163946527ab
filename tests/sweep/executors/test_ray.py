"""The command on a Ray of its own, undisturbed and under every fault that it must survive."""

import ipaddress
import os
import select
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from processes import TESTS, Process, command, paced_workers, wait_until
from runs import inline, manifest_of, result_files, rows_of, snapshot, summary_of

import lexbatch
from lexbatch.errors import InputError

pytestmark = [pytest.mark.processes, pytest.mark.usefixtures("in_tmp", "no_report")]

PACED = "sweep.wavelengths=8 sweep.k=[1,3] solvers=[wlex,schedulers:paced] instances=4000"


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
        with command(f"{settings} output=run", TMPDIR=str(long_path), **proxies) as driver:
            driver.wait_until(lambda: seen.update(addresses(driver.family())) or driver.popen.poll() is not None, "end")
            assert driver.finish() == 0, driver.output
            assert not driver.family()
        assert not select.select([proxy], [], [], 0)[0]
    assert seen
    assert all((getattr(address, "ipv4_mapped", None) or address).is_loopback for address in seen)
    notes = driver.output.partition("  solver")[0].splitlines()
    assert all(line.startswith("Backend: ") or " instances" in line for line in notes), driver.output
    assert rows_of("run") == rows_of(inline(settings, "inline"))


def test_run_sends_a_schedulers_settings_and_puts_the_callers_environment_back():
    script = """
import os, signal, lexbatch, schedulers, lexbatch.report.page
lexbatch.report.page.write_report = lambda *arguments: None
schedulers.CHANNELS_SERVED = 1
state = lambda: (dict(os.environ), signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT))
before = state()
try:
    lexbatch.run(["backend=cupy"])
except ValueError as error:
    print(error)
lexbatch.run(["solvers=[schedulers:up_to_a_setting]", "instances=5", "output=run"])
assert state() == before, set(before[0].items()) ^ set(os.environ.items())
"""
    with Process(
        [sys.executable, "-c", script], "log", {"CUDA_VISIBLE_DEVICES": "", "PYTHONPATH": str(TESTS)}
    ) as caller:
        assert caller.finish() == 0, caller.output
    assert "backend=cupy needs a CUDA GPU" in caller.output
    assert summary_of("run")[0]["matched"] == 1


@pytest.fixture
def undisturbed(in_tmp, no_report):
    return rows_of(inline(PACED, "undisturbed"))


def under_way(settings=""):
    Path("slow").touch()
    driver = command(f"{PACED} output=run {settings}")
    try:
        driver.wait_until(lambda: len(result_files("run")) >= 2, "two files")
    except BaseException:
        driver.kill_family()
        raise
    return driver


@pytest.mark.parametrize(
    ("send", "number", "executor"),
    [
        (os.killpg, signal.SIGINT, "local"),
        (os.kill, signal.SIGTERM, "local"),
        (os.killpg, signal.SIGHUP, "inline"),
    ],
    ids=["Ctrl-C", "SIGTERM", "hang-up inline"],
)
def test_an_interrupt_leaves_no_process_and_prints_the_command_that_continues(send, number, executor, undisturbed):
    with under_way(f"executor={executor}") as driver:
        send(driver.popen.pid, number)
        assert driver.finish() == 130, driver.output
        assert not driver.family()
    assert "Traceback" not in driver.output
    assert manifest_of("run")["state"] == "interrupted"
    assert 0 < rows_of("run").num_rows == sum(row["instances"] for row in summary_of("run")) < undisturbed.num_rows
    arguments = shlex.split(driver.output.partition("To continue: python -m lexbatch")[2])
    assert rows_of(lexbatch.run([*arguments, "executor=inline"])) == undisturbed


def test_a_second_driver_is_refused_and_a_killed_one_is_continued(undisturbed):
    with under_way() as driver:
        driver.popen.send_signal(signal.SIGSTOP)
        wait_until(lambda: psutil.Process(driver.popen.pid).status() == psutil.STATUS_STOPPED, "the driver to pause")
        before = snapshot("run")
        with pytest.raises(InputError, match="Another driver is running"):
            inline(PACED)
        assert snapshot("run") == before
        driver.popen.kill()
        driver.popen.wait()
        stored = snapshot("run/results")
        assert rows_of(inline(PACED)) == undisturbed
        assert stored.items() < snapshot("run/results").items()
        wait_until(lambda: not paced_workers() & {member.pid for member in driver.family()}, "the workers' end")


def test_a_killed_worker_is_replaced_and_its_shard_run_again(undisturbed):
    with under_way("executor.workers=2") as driver:
        driver.wait_until(lambda: len(paced_workers()) == 2 and len(result_files("run")) > 3, "both workers")
        assert len(paced_workers()) == 2  # Workers are kept from shard to shard.
        os.kill(min(paced_workers()), signal.SIGKILL)
        driver.wait_until(lambda: len(paced_workers()) == 3, "a new worker")
        Path("slow").unlink()
        assert driver.finish() == 0, driver.output
    assert "was lost" in driver.output
    assert rows_of("run") == undisturbed


def test_a_point_that_kills_its_workers_is_named_and_the_others_finish():
    with command(
        "sweep.wavelengths=[8,12] solvers=[schedulers:dies_on_eight_wavelengths] instances=2 output=run"
    ) as run:
        assert run.finish() == 1, run.output
    assert "point w8_circular_k3_bernoulli_s12_load1_skew0_fibers16, instances 0 to 1: its worker died" in run.output
    assert [(row["wavelengths"], row["complete"]) for row in summary_of("run")] == [(12, True)]


def test_a_full_disk_loses_nothing():
    Path("disk").mkdir()
    on_small_disk = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=1500k none disk && eval "$0"']
    if subprocess.run(f"{shlex.join(on_small_disk)} true", shell=True, capture_output=True).returncode:
        pytest.skip("a small file system cannot be mounted here")
    settings = "sweep.wavelengths=8 sweep.sessions=100 instances=30000"
    script = f"{sys.executable} -m lexbatch {settings} executor=inline output=disk/run; s=$?; cp -r disk/run .; exit $s"
    with Process([*on_small_disk, script], "log") as driver:
        assert driver.finish() == 1, driver.output
    assert "No space left on device" in driver.output
    assert "Traceback" not in driver.output
    assert rows_of("run").num_rows > 0
    assert rows_of(inline(settings)) == rows_of(inline(settings, "undisturbed"))
