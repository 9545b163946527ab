"""The child process that holds a run's connection to Ray. It reads shards, and writes the pool's status."""

import ipaddress
import logging
import os
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, Queue
from typing import Any

import psutil

from lexbatch.children import receive, send
from lexbatch.errors import InputError, RunError, first_line
from lexbatch.sweep.cores import usable_cores
from lexbatch.sweep.executors.ray.connection import kill_ray_processes
from lexbatch.sweep.executors.ray.messages import PoolConfig, RayFailedError

_OBJECT_STORE_BYTES = 256 << 20
_WAIT_SECONDS = 0.02  # the longest that a submitted shard may lie unread
_ESSENTIAL = ("raylet", "gcs_server")


def main() -> None:
    statuses = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What Ray prints must not get among the statuses.
    submissions: Queue[Any] = Queue()
    sending = threading.Lock()

    def reply(message: object) -> None:
        with sending:
            send(statuses, message)

    def listen() -> None:
        for submission in receive(sys.stdin.buffer):
            submissions.put(submission)
        kill_ray_processes(os.getpid(), sys.argv[1])  # The driver has been killed.
        os._exit(1)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    try:
        config = submissions.get()
        # Ray puts the current folder first on its workers' path, where a user's queue.py would hide Python's.
        os.chdir(sys.argv[1])
        if config.is_local:
            _start(config.workers or usable_cores())
            threading.Thread(target=_watch, args=[reply], daemon=True).start()
        else:
            _join(config.address)
        _serve(config, submissions, reply)
    except (InputError, RunError) as error:
        reply(error)
    except BaseException as error:
        reply(RayFailedError(f"Ray has failed ({first_line(error)})."))
    listener.join()


def _serve(config: PoolConfig, submissions: "Queue[Any]", reply: Callable[[object], None]) -> None:
    from lexbatch.sweep.executors.ray.pool import Pool

    pool, last_state = Pool(config), None
    while True:
        with suppress(Empty):
            while True:
                pool.submit(*submissions.get_nowait())
        status = pool.status(_WAIT_SECONDS)
        state = status.worker_counts, status.capacity, status.under_way
        if status.ended or status.notes or state != last_state:
            last_state = state
            reply(status)


def _init(**options: Any) -> None:
    import ray

    ray.init(logging_level=logging.CRITICAL, log_to_driver=False, **options)


def _start(cores: int) -> None:
    try:
        import ray

        # The variable that holds Ray to loopback was made for other systems, so its effect is not taken on trust.
        if not ipaddress.ip_address(address := ray.util.get_node_ip_address()).is_loopback:
            raise RuntimeError(f"version {ray.__version__} would listen on {address}, and not on loopback alone")
        _init(address="local", num_cpus=cores, object_store_memory=_OBJECT_STORE_BYTES, include_dashboard=False)
    except Exception as error:
        raise RayFailedError(f"Ray did not start ({first_line(error)}).") from None


def _watch(reply: Callable[[object], None]) -> None:
    """Ray itself takes minutes to give up on a process that it cannot do without."""
    essential = {child: child.name() for child in psutil.Process().children() if child.name() in _ESSENTIAL}
    while not threading.Event().wait(0.2):
        for child, name in essential.items():
            if not child.is_running() or child.status() == psutil.STATUS_ZOMBIE:
                reply(RayFailedError(f"Ray has stopped (its {name} was killed, or has crashed)."))
                return


def _join(address: str) -> None:
    try:
        if address != "auto":
            # Ray would keep trying a dead address for minutes.
            host, _, port = address.split("://")[-1].rpartition(":")
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        _init(address=address)
    except Exception as error:
        raise InputError(
            f"executor.address={address} leads to no Ray cluster that can be joined ({first_line(error)}). "
            "Start a cluster and run the driver on one of its nodes, or use executor=auto."
        ) from None
