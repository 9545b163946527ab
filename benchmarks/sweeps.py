"""Whole sweeps: a worker's stages, steady rates, the driver's cost, and the time and memory of commands."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import NamedTuple
from unittest import mock

import psutil
import script
from workloads import PAPER, print_table, timed

from lexbatch.store.tally import STAGES
from lexbatch.sweep import dispatch, driver
from lexbatch.sweep.api import prepare
from lexbatch.sweep.arguments import parse_arguments

CORES = 2
PASSES = 3  # of each contender in turn; the fastest counts


class Steady(NamedTuple):
    """A run from its first shard's start to its last one's storing."""

    rate: float
    shard_seconds: float  # in a worker
    driver_seconds: float  # per shard: all of the process's CPU time, plus the wall time of storing
    summary: list


def steady(settings):
    marks, storing, store = [], [], dispatch.store
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(dispatch, "store", lambda *shard: storing.append(timed(store, *shard)[0])),
        mock.patch("lexbatch.report.page.write_report"),
    ):
        ((study, destination),) = prepare(parse_arguments([*settings.split(), f"output={folder}", "backend=numpy"]))
        finished = driver.drive(study, destination, lambda *_: marks.append((time.perf_counter(), time.process_time())))
    wall, cpu = (last - first for first, last in zip(marks[0], marks[-1], strict=True))
    summary = finished.summary.to_pylist()
    points = [row for row in summary if row["solver"] == "wlex"]
    working = sum(row[f"{stage}_seconds"] for row in points for stage in STAGES)
    instances = sum(row["instances"] for row in points)
    return Steady(instances / wall, working / len(storing), (cpu + sum(storing)) / len(storing), summary)


def stage_rows(summary):
    for first in range(0, len(summary), 3):
        point, alone = summary[first], sum(row["solver_seconds"] for row in summary[first : first + 3])
        seconds = {stage: point[f"{stage}_seconds"] for stage in STAGES}
        shares = seconds["check"] + seconds["measure"] + seconds["encode"], seconds["draw"] + seconds["measure"]
        yield (
            f"{point['wavelengths']} `{point['conversion']}` K={point['k']}",
            *(f"{value / point['instances'] * 1e6:.1f}" for value in (*seconds.values(), alone)),
            *(f"{share / sum(seconds.values()):.0%}" for share in shares),
        )


def script_rate(pool, flows):
    tasks = [(model, seed, 10, flows) for model in reversed(PAPER.values()) for seed in range(10)]
    return 10 * len(tasks) / timed(pool.starmap, script.run, tasks, 1)[0]


def rates():
    paper = "+experiment=paper instances=15000"
    passes = []
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        for _ in range(PASSES):
            ours = steady(f"{paper} executor=inline"), steady(f"{paper} executor.workers={CORES}")
            passes.append([*ours, script_rate(pool, (False, True)), script_rate(pool, (True,))])
    inline, ray, both, once = map(max, zip(*passes, strict=True))
    small = steady("instances=300000 executor=inline")
    header = ["point", *STAGES, "solvers, each alone", "check to encode", "draw and measure"]
    print_table("Microseconds per instance in a worker", header, stage_rows(inline.summary + small.summary))
    contenders = {
        "lexbatch, Ray on two cores": ray.rate,
        "lexbatch, `inline` on one": inline.rate,
        "script on two cores": both,
        "script on two cores, W-LEX standing in for LEX": once,
    }
    rows = [(name, f"{rate:,.0f}", f"{ray.rate / rate:.2f}x") for name, rate in contenders.items()]
    print_table("Steady rate on the paper's sweep", ["contender", "instances/s", "Ray's lead"], rows)
    runs = {"`paper`": ray, "`cluster`": steady(f"+experiment=cluster instances=10000 executor.workers={CORES}")}
    rows = [
        (
            name,
            f"{run.shard_seconds:.2f} s",
            f"{run.driver_seconds * 1e3:.0f} ms",
            f"{run.shard_seconds / run.driver_seconds:.0f}",
        )
        for name, run in runs.items()
    ]
    print_table("The cost of a shard", ["experiment", "in a worker", "in the driver", "projected cores"], rows)


def whole_command(name, settings, **environment):
    """Wall time, and the peak resident memory of the driver and of its largest worker."""
    peaks = {"driver": 0, "worker": 0}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "lexbatch", *settings.split(), f"executor.workers={CORES}", f"output={folder}"]
        started = time.perf_counter()
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=os.environ | environment)
        while process.poll() is None:
            with suppress(psutil.Error):
                workers = [child for child in process.children(True) if child.name().startswith("ray::Remote")]
                for role, member in [("driver", process), *(("worker", worker) for worker in workers)]:
                    peaks[role] = max(peaks[role], member.memory_info().rss)
            time.sleep(0.1)
        seconds = time.perf_counter() - started
        if process.returncode:
            raise SystemExit(process.stderr.read().decode())
        files = len(os.listdir(f"{folder}/results"))
    return name, f"{seconds:.0f} s", str(files), *(f"{peak / 1e6:.0f} MB" for peak in peaks.values())


def commands():
    with tempfile.TemporaryDirectory() as empty:
        yield whole_command("`paper`, compiling the kernels first", "+experiment=paper", NUMBA_CACHE_DIR=empty)
    yield whole_command("`paper`", "+experiment=paper")
    yield whole_command("`paper`, ten times the instances", "+experiment=paper instances=50000")
    loads, skews = (",".join(str(step / 50) for step in range(1, count + 1)) for count in (100, 50))
    yield whole_command("5,000 points of 20 instances", f"sweep.load=[{loads}] sweep.skew=[{skews}] instances=20")


if __name__ == "__main__":
    rates()
    print_table("Whole commands on two cores", ["run", "time", "result files", "driver", "worker"], commands())
