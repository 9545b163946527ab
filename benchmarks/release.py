"""Whole commands beside those of the last release, which is taken from git and run by the same Python."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pyarrow.parquet as pq
import regressions
from workloads import print_table, timed

from lexbatch.store.sums import STAGES

RELEASE = "0b6f7ca"
ROOT = Path(__file__).parents[1]
PASSES = 3  # of each in turn; the fastest counts
MILLION = "instances=1000000 executor=inline"
LOADS, SKEWS = (",".join(str(step / 40) for step in steps) for steps in (range(20, 80), range(50)))
GRID = f"sweep.load=[{LOADS}] sweep.skew=[{SKEWS}] instances=100"
LOOP = "import lexbatch, timeit; print(min(timeit.repeat(lambda: lexbatch.run(instances=200, {}), number=1)))"
SMALL_FILE = ROOT / "conf" / "examples" / "edges.csv"


class Build:
    """A source tree, with caches of its own for Numba and for bytecode."""

    def __init__(self, tree, scratch):
        self._scratch = scratch
        self.environment = os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=scratch)}
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)
        self.sweep("+experiment=paper instances=100 executor=inline")
        self.sweep("instances=5000 sweep.skew=1 executor=inline")

    def command(self, arguments, status=0, **environment):
        """Its seconds."""
        line = [sys.executable, "-m", "lexbatch", *arguments]
        options = {"cwd": self._scratch, "env": self.environment | environment, "capture_output": True, "text": True}
        seconds, done = timed(lambda: subprocess.run(line, **options))
        if done.returncode != status:
            raise SystemExit(done.stderr)
        return seconds

    def sweep(self, settings, stages=STAGES):
        """Its seconds, and a worker's seconds per instance in these stages at each point."""
        with tempfile.TemporaryDirectory(dir=self._scratch) as run:
            seconds = self.command([*settings.split(), f"output={run}"])
            points = [row for row in pq.read_table(f"{run}/summary.parquet").to_pylist() if row["solver"] == "wlex"]
        each = {
            f"{row['wavelengths']} `{row['conversion']}`": sum(row[f"{own}_seconds"] for own in stages)
            / row["instances"]
            for row in points
        }
        return seconds, each

    def loop(self, keywords):
        options = {"cwd": self._scratch, "env": self.environment, "text": True}
        return float(subprocess.check_output([sys.executable, "-c", LOOP.format(keywords)], **options))

    def measure(self, no_report):
        seconds = {f"`+experiment={name}`": self.sweep(f"+experiment={name}")[0] for name in ("smoke", "paper")}
        with tempfile.TemporaryDirectory(dir=self._scratch) as empty:
            seconds["`solve` on a small file, with an empty cache"] = self.command(
                ["solve", SMALL_FILE], NUMBA_CACHE_DIR=empty
            )
        with tempfile.TemporaryDirectory(dir=self._scratch) as empty:
            seconds["`+experiment=paper`, with an empty cache"] = self.command(
                ["+experiment=paper"], NUMBA_CACHE_DIR=empty
            )
        seconds["3,000 points of 100 instances, `report=false`"] = self.sweep(f"{GRID} report=false")[0]
        seconds["a further `lexbatch.run(instances=200)`"] = self.loop(no_report)
        seconds["a million default instances, `inline`"], encoding = self.sweep(MILLION, ["encode"])
        (seconds["encoding one of those"],) = encoding.values()
        seconds["the same with `rows=false`"] = self.sweep(f"{MILLION} rows=false")[0]
        for point, each in self.sweep("+experiment=paper instances=3000 executor=inline")[1].items():
            seconds[f"a worker's time per instance, {point}"] = each
        return seconds | {
            "`--help`": self.command(["--help"]),
            "a mistyped key": self.command(["instnces=5"], status=2),
        }


def shown(seconds):
    return f"{seconds:.{1 if seconds > 1 else 2}f} s" if seconds > 0.01 else f"{seconds * 1e6:.1f} µs"


def main():
    archive = subprocess.run(["git", "archive", RELEASE, "lexbatch", "conf"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"This comparison needs a git checkout that has the commit {RELEASE}.")
    with tempfile.TemporaryDirectory() as scratch:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(f"{scratch}/release", filter="data")
        release, today = Build(f"{scratch}/release", scratch), Build(ROOT, scratch)
        passes = [(release.measure("report=False"), today.measure("report=False")) for _ in range(PASSES)]
        best = {name: [min(turn[side][name] for turn in passes) for side in (0, 1)] for name in passes[0][0]}
        rows = [(name, shown(then), shown(now), f"{now / then:.2f}") for name, (then, now) in best.items()]
        print_table("Against the last release", ["", "last release", "now", "share"], rows)
        regressions.compare(release.environment, today.environment)


if __name__ == "__main__":
    main()
