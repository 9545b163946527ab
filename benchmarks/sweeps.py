"""Whole sweeps: a worker's stages, steady rates, and the time and memory of commands."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext, suppress
from typing import NamedTuple
from unittest import mock

import psutil
import script
from workloads import PAPER, print_table, timed

import lexbatch
from lexbatch.store.sums import STAGES
from lexbatch.sweep.driver import drive

CORES = 2
PASSES = 2  # of each contender in turn; the fastest counts
CLASSES = "sweep.classes={gold:{sessions:2,load:0.3,weight:%s},rest:{sessions:10,load:0.7}}"
VARIANTS = {
    "the default: 64 `circular` K=3": "",
    "two classes": CLASSES % 1,
    "two classes with weights 3 and 1": CLASSES % 3,
    "K=11 at load 0.5": "sweep.k=11 sweep.load=0.5",
    "the same, sampled `rare`": "sweep.k=11 sweep.load=0.5 sweep.sampling=rare",
}


class Steady(NamedTuple):
    """A run from its first stored shard to its last."""

    rate: float
    points: list  # a row of the summary for each


def steady(settings):
    marks = {}

    def progress(stored, wanted, under_way):
        marks.setdefault(stored, time.perf_counter())

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(drive, "progress_display", return_value=nullcontext(progress)),
    ):
        lexbatch.run(settings.split(), output=folder, backend="numpy", report=False)
        points = [row for row in lexbatch.load_summary(folder).to_pylist() if row["solver"] == "wlex"]
    first, last = sorted(marks.keys() - {0})[CORES - 1], max(marks)
    return Steady((last - first) / (marks[last] - marks[first]), points)


def stage_row(name, point):
    each = [point[f"{stage}_seconds"] / point["instances"] * 1e6 for stage in STAGES]
    return name, *(f"{microseconds:.1f}" for microseconds in (*each, sum(each)))


def fastest_stage_row(name, points):
    return stage_row(name, min(points, key=lambda point: sum(point[f"{stage}_seconds"] for stage in STAGES)))


def script_rate(pool, flows):
    tasks = [(model, seed, 10, flows) for model in reversed(PAPER.values()) for seed in range(10)]
    return 10 * len(tasks) / timed(pool.starmap, script.run, tasks, 1)[0]


def rates():
    executors = {
        "`auto`": f"auto executor.workers={CORES}",
        "`local`": f"local executor.workers={CORES}",
        "`inline`": "inline",
    }
    passes, small = [], []
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        for _ in range(PASSES):
            ours = [steady(f"+experiment=paper instances=10000 executor={own}") for own in executors.values()]
            passes.append([*ours, script_rate(pool, (False, True)), script_rate(pool, (True,))])
            small.append([steady(f"{own} instances=150000 executor=inline").points[0] for own in VARIANTS.values()])
    rows = [
        fastest_stage_row(f"{own[0]['wavelengths']} `{own[0]['conversion']}` K={own[0]['k']}", own)
        for own in zip(*(turn[2].points for turn in passes), strict=True)
    ]
    rows += map(fastest_stage_row, VARIANTS, zip(*small, strict=True))
    print_table("Microseconds per instance in a worker", ["point", *STAGES, "all"], rows)
    names = [*(f"lexbatch, {name}" for name in executors), "script", "script, W-LEX standing in for LEX"]
    best = [max(getattr(own, "rate", own) for own in turns) for turns in zip(*passes, strict=True)]
    rows = [(name, f"{rate:,.0f}", f"{best[0] / rate:.2f}x") for name, rate in zip(names, best, strict=True)]
    print_table("Steady rate on the paper's sweep", ["contender", "instances/s", "the lead of `auto`"], rows)


def whole_command(name, settings, **environment):
    """Wall time, and the peak resident memory of the command's own process, which under `auto` holds the workers."""
    peak = 0
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "lexbatch", *settings.split(), f"executor.workers={CORES}", f"output={folder}"]
        started = time.perf_counter()
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=os.environ | environment)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
        seconds = time.perf_counter() - started
        if process.returncode:
            raise SystemExit(process.stderr.read().decode())
        files = len(os.listdir(f"{folder}/results"))
    return name, f"{seconds:.0f} s", str(files), f"{peak / 1e6:.0f} MB"


def commands():
    with tempfile.TemporaryDirectory() as empty:
        yield whole_command("`paper`, compiling the kernels first", "+experiment=paper", NUMBA_CACHE_DIR=empty)
    yield whole_command("`paper`", "+experiment=paper")
    yield whole_command("`paper`, ten times the instances", "+experiment=paper instances=50000")
    for name in ("isolation", "tiers", "converters", "rare"):
        whole_command(name, f"+experiment={name} instances=700")  # It compiles what only this experiment needs.
        yield whole_command(f"`{name}`", f"+experiment={name}")
    loads, skews = (",".join(str(step / 50) for step in range(1, count + 1)) for count in (100, 50))
    yield whole_command("5,000 points of 20 instances", f"sweep.load=[{loads}] sweep.skew=[{skews}] instances=20")


if __name__ == "__main__":
    rates()
    print_table("Whole commands on two cores", ["run", "time", "result files", "peak memory"], commands())
