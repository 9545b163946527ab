"""The child process that holds a run's connection to Ray. Orders come on standard input, and reports go out."""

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
from lexbatch.errors import InputError, RunError
from lexbatch.sweep.cores import usable_cores
from lexbatch.sweep.executors.ray.connection import WITHOUT_RAY, Terms, clear_away

_OBJECT_STORE_BYTES = 256 << 20
_WAIT_SECONDS = 0.02  # for which an order may lie unread
_VITAL = ("raylet", "gcs_server")


def main() -> None:
    reports = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What Ray prints must not get among the reports.
    orders: Queue[Any] = Queue()
    sending = threading.Lock()

    def tell(message: object) -> None:
        with sending:
            send(reports, message)

    def listen() -> None:
        for order in receive(sys.stdin.buffer):
            orders.put(order)
        clear_away(os.getpid(), sys.argv[1])  # The driver has been killed.
        os._exit(1)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    try:
        terms = orders.get()
        if terms.own:
            _start(terms.workers or usable_cores())
            threading.Thread(target=_watch, args=[tell], daemon=True).start()
        else:
            _join(terms.address)
        _serve(terms, orders, tell)
    except (InputError, RunError) as error:
        tell(error)
    except BaseException as error:
        tell(RunError(f"Ray has failed ({_first_line(error)}). {WITHOUT_RAY}"))
    listener.join()


def _serve(terms: Terms, orders: "Queue[Any]", tell: Callable[[object], None]) -> None:
    from lexbatch.sweep.executors.ray.pool import Pool

    pool, standing = Pool(terms), None
    while True:
        with suppress(Empty):
            while True:
                pool.submit(*orders.get_nowait())
        report = pool.report(_WAIT_SECONDS)
        if report.ended or report.notes or standing != (report.worker_counts, report.room):
            standing = report.worker_counts, report.room
            tell(report)


def _first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]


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
        raise RunError(f"Ray did not start ({_first_line(error)}). {WITHOUT_RAY}") from None


def _watch(tell: Callable[[object], None]) -> None:
    """Ray itself takes minutes to give up on a process that it cannot do without."""
    vital = {child: child.name() for child in psutil.Process().children() if child.name() in _VITAL}
    while not threading.Event().wait(0.2):
        for child, name in vital.items():
            if not child.is_running() or child.status() == psutil.STATUS_ZOMBIE:
                tell(RunError(f"Ray has stopped (its {name} was killed, or has crashed). {WITHOUT_RAY}"))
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
            f"executor.address={address} leads to no Ray cluster that can be joined ({_first_line(error)}). "
            "Start a cluster and run the driver on one of its nodes, or use executor=auto."
        ) from None
