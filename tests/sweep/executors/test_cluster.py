"""`executor=cluster` on a Ray cluster whose nodes are processes on loopback, and output to an S3 server."""

import json
import secrets
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import boto3
import pytest
from moto.server import ThreadedMotoServer
from processes import TESTS, Process, command, free_port, paced_workers
from runs import ROOT, inline, manifest_of, result_files, rows_of, summary_of

import lexbatch
from lexbatch.cli.main import main
from lexbatch.errors import InputError
from lexbatch.store.folder import Folder
from lexbatch.store.lock import lock
from lexbatch.sweep import dispatch
from lexbatch.sweep.executors.ray_start import LOOPBACK_ENVIRONMENT

pytestmark = [pytest.mark.processes, pytest.mark.usefixtures("in_tmp", "no_report")]

PACED = "sweep.wavelengths=8 sweep.k=[1,3] solvers=[wlex,schedulers:paced] instances=6000"


class Cluster:
    def __init__(self, stack):
        self._stack, self._port, self._nodes = stack, free_port(), 0
        self._temp = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="ray-", dir="/tmp", ignore_cleanup_errors=True)
        )
        self._environment = LOOPBACK_ENVIRONMENT | {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            "RAY_TMPDIR": self._temp,
            "RAY_health_check_period_ms": "500",
            "PACE": str(Path.cwd()),
        }

    def add_node(self, cpus=1, gpus=0, path=""):
        """The first is the head. Each works in an empty folder of its own."""
        role = {"gcs_address": f"127.0.0.1:{self._port}"} if self._nodes else {"gcs_server_port": self._port}
        self._nodes += 1
        folder = Path(f"node{self._nodes}")
        folder.mkdir()
        arguments = [sys.executable, TESTS / "ray_node.py", json.dumps(role | {"num_cpus": cpus, "num_gpus": gpus})]
        environment = self._environment | {"PYTHONPATH": str(path)}
        node = self._stack.enter_context(Process(arguments, f"{folder}.log", environment, cwd=folder))
        node.wait_until(lambda: "started\n" in node.output, "the node's start")
        return node

    def drive(self, settings):
        joining = f"executor=cluster executor.address=127.0.0.1:{self._port} {settings}"
        return self._stack.enter_context(command(joining, **self._environment))


@pytest.fixture
def cluster(in_tmp):
    with ExitStack() as stack:
        yield Cluster(stack)


@pytest.fixture
def bucket(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    settings = {"ENDPOINT_URL": f"http://127.0.0.1:{port}", "ACCESS_KEY_ID": "id", "SECRET_ACCESS_KEY": "secret"}
    for name, value in (settings | {"DEFAULT_REGION": "us-east-1"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    made = boto3.resource("s3").create_bucket(Bucket=f"runs-{port}")
    yield made
    server.stop()


def test_a_late_node_gets_work_and_a_lost_one_loses_nothing(cluster):
    cluster.add_node()
    Path("slow").touch()
    driver = cluster.drive(f"{PACED} output=run")
    driver.wait_until(lambda: result_files("run"), "a file")
    late = cluster.add_node()
    driver.wait_until(lambda: paced_workers() & {member.pid for member in late.family()}, "work on the late node")
    late.kill_family()
    driver.wait_until(lambda: "was lost" in driver.output, "the loss")
    Path("slow").unlink()
    assert driver.finish() == 0, driver.output
    assert rows_of("run") == rows_of(inline(PACED, "undisturbed"))
    assert not list(Path().glob("node?/*"))


def test_cpu_and_gpu_nodes_share_a_run_on_files_that_they_cannot_see(cluster):
    settings = (
        "sweep.wavelengths=16 sweep.traffic=[trace,bursty] sweep.trace=trace.csv sweep.conversion=[table,fanin] "
        "sweep.table=converter.csv sweep.load=[0.5,1,1.5] solvers=[wlex,mine:paced] instances=3000"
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
    cluster.add_node()
    driver.wait_until(lambda: len(paced_workers()) == 3, "work on every core")
    Path("slow").unlink()
    assert driver.finish() == 0, driver.output
    assert rows_of("run") == expected
    assert [reason.partition(",")[0] for reason in manifest_of("run")["backends"]] == ["cupy", "numpy"]
    assert {name for row in summary_of("run") for name in row["backend"].split("+")} == {"cupy", "numpy"}
    assert len(paced_workers()) == 3


def test_a_node_with_another_version_is_refused_and_workers_write_to_s3(bucket, cluster):
    other = shutil.copytree(ROOT / "lexbatch", "other/lexbatch", ignore=shutil.ignore_patterns("__pycache__"))
    with Path(other, "version.py").open("a") as file:
        file.write('__version__ = "0.0.1"\n')
    cluster.add_node(path=Path("other").absolute())
    settings, run = "sweep.k=[1,3] instances=50", f"s3://{bucket.name}/run"
    driver = cluster.drive(f"{settings} output={run}")
    assert driver.finish() == 2, driver.output
    assert "of lexbatch it has version 0.0.1" in driver.output
    cluster.add_node()
    driver = cluster.drive(f"{settings} output={run}")
    assert driver.finish() == 0, driver.output
    assert "is refused" in driver.output
    assert rows_of(run) == rows_of(inline(settings))
    assert {"run/report.html", "run/summary.parquet"} < {entry.key for entry in bucket.objects.all()}


def test_an_address_without_a_cluster_is_a_clear_error(capsys):
    assert main(["executor=cluster", f"executor.address=127.0.0.1:{free_port()}"]) == 2
    assert "leads to no Ray cluster" in capsys.readouterr().err


def test_a_run_in_s3_is_continued_mended_and_replayed(bucket):
    run = inline("instances=20", f"s3://id:secret@{bucket.name}/run")
    (victim,) = bucket.objects.filter(Prefix="run/results/")
    victim.put(Body=b"PAR1")
    assert rows_of(inline("instances=30", run)) == rows_of(inline("instances=30"))
    manifest = bucket.Object("run/manifest.json").get()["Body"].read()
    assert b"secret" not in manifest
    point = json.loads(manifest)["points"][0]["id"]
    assert (lexbatch.replay(run, point, 7)[0] != lexbatch.replay("run", point, 7)[0]).nnz == 0
    with lock(Folder(run)), pytest.raises(InputError, match="Another driver"):
        inline("instances=30", run)


def test_for_s3_a_worker_writes_its_own_file(bucket, monkeypatch):
    outcomes, store = [], dispatch.store
    monkeypatch.setattr(dispatch, "store", lambda *shard: outcomes.append(shard[-1]) or store(*shard))
    run = inline("instances=5", f"s3://{bucket.name}/run")
    assert [outcome.content for outcome in outcomes] == [None]
    assert rows_of(run).num_rows == 15


def test_a_multirun_prints_no_secret(bucket, capsys):
    assert main(["-m", "executor=inline", "instances=1", "seed=1,2", f"output=s3://id:secret@{bucket.name}/m"]) == 0
    assert "id:secret" not in "".join(capsys.readouterr())


@pytest.mark.usefixtures("bucket")
def test_a_missing_bucket_is_a_clear_error(capsys):
    assert main(["executor=inline", "output=s3://absent/run"]) == 1
    assert "s3://absent/run" in capsys.readouterr().err
