"""The rows of `solvers.py` beside those of the last release, for `release.py`.

Each tree is served by a process of its own, and the two take turns at every row.
"""

import subprocess
import sys
import time

from workloads import FAMILIES, WORKLOADS, print_table, uniform

PASSES = 7
# name, model, instances
ROWS = [
    *((name, model, 100) for name, model in WORKLOADS.items()),
    *(
        (f"{size:,} `{rule}` K={k}", uniform(size, rule, k), 200_000 // size)
        for rule in ("circular", "interval")
        for size, k in ((64, 3), (1024, 3), (1024, 9), (10**5, 9))
    ),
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


def start(environment):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__], env=environment, **pipes)


def compare(release_environment, todays_environment):
    with start(release_environment) as release, start(todays_environment) as today:
        header = ["workload", "`wlex`", "one `solve` call"]
        print_table("Time as a share of the last release's", header, shares(release, today))


if __name__ == "__main__":
    serve()
