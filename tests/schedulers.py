"""Users' schedulers, good and bad."""

import os
import signal
import time
import traceback
from pathlib import Path

import numpy as np

import lexbatch

CHANNELS_SERVED = 0


def last_fit(graph, sessions):
    match, taken = np.full(len(sessions), -1), set()
    for channel in range(len(sessions)):
        if free := set(graph.indices[graph.indptr[channel] : graph.indptr[channel + 1]].tolist()) - taken:
            match[channel] = max(free)
            taken.add(max(free))
    return match


def up_to_a_setting(graph, sessions):
    return np.where(np.arange(len(sessions)) < CHANNELS_SERVED, last_fit(graph, sessions), -1)


def fair(graph, sessions):
    return lexbatch.solve(graph, sessions)


def all_on_one_output(graph, sessions):
    return np.zeros(len(sessions), int)


def nothing(graph, sessions):
    return None


def beyond_the_outputs(graph, sessions):
    return np.full(len(sessions), 2**32)


def raises_on_eight_wavelengths(graph, sessions):
    if graph.shape[1] == 8 and not Path("mended").exists():
        raise ZeroDivisionError("eight")
    return last_fit(graph, sessions)


def dies_on_eight_wavelengths(graph, sessions):
    if graph.shape[1] == 8:
        os.kill(os.getpid(), signal.SIGKILL)
    return last_fit(graph, sessions)


def paced(graph, sessions):
    """Slow while the file `slow` is in the folder that PACE names, where each process leaves its id.

    A test can so keep a run going until it has done its harm, however fast the machine is.
    """
    if (folder := os.environ.get("PACE")) and Path(folder, "slow").exists():
        if not any(frame.f_code.co_name == "find_difference" for frame, _ in traceback.walk_stack(None)):
            Path(folder, f"{os.getpid()}.pid").touch()  # The driver is no worker when it only repeats a few instances.
        time.sleep(0.01)
    return np.full(len(sessions), -1)
