"""`executor=cluster` on a Ray cluster whose nodes are processes on loopback."""

import json
import secrets
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from object_store import serving
from processes import TESTS, Process, command, free_port, paced_workers, python
from runs import ROOT, inline, manifest_of, rows_of, summary_of

from lexbatch.cli.main import main
from lexbatch.sweep.executors.ray.connection import LOOPBACK_ENVIRONMENT

pytestmark = [pytest.mark.processes, pytest.mark.usefixtures("in_tmp", "no_report")]

PACED = "sweep.wavelengths=8 sweep.k=[1,3] solvers=[wlex,schedulers:paced] instances=20000"


class Cluster:
    def __init__(self, stack):
        self._stack, self._port, self._nodes = stack, free_port(), 0
        self._address = f"127.0.0.1:{self._port}"
        temp = stack.enter_context(tempfile.TemporaryDirectory(prefix="ray-", dir="/tmp", ignore_cleanup_errors=True))
        self._environment = LOOPBACK_ENVIRONMENT | {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            "RAY_TMPDIR": temp,
            "RAY_health_check_period_ms": "500",
            "PACE": str(Path.cwd()),
        }

    def add_node(self, cpus=1, gpus=0, path="", **resources):
        """The first is the head. Each works in an empty folder of its own."""
        role = {"gcs_address": self._address} if self._nodes else {"gcs_server_port": self._port}
        self._nodes += 1
        folder = Path(f"node{self._nodes}")
        folder.mkdir()
        settings = json.dumps(role | {"num_cpus": cpus, "num_gpus": gpus, "resources": resources})
        environment = self._environment | {"PYTHONPATH": str(path)}
        arguments = [sys.executable, TESTS / "ray_node.py", settings]
        node = self._stack.enter_context(Process(arguments, f"{folder}.log", environment, cwd=folder))
        node.wait_until(lambda: "started\n" in node.output, "the node's start")
        return node

    def add_neighbour(self):
        arguments = [TESTS / "ray_neighbour.py", self._address]
        return self._stack.enter_context(python(arguments, "neighbour.log", **self._environment))

    def drive(self, settings):
        joining = f"executor=cluster executor.address={self._address} {settings}"
        return self._stack.enter_context(command(joining, **self._environment))


@pytest.fixture
def cluster(in_tmp):
    with ExitStack() as stack:
        yield Cluster(stack)


def says(name, number):
    return lambda: Path(name).exists() and Path(name).read_text() == str(number)


def test_an_empty_cluster_is_asked_for_cores_until_the_run_gives_up(cluster):
    cluster.add_node(cpus=0)
    Path("wanted").write_text("0")
    neighbour = cluster.add_neighbour()
    neighbour.wait_until(says("demand", 0), "the other job")
    driver = cluster.drive("instances=1e9 executor.workers=40 executor.wait=15 output=run")
    driver.wait_until(says("demand", 40), "demand for an autoscaler")
    assert driver.finish() == 1, driver.output
    assert "No worker has been free" in driver.output
    neighbour.wait_until(says("demand", 0), "the demand to end with the run")


def test_a_cluster_is_shared_with_another_job_and_gains_and_loses_a_node(cluster):
    shared = cluster.add_node(cpus=2, wanted=2)
    Path("wanted").write_text("2")
    Path("slow").touch()
    neighbour = cluster.add_neighbour()
    neighbour.wait_until(says("held", 2), "the other job to fill the node")
    driver = cluster.drive(f"{PACED} executor.workers=2 output=run")
    late = cluster.add_node()
    driver.wait_until(lambda: late.has(paced_workers()), "work on an idle node beside the full one")
    Path("wanted").write_text("1")
    driver.wait_until(lambda: shared.has(paced_workers()), "work on the core that the other job has left")
    late.kill_family()
    Path("slow").unlink()
    assert driver.finish() == 0, driver.output
    assert rows_of("run") == rows_of(inline(PACED, "undisturbed"))
    assert not list(Path().glob("node?/*"))


def test_a_gpu_and_the_core_beside_it_share_a_run_on_files_that_they_cannot_see(cluster):
    settings = (
        "sweep.wavelengths=16 sweep.traffic=[trace,bursty] sweep.trace=trace.csv sweep.conversion=[table,fanin] "
        "sweep.table=converter.csv sweep.load=[0.5,1,1.5] solvers=[wlex,mine:paced] instances=4000"
    )
    files = [ROOT / "conf/examples/trace.csv", ROOT / "conf/examples/converter.csv"]
    copies = [Path(shutil.copy(path, ".")) for path in files] + [shutil.copy(TESTS / "schedulers.py", Path("mine.py"))]
    expected = rows_of(inline(settings, "inline"))
    cluster.add_node(cpus=0)
    Path("slow").touch()
    driver = cluster.drive(f"{settings} output=run")
    driver.wait_until(Path("run/manifest.json").exists, "the manifest")
    for path in copies:
        path.unlink()
    cluster.add_node(cpus=2, gpus=1, path=TESTS / "stand_in")
    driver.wait_until(lambda: "Backend: cupy" in driver.output and "Backend: numpy" in driver.output, "both at work")
    Path("slow").unlink()
    assert driver.finish() == 0, driver.output
    assert rows_of("run") == expected
    assert {reason.partition(",")[0] for reason in manifest_of("run")["backends"]} == {"cupy", "numpy"}
    assert {name for row in summary_of("run") for name in row["backend"].split("+")} == {"cupy", "numpy"}


def test_a_node_with_another_version_is_refused_and_workers_write_to_s3(cluster, monkeypatch):
    other = shutil.copytree(ROOT / "lexbatch", "other/lexbatch", ignore=shutil.ignore_patterns("__pycache__"))
    with Path(other, "version.py").open("a") as file:
        file.write('__version__ = "0.0.1"\n')
    with serving(monkeypatch) as store:
        cluster.add_node(path=Path("other").absolute())
        settings, run = "sweep.k=[1,3] instances=50", store.uri()
        driver = cluster.drive(f"{settings} output={run}")
        assert driver.finish() == 2, driver.output
        assert "of lexbatch it has version 0.0.1" in driver.output
        cluster.add_node()
        driver = cluster.drive(f"{settings} output={run}")
        assert driver.finish() == 0, driver.output
        assert rows_of(run) == rows_of(inline(settings))
        assert {"run/report.html", "run/summary.parquet"} < store.contents().keys()


def test_an_address_without_a_cluster_is_a_clear_error(capsys):
    assert main(["executor=cluster", f"executor.address=127.0.0.1:{free_port()}"]) == 2
    assert "leads to no Ray cluster" in capsys.readouterr().err
