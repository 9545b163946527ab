"""Start Ray on this machine, on loopback only, or join a cluster; and leave nothing behind afterwards."""

import logging
import os
import pickle
import secrets
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import psutil

from lexbatch.errors import InputError, RunError
from lexbatch.settings.executor import ExecutorSettings
from lexbatch.solvers.registry import SOLVERS, import_scheduler
from lexbatch.sweep.interrupts import Interrupts
from lexbatch.sweep.shard import Job

if TYPE_CHECKING:
    from lexbatch.sweep.executors.ray_pool import Pool

log = logging.getLogger(__name__)

_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
# A head node asks cloud metadata addresses over HTTP whatever it is told. A proxy on the discard port takes that.
_NO_WAY_OUT = {
    spell(name): value
    for spell in (str.lower, str.upper)
    for name, value in {
        "http_proxy": "http://127.0.0.1:9",
        "https_proxy": "http://127.0.0.1:9",
        "no_proxy": "127.0.0.1,localhost",
    }.items()
}
LOOPBACK_ENVIRONMENT = {**_QUIET, **_NO_WAY_OUT, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_OBJECT_STORE_BYTES = 256 << 20
_LONGEST_TEMP_PATH = 36  # Ray's socket names take up the rest of the 107 bytes that a socket's path may have.


def usable_cores() -> int:
    """Ray counts the machine's cores, whatever the affinity mask or Slurm allow."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or ""
    return min(allowed, int(granted)) if granted.isdigit() else allowed


@contextmanager
def _environment(changes: Mapping[str, str]) -> Iterator[None]:
    """Set variables, and afterwards undo those and any that Ray set."""
    before = dict(os.environ)
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def open_pool(settings: ExecutorSettings, job: Job, interrupts: Interrupts) -> Iterator["Pool"]:
    local = settings.name == "local"
    callers_environment = dict(os.environ)
    # Workers get the caller's proxy back, for an object store or a user's scheduler.
    restored = {name: os.environ.get(name) for name in _NO_WAY_OUT} if local else {}
    cleanup = ExitStack()
    try:
        cleanup.enter_context(_environment(LOOPBACK_ENVIRONMENT if local else _QUIET))
        with interrupts.shielded():
            import ray

            from lexbatch.sweep.executors.ray_pool import Pool

        cleanup.callback(_reread_loopback_variable, callers_environment)
        interrupts.check()
        ours = not ray.is_initialized()
        if not ours:
            log.info("Using the Ray that this process is already connected to.")
        elif local:
            _start(settings.workers, cleanup, interrupts)
        else:
            _join(settings.address, cleanup, interrupts)
        interrupts.check()
        pool = Pool(
            replace(job, schedulers=_pickled_schedulers(job)),
            most_workers=settings.workers,
            patience=settings.wait,
            same_machine=local and ours,
            environment=restored if ours else {},
        )
        cleanup.callback(pool.close)
        yield pool
    finally:
        with interrupts.shielded():
            cleanup.close()


def _reread_loopback_variable(environment: Mapping[str, str]) -> None:
    from ray._private import ray_constants

    default = "0" if ray_constants.IS_WINDOWS_OR_OSX else "1"
    setting = environment.get(ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR, default)
    ray_constants.ENABLE_RAY_CLUSTER = setting.lower() in ("1", "true")


def _init(cleanup: ExitStack, interrupts: Interrupts, **options: Any) -> None:
    import ray

    cleanup.callback(ray.shutdown)
    try:
        ray.init(logging_level=logging.CRITICAL, log_to_driver=False, **options)
    except SystemExit:  # how Ray's own handler, which is in place meanwhile, answers SIGTERM
        interrupts.requested = True
    finally:
        interrupts.install()


def _start(workers: int | None, cleanup: ExitStack, interrupts: Interrupts) -> None:
    from ray._private import ray_constants, utils

    # Ray reads its loopback variable once, on import. The caller may have imported it, or may use it afterwards.
    ray_constants.ENABLE_RAY_CLUSTER = False
    tokens = import_module("ray._raylet").AuthenticationTokenLoader.instance()
    if not tokens.has_token(ignore_auth_mode=True):
        # Ray would otherwise announce a new token and keep it in the home folder, which may be read-only.
        os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
        tokens.reset_cache()
        cleanup.callback(tokens.reset_cache)
    short = len(tempfile.gettempdir()) + len("/ray-12345678") <= _LONGEST_TEMP_PATH or sys.platform == "win32"
    temp_dir = tempfile.mkdtemp(prefix="ray-", dir=None if short else "/tmp")
    cleanup.callback(shutil.rmtree, temp_dir, ignore_errors=True)
    cleanup.callback(_end_processes, temp_dir)
    try:
        with interrupts.shielded():
            _init(
                cleanup,
                interrupts,
                address="local",
                num_cpus=workers or max(1, min(usable_cores(), int(utils.get_num_cpus()))),
                object_store_memory=_OBJECT_STORE_BYTES,
                include_dashboard=False,
                _temp_dir=temp_dir,
            )
    except Exception as error:
        interrupts.check()
        raise RunError(f"Ray did not start ({error}). executor=inline runs without it.") from error


def _end_processes(temp_dir: str) -> None:
    """End what our Ray has left running. Its processes name its temporary folder, which is ours alone."""
    for process in psutil.process_iter(["cmdline"]):
        if any(temp_dir in argument for argument in process.info["cmdline"] or ()):
            with suppress(psutil.Error):
                process.kill()


def _join(address: str, cleanup: ExitStack, interrupts: Interrupts) -> None:
    advice = "Start a cluster and run the driver on one of its nodes, or use executor=local."
    try:
        if address != "auto":
            # Ray would keep trying a dead address for minutes.
            host, _, port = address.split("://")[-1].rpartition(":")
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        _init(cleanup, interrupts, address=address)
    except Exception as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"executor.address={address} leads to no Ray cluster that can be joined ({cause}). {advice}"
        ) from None


def _pickled_schedulers(job: Job) -> dict[str, bytes]:
    """Users' schedulers by value. Workers must import any that cannot be pickled."""
    from ray import cloudpickle

    pickled = {}
    for name in set(job.solvers) - set(SOLVERS):
        function, module = import_scheduler(name), sys.modules[name.partition(":")[0]]
        cloudpickle.register_pickle_by_value(module)
        with suppress(Exception):
            pickle.loads(content := cloudpickle.dumps(function))
            pickled[name] = content
        cloudpickle.unregister_pickle_by_value(module)
    return pickled
