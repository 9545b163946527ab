"""The rows of `solvers.py` beside those of the first release, whose source is in the folder LEXBATCH_RELEASE names.

Each tree is served by a process of its own, and the two take turns at every row.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

from workloads import FAMILIES, WORKLOADS, print_table, uniform

PASSES = 5
# name, model, instances
ROWS = [
    *((name, model, 100) for name, model in WORKLOADS.items()),
    *(
        (f"{size:,} {name}, {sessions:,} sessions", family(size, sessions), 300_000 // size)
        for name, family in FAMILIES.items()
        for size in (10**4, 10**5)
        for sessions in (12, size // 4)
    ),
    ("1,000,000 `fanout` K=6", uniform(10**6, "fanout", 6), 1),
]


def serve():
    """For each row number read, print the processor seconds of `wlex` on its batch and of `solve` on its instances."""
    import lexbatch
    from lexbatch.solvers.registry import SOLVERS, Problem
    from lexbatch.workload.draw import draw

    drawn = None
    for row in map(int, sys.stdin):
        if row != drawn:
            drawn, batch = row, draw(ROWS[row][1], 0, 0, ROWS[row][2])
            instances = [batch.instance(channels) for channels in batch.spans()]
        started = time.process_time()
        SOLVERS["wlex"].run(Problem(batch))
        between = time.process_time()
        for instance in instances:
            lexbatch.solve(*instance)
        print(between - started, time.process_time() - between, flush=True)


def ask(server, row):
    print(row, file=server.stdin, flush=True)
    return list(map(float, server.stdout.readline().split()))


def shares(release, today):
    for row, (name, _, _) in enumerate(ROWS):
        turns = [ask(release, row) + ask(today, row) for _ in range(PASSES)]
        whole_then, single_then, whole, single = map(min, zip(*turns, strict=True))
        yield name, f"{whole / whole_then:.2f}", f"{single / single_then:.2f}"


def start(tree):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__, "serve"], env=os.environ | {"PYTHONPATH": str(tree)}, **pipes)


def main():
    if "LEXBATCH_RELEASE" not in os.environ:
        raise SystemExit("Set LEXBATCH_RELEASE to a folder that holds the source of the first release.")
    with start(os.environ["LEXBATCH_RELEASE"]) as release, start(Path(__file__).parents[1]) as today:
        header = ["workload", "`wlex`", "one `solve` call"]
        print_table("Time as a share of the first release's", header, shares(release, today))


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["serve"] else main()
