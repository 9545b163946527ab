"""How much of a GPU's memory a batch needs, and so how many instances it may have.

The numbers are bytes, counted from the arrays that are alive at the peak of each stage. The tests hold every model's
estimate between the peak on a mock device and a small multiple of it.
"""

import math
from typing import Any

import numpy as np

from lexbatch.sweep.shard import Segment
from lexbatch.workload.model import Model
from lexbatch.workload.recording import Trace

MOST_INSTANCES = 1 << 17  # twice the threads of these kernels that the largest GPUs run at once
_MOST_ELEMENTS = 1 << 30  # Channels and edges are numbered through a whole batch, in 32 bits.


def instances_that_fit(segment: Segment, solvers: int, memory: int, most_elements: int = _MOST_ELEMENTS) -> int:
    """How many of the segment's first instances fit in `memory` bytes, and at least one."""
    model, most = segment.model, min(len(segment), MOST_INSTANCES)
    if not isinstance(segment.trace, Trace):
        channels = (segment.trace.busiest,) * 2 if segment.trace else usual_channels(model)
        elements = max(model.size, model.state_size, channels[0] * model.degree * (model.delays + 1))
        fitting = min(memory // bytes_each(model, solvers, *channels), most_elements // elements)
        return max(1, min(int(fitting), most))
    # A busy slot shortens only the batch that holds it.
    offsets, counts = segment.trace.offsets[: most + 1], np.arange(1, most + 1)
    needed = counts * bytes_each(model, solvers, offsets[1:] / counts, np.maximum.accumulate(np.diff(offsets)))
    elements = np.maximum(counts * model.size, offsets[1:] * model.degree)
    return max(1, int(((needed <= memory) & (elements <= most_elements)).sum()))


def usual_channels(model: Model) -> tuple[float, float]:
    """The channels of an average instance of synthetic traffic, and a bound that the busiest hardly ever passes."""
    if not model.reads("fibers"):
        return model.fixed_channels, model.fixed_channels
    mean = model.mean_requests  # Bursty traffic is drawn at its peak, and then thinned.
    if model.sampling == "rare":
        mean = max(mean, model.wavelengths)
    return mean, min(mean + 6 * math.sqrt(mean) + 6, model.inputs)


def bytes_each(model: Model, solvers: int, channels: Any, busiest: Any) -> Any:
    """The bytes for each instance, given the channels of a batch's average instance and of its busiest one.

    `solvers` is 0 where the GPU only draws. Every thread's scratch and draws are as long as the busiest one's.
    """
    outputs, sessions, k = model.wavelengths, model.sessions, model.degree
    traffic = 12 * busiest + (60 if model.traffic in ("trace", "bursty") else 44) * channels
    if model.traffic in ("bursty", "waveband"):
        traffic += 24 * sessions
    if model.reads("fibers"):
        traffic = np.maximum(traffic, 10 * model.inputs + 8 * channels)
    if model.sampling == "rare":
        traffic = np.maximum(traffic, 32 * channels + 100 * busiest)
    graph, conversion, most_edges = 16 * channels, 0, k * busiest
    if model.conversion == "fanout":
        graph += 4 * k * channels
        conversion = 8 * (k + 1) * busiest + (12 * k + 24) * channels
    elif model.conversion == "pool":
        graph += 4 * k * channels
        conversion = (22 * k + 40) * channels + 28 * outputs
    elif model.conversion == "fanin":
        graph, most_edges = graph + 4 * k * outputs, k * outputs
        conversion = 30 * k * outputs + 44 * channels
    drawing = np.maximum(np.maximum(traffic, conversion), 2 * graph)  # A graph is copied to cross to the host.
    if not solvers:
        return drawing + 100
    scratch = 36 * outputs + 32 * busiest + 4 * most_edges + (64 + 4 * solvers) * sessions
    measuring = solvers * (64 * sessions + 800) + 32 * sessions
    one_slot = np.maximum(drawing, graph + 4 * (solvers + 2) * channels + np.maximum(scratch, measuring)) + 100
    if not model.is_sequence:
        return one_slot
    # Besides the totals and the state, the last slot's arrays live until the next one's replace them.
    cells = outputs * (model.delays + 1) * model.books_outputs
    offered = (12 * k * (model.delays + 1) + 48) * channels + 8 * outputs if model.books_outputs else 0
    carried = solvers * (100 * sessions + 4 * model.memory * sessions + 5 * cells + 4 * channels) + 4 * cells
    return one_slot + graph + offered + carried
