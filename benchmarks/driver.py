"""How many cores one driver could feed: a projection, since the workers are stand-ins.

The driver, its plan, its files and its connection to a local Ray are real, and are told that there are 1,000 workers.
A stand-in answers a shard at once with a stored outcome, scaled to the shard's length at a real worker's measured pace.
The projection is the workers' time that the shards stand for, over the time that they cost on the driver's machine.
"""

import os
import pickle
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import psutil

WORKERS = 1000
RAY = "lexbatch.sweep.executors.ray"
SETTINGS = ["instances=1e11", "backend=numpy"]  # about a quarter of an hour on that many


@cache
def stored():
    return pickle.loads(Path(os.environ["STORED_OUTCOME"]).read_bytes())


def stand_in(shard):
    outcome = stored()
    (real,), spans = outcome.spans, []
    for segment in pickle.loads(shard):
        scale = len(segment) / real.point_sums.instances
        seconds = Counter({stage: value * scale for stage, value in real.point_sums.stage_seconds.items()})
        sums = replace(real.point_sums, instances=len(segment), stage_seconds=seconds)
        spans.append(real._replace(start=segment.start, stop=segment.stop, point_sums=sums))
    content = outcome.content
    if content and os.environ["ROWS"] == "True":
        size = len(content) * sum(span.point_sums.instances for span in spans) // real.point_sums.instances
        content = (content * (size // len(content) + 1))[:size]
    return pickle.dumps(replace(outcome, spans=spans, content=content))


def main():
    """The process that holds the connection to Ray, with stand-ins for its tasks."""
    import ray

    from lexbatch.sweep.executors.ray import child, pool

    def work(build, setup, shard, has_gpu):
        from driver import stand_in

        yield ray.get_runtime_context().get_node_id(), build
        yield None
        yield stand_in(shard)

    def status(self, timeout):
        return replace(real_status(self, timeout), worker_counts=(WORKERS, 0), capacity=int(os.environ["IN_FLIGHT"]))

    (find_build, _, actor), real_status = pool.version_independent_tasks("", False), pool.Pool.status
    pool.version_independent_tasks, pool.Pool.status = lambda *_: (find_build, work, actor), status
    child.main()


def run(arguments, store):
    """Drive a run with `store` in the place of dispatch.store, until that raises StopIteration."""
    import lexbatch
    from lexbatch.sweep.driver import dispatch
    from lexbatch.sweep.driver import drive as driver

    def until_enough(*arguments):
        with suppress(StopIteration):
            dispatch.dispatch(*arguments)
        raise StopIteration

    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(mock.patch.object(dispatch, "store", store))
        stack.enter_context(mock.patch.object(driver, "dispatch", until_enough))
        stack.enter_context(mock.patch("lexbatch.report.page.write_report"))
        stack.enter_context(suppress(StopIteration))
        lexbatch.run([*SETTINGS, *arguments, f"output={folder}"])


def real_outcome(rows):
    """The fastest of a real worker's first few, since a faster worker asks more of the driver."""
    outcomes = []

    def store(plan, folder, shard, outcome):
        outcomes.append(outcome)
        if len(outcomes) == 3:
            raise StopIteration

    run([f"rows={rows}", "executor=inline"], store)
    return min(
        outcomes, key=lambda each: each.spans[0].point_sums.stage_seconds.total() / each.spans[0].point_sums.instances
    )


def project(name, outcome, rows, through_driver):
    from lexbatch.children import start_child
    from lexbatch.sweep.driver import dispatch, plan

    # Stand-ins would bury Ray's object store in files that real workers take a second each to make.
    in_flight, measured = (8, 100) if rows and through_driver else (WORKERS * 5 // 4, 400)
    marks, real_store, total = [], dispatch.store, Counter()

    def store(*arguments):
        began, used = time.perf_counter(), time.thread_time()
        real_store(*arguments)
        total["disk"] += time.perf_counter() - began - (time.thread_time() - used) if through_driver else 0
        total["work"] += sum(span.point_sums.stage_seconds.total() for span in arguments[-1].spans)
        total["bytes"] += len(arguments[-1].content or b"")
        total["shards"] += 1
        # The first shards are cut before any pace is known, and are short.
        if total["shards"] in (in_flight + 16, in_flight + 16 + measured):
            (connection,) = (
                each for each in psutil.Process().children() if "from driver import" in " ".join(each.cmdline())
            )
            marks.append(total + Counter(driver=time.process_time(), ray=sum(connection.cpu_times()[:2])))
        if len(marks) == 2:
            raise StopIteration

    with (
        tempfile.NamedTemporaryFile() as file,
        mock.patch.dict(os.environ, STORED_OUTCOME=file.name, IN_FLIGHT=str(in_flight), ROWS=str(rows)),
        mock.patch(f"{RAY}.connection.start_child", lambda _, *rest, **named: start_child("driver", *rest, **named)),
        mock.patch.object(plan, "is_remote", return_value=not through_driver),
    ):
        Path(file.name).write_bytes(pickle.dumps(outcome if through_driver else replace(outcome, content=None)))
        run([f"rows={rows}", "executor=local", "executor.workers=1"], store)
    each = Counter({key: value / measured for key, value in (marks[1] - marks[0]).items()})
    cost = each["driver"] + each["disk"], each["ray"]
    return (
        name,
        f"{each['work']:.1f} s",
        *(f"{seconds * 1e3:.1f} ms" for seconds in cost),
        f"{each['bytes'] / each['work'] * WORKERS / 1e9:.1f} GB/s",
        f"{each['work'] / sum(cost):,.0f}",
    )


if __name__ == "__main__":
    from workloads import print_table

    with_rows, without_rows = real_outcome(True), real_outcome(False)
    print_table(
        "The cost of a shard, and the cores that one core could feed (a projection)",
        ["run", "in a worker", "in the driver", "in its Ray client", "into the driver at 1,000", "projected cores"],
        [
            project("`rows=false`, sums to the driver's disk", without_rows, False, True),
            project("rows, written by the workers as for S3", with_rows, True, False),
            project("rows, to the driver's disk", with_rows, True, True),
        ],
    )
