"""What `executor=auto` chooses, with a stand-in for Ray, and the guards round a real one."""

import itertools
import subprocess
import sys
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from runs import inline, limit_shards, manifest_of, rows_of

import lexbatch
from lexbatch.errors import InputError, RunError
from lexbatch.solvers.registry import SOLVERS
from lexbatch.sweep import cores
from lexbatch.sweep.driver import plan
from lexbatch.sweep.executors import auto, threads
from lexbatch.sweep.executors.ray import child as ray_child
from lexbatch.sweep.executors.ray.messages import RayFailedError
from lexbatch.sweep.shard import Lost, WorkerCounts
from lexbatch.sweep.worker import Worker

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

SETTINGS = "sweep.wavelengths=8 sweep.k=[1,3] instances=300"


def run(settings="", **keys):
    return lexbatch.run([*SETTINGS.split(), "executor=auto", "executor.workers=3", *settings.split()], **keys)


@pytest.fixture
def ray(monkeypatch):
    """Works in the driver's thread, and fails with the shard after `lasts` of them."""
    state = SimpleNamespace(shards=0, lasts=10**9, starts=0, threads=[])

    class StandIn:
        worker_counts, started, under_way = WorkerCounts(1), False, 0.0

        def __init__(self, settings, job):
            state.starts += 1
            self.worker, self.held = Worker(job, 0), []

        def offer(self, cut):
            return self.started and not self.held and not self.held.append(cut(False))

        def collect(self, wait):
            self.started = True
            if self.held and state.shards == state.lasts:
                raise RayFailedError("Ray has stopped.")
            state.shards += len(self.held)
            return [(shard, self.worker.run(shard)) for shard in [self.held.pop() for _ in list(self.held)]]

        def abandon(self):
            return [(shard, Lost("", free_retry=True)) for shard in self.held]

        def close(self):
            pass

    monkeypatch.setattr(auto, "RayExecutor", StandIn)
    # Measuring waits for the first thread, which others might leave without work.
    monkeypatch.setattr(auto, "Threads", lambda job, count: state.threads.append(count) or threads.Threads(job, 1))
    monkeypatch.setattr(auto, "_WINDOW_SECONDS", 0)
    limit_shards(monkeypatch, 2000)
    return state


@pytest.mark.parametrize(
    ("used", "idle", "left", "turns"),
    [
        pytest.param(1.0, 2.0, 100, True, id="threads in each other's way"),
        pytest.param(1.0, 2.0, 20, False, id="too little left"),
        pytest.param(2.8, 0.2, 10**6, False, id="threads fill the cores"),
        pytest.param(1.0, 0.0, 10**6, False, id="other programs fill the cores"),
        pytest.param(2.9, 60.0, 10**6, False, id="cores beyond executor.workers are idle"),
    ],
)
@pytest.mark.slow
def test_ray_is_started_only_when_that_repays(ray, monkeypatch, used, idle, left, turns):
    ticks = itertools.count()
    monkeypatch.setattr(auto, "_clocks", lambda: tuple(next(ticks) * np.array([1, used, idle])))
    monkeypatch.setattr(plan.Plan, "seconds_left", lambda *arguments: left)
    assert rows_of(run("output=run")) == rows_of(inline(SETTINGS, "inline"))
    assert ray.starts == turns
    assert (ray.shards > 0) == turns


def test_threads_take_over_again_when_ray_fails(ray, monkeypatch, caplog):
    monkeypatch.setattr(auto, "_gain", lambda *readings: 2.0)
    monkeypatch.setattr(plan.Plan, "seconds_left", lambda *arguments: 100)
    ray.lasts = 4
    assert rows_of(run("output=run")) == rows_of(inline(SETTINGS, "inline"))
    assert ray.starts == 1
    assert ray.shards == 4
    assert ray.threads == [3, 3]
    assert "Ray has stopped. The run goes on with" in caplog.text


def test_a_python_scheduler_goes_to_ray_at_once(ray):
    run("solvers=[schedulers:last_fit] instances=3 output=run")
    assert ray.shards > 0


def test_a_scheduler_that_cannot_be_sent_runs_in_one_thread(caplog):
    lock, seen = threading.Lock(), set()

    def mine(graph, sessions):
        with lock:
            seen.add(threading.get_ident())
        return np.full(len(sessions), -1)

    assert rows_of(run("output=run", solvers=[mine])).num_rows == 600
    assert len(seen) == 1
    assert "cannot be sent to Ray's workers" in caplog.text
    with pytest.raises(InputError, match=r"cannot be sent to Ray's workers .* executor=inline"):
        run("executor=local output=other", solvers=[mine])


def test_threads_work_side_by_side_and_end_with_the_run(monkeypatch):
    together, met, real = threading.Barrier(3, timeout=60), set(), SOLVERS["wlex"]

    def solve(problem):
        if len(problem.batch) > 1 and threading.get_ident() not in met:
            met.add(threading.get_ident())
            together.wait()
        return real.run(problem)

    limit_shards(monkeypatch, 2000)
    monkeypatch.setitem(SOLVERS, "wlex", replace(real, run=solve))
    assert len(manifest_of(run("output=run"))["backends"]) == 1
    assert len(met) == 3
    assert not [thread for thread in threading.enumerate() if thread.name == "lexbatch"]


@pytest.mark.parametrize(("backend", "expected"), [("auto", [None, 0, 0]), ("cupy", [None])])
def test_one_thread_drives_the_gpu_without_ray_and_a_dropped_one_is_recorded(ray, monkeypatch, backend, expected):
    shares, dropped = [], threading.Event()

    class Pretender(Worker):
        def __init__(self, job, gpu_share, between_batches):
            shares.append(gpu_share)
            super().__init__(replace(job, backend="numpy"), 0, between_batches)
            self.notes = iter(["cupy, at first"] * 3 if gpu_share is None else [])
            self.last = "numpy, since it was dropped" if gpu_share is None else "numpy, beside it"

        def solve(self, shard):
            finish, note = super().solve(shard), next(self.notes, self.last)
            if "dropped" in note:
                dropped.set()
            elif "beside" in note:
                dropped.wait(60)
            return lambda: replace(finish(), backend_note=note, on_gpu=note == "cupy, at first")

    monkeypatch.setattr(threads, "Worker", Pretender)
    monkeypatch.setattr(auto, "Threads", threads.Threads)
    monkeypatch.setattr(auto, "_visible_gpus", lambda: 1)
    monkeypatch.setattr(auto, "_gain", lambda *readings: 1.0 if dropped.is_set() else 3.0)
    monkeypatch.setattr(plan.Plan, "seconds_left", lambda *arguments: 10**6)
    notes = manifest_of(run(f"backend={backend} output=run"))["backends"]
    assert sorted(shares, key=lambda share: share is not None) == expected
    assert ray.starts == 0
    assert {"cupy, at first", "numpy, since it was dropped"} <= set(notes)


@pytest.mark.processes
def test_a_small_run_does_not_import_ray():
    script = f"""
import sys, lexbatch, lexbatch.report.page
lexbatch.report.page.write_report = lambda *arguments: None
lexbatch.run({SETTINGS.split()}, executor="auto", backend="numpy")
assert "ray" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_ray_that_would_leave_loopback_is_not_started(monkeypatch):
    started = []
    util = SimpleNamespace(get_node_ip_address=lambda: "192.0.2.1")
    monkeypatch.setitem(
        sys.modules, "ray", SimpleNamespace(util=util, __version__="9", init=lambda **options: started.append(options))
    )
    with pytest.raises(RunError, match=r"would listen on 192\.0\.2\.1"):
        ray_child._start(1)
    assert not started
    util.get_node_ip_address = lambda: "127.0.0.1"
    ray_child._start(1)
    assert started


@pytest.mark.parametrize(
    ("files", "slurm", "expected"),
    [
        ({"cpu.max": "max 100000\n"}, "", 16),
        ({"cpu.max": "250000 100000\n"}, "", 3),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, "8", 8),
        ({"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, "8", 4),
    ],
)
def test_cores_are_counted_within_quotas(tmp_path, monkeypatch, files, slurm, expected):
    (tmp_path / "cpu").mkdir()
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(cores, "_CGROUP", tmp_path)
    monkeypatch.setattr(cores, "_allowed", lambda: set(range(16)))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    assert cores.usable_cores() == expected
