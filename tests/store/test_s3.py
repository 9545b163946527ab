"""Runs in an object store: continuing, outages and secrets."""

import json
import time
from urllib.parse import quote

import pytest
from object_store import serving
from processes import command, free_port
from runs import inline, rows_of

import lexbatch
from lexbatch.cli.main import main
from lexbatch.errors import InputError, RunError
from lexbatch.store import folder, lock
from lexbatch.store.folder import Folder
from lexbatch.sweep.driver import dispatch

pytestmark = [pytest.mark.processes, pytest.mark.usefixtures("in_tmp")]

PIECES = ["wJalr", "K7MDE", "bPxRf", "iCYEX", "AMPLE"]
SECRET = "{}/{}+{}@{}:{}".format(*PIECES)


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 0.5)
    monkeypatch.setattr(lock, "_SETTLING_SECONDS", 0)
    with serving(monkeypatch) as served:
        yield served


def writing_results(method, path):
    return method in ("PUT", "POST") and "/results/" in path


@pytest.mark.usefixtures("no_report")
def test_a_run_in_s3_is_continued_mended_and_replayed(store):
    run = inline("instances=20", store.uri())
    (victim,) = store.bucket.objects.filter(Prefix="run/results/")
    victim.put(Body=b"PAR1")
    assert rows_of(inline("instances=30", run)) == rows_of(inline("instances=30"))
    point = json.loads(store.contents()["run/manifest.json"])["points"][0]["id"]
    assert (lexbatch.replay(run, point, 7)[0] != lexbatch.replay("run", point, 7)[0]).nnz == 0
    with lock.lock(Folder(run)), pytest.raises(InputError, match="Another driver"):
        inline("instances=30", run)


@pytest.mark.usefixtures("no_report")
def test_a_worker_writes_its_own_file(store, monkeypatch):
    outcomes, original = [], dispatch.store
    monkeypatch.setattr(dispatch, "store", lambda *shard: outcomes.append(shard[-1]) or original(*shard))
    assert rows_of(inline("instances=5", store.uri())).num_rows == 15
    assert [outcome.content for outcome in outcomes] == [None]


@pytest.mark.usefixtures("no_report")
def test_twelve_seconds_of_refusals_are_waited_out(store, caplog):
    began = []

    def fails(method, path):
        if writing_results(method, path):
            began.append(time.monotonic())
        return bool(began) and time.monotonic() < began[0] + 12

    store.fails = fails
    assert rows_of(lexbatch.run(["instances=50", f"output={store.uri()}"])) == rows_of(inline("instances=50"))
    assert "Trying again" in caplog.text


@pytest.mark.usefixtures("no_report")
def test_a_failed_write_is_run_again_and_an_endless_outage_stops_the_run(store, monkeypatch, caplog):
    monkeypatch.setattr(folder, "_PATIENCE_SECONDS", 0)
    store.fails = lambda method, path: writing_results(method, path) and "run again" not in caplog.text
    assert rows_of(inline("instances=50", store.uri())) == rows_of(inline("instances=50"))
    assert store.failed
    store.fails = writing_results
    with pytest.raises(RunError, match=r"(?s)Could not write results/.*SLOW_DOWN.*To continue"):
        inline("instances=60", store.uri())


def test_an_interrupt_does_not_wait_for_an_outage_to_end(store):
    began = []
    store.fails = lambda method, path: (writing_results(method, path) and began.append(path)) or bool(began)
    with command(f"instances=5 executor=inline output={store.uri()}") as driver:
        driver.wait_until(lambda: "Trying again" in driver.output, "the outage")
        driver.popen.terminate()
        assert driver.popen.wait(folder._PATIENCE_SECONDS / 2) == 130, driver.output
    assert "To continue" in driver.output


def test_no_part_of_a_secret_is_printed_or_stored(store, capsys):
    run = store.uri(credentials=f"id:{SECRET}@")
    assert main(["instances=2", f"output={run}"]) == 0
    assert main(["report", f"{store.uri()}?access_key=id&secret_key={SECRET}"]) == 0
    assert main(["report", store.uri(credentials=f"id:{quote(SECRET, safe='')}@")]) == 0
    assert main(["--cfg", "job", f"output={run}"]) == 0
    for failing in (
        ["instances=2", "seed=1", f"output={run}"],
        ["-m", "instances=2", "seed=1,2", f"output=s3://id:{SECRET}@absent/run"],
        ["-m", "instances=2", f"output='s3://id:{SECRET}@absent/a','s3://id:{SECRET}@absent/b'"],
        [f"output={run}?colour=red"],
        [f"output={run}?scheme=gopher&secret_key={SECRET}"],
        [f"output=s3:/id:{SECRET}@absent/run"],
        [f"output=ss3://id:{SECRET}@absent/run"],
        [f"output=[{run}"],
        [f"output=[{run}]"],
        [f"outptu={run}"],
        [f"--output={run}"],
        [run],
        ["report", f"{run}/nothing"],
    ):
        assert main(failing) != 0, failing
        printed = "".join(capsys.readouterr())
        assert not [piece for piece in PIECES if piece in printed], printed
    stored = store.contents()
    assert {"run/manifest.json", "run/report.html"} < stored.keys()
    assert not [name for name, content in stored.items() for piece in PIECES if piece.encode() in content]


def test_a_missing_bucket_and_a_wrong_endpoint_are_not_waited_for(store, capsys, monkeypatch):
    assert main(["executor=inline", "output=s3://absent/run"]) == 1
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    assert main(["executor=inline", f"output={store.uri()}"]) == 1
    printed = capsys.readouterr().err
    assert "s3://absent/run" in printed
    assert "NETWORK_CONNECTION" in printed
    assert "Trying again" not in printed


def test_each_name_is_a_folder_of_its_own(store, tmp_path):
    names = ["run#1", "run#2", "a b", "\N{LATIN SMALL LETTER A WITH DIAERESIS}", "50%", "a+b", "why?"]
    for name in names:
        Folder(Folder(store.uri(name)).uri).write("file", name.encode())
        Folder(f"file://{tmp_path}/{name}").write("file", b"")
        assert Folder(store.uri(name)).read("file") == name.encode()
    assert store.contents() == {f"{name}/file": name.encode() for name in names}
    assert {path.parent.name for path in tmp_path.glob("*/file")} == set(names)


@pytest.mark.parametrize("status", [404, 408, 409])
def test_an_upload_whose_last_step_fails_is_made_again(store, monkeypatch, status):
    """404 is the answer to that step's repeat, after its first reply was lost."""
    monkeypatch.setattr(folder, "_FIRST_PAUSE", 0.01)
    posts = []
    store.status, store.loses_reply = status, status == 404
    store.fails = lambda method, path: method == "POST" and not posts.append(path) and len(posts) == 2
    Folder(store.uri()).write("file", b"whole")
    assert store.failed == 1
    assert store.contents() == {"run/file": b"whole"}
