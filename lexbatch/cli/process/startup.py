"""What a command changes in its process as it starts, and a library must leave to its caller."""

import signal
import sys
import threading


def heed_stop_signals() -> None:
    """A script's `&` starts a command with SIGINT ignored, and `kill -INT` must still stop a sweep cleanly."""
    for number, usual in ((signal.SIGINT, signal.default_int_handler), (signal.SIGTERM, signal.SIG_DFL)):
        if signal.getsignal(number) == signal.SIG_IGN and threading.current_thread() is threading.main_thread():
            signal.signal(number, usual)


class _NoPandas:
    """An import hook that makes pandas look absent."""

    def find_spec(self, name: str, *rest: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def keep_pandas_unloaded() -> None:
    """Importing pandas would take a third of a small run.

    Arrow looks for it only once, when it first converts a value. Make it look now, while pandas is hidden.
    """
    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        import pyarrow as pa

        pa.array([0]).to_numpy()
    finally:
        sys.meta_path.remove(finder)
