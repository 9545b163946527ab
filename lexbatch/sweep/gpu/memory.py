"""How much of a GPU's memory a batch needs, and so how many instances it may have.

The numbers are bytes, counted from the arrays that are alive at the peak of each stage. The tests hold every model's
estimate between the peak on a mock device and a small multiple of it.
"""

from typing import Any

import numpy as np

from lexbatch.parts.traffic.recording import Trace
from lexbatch.sweep.shard import Segment
from lexbatch.workload.model import Model

MOST_INSTANCES = 1 << 17  # twice the threads of these kernels that the largest GPUs run at once
_MOST_ELEMENTS = 1 << 30  # Channels and edges are numbered through a whole batch, in 32 bits.


def instances_that_fit(segment: Segment, solvers: int, memory: int, most_elements: int = _MOST_ELEMENTS) -> int:
    """How many of the segment's first instances fit in `memory` bytes, and at least one."""
    model, most = segment.model, min(len(segment), MOST_INSTANCES)
    if not isinstance(segment.trace, Trace):
        busiest = (segment.trace or model.traffic).busiest
        channels = busiest if segment.trace else model.traffic.drawn
        elements = max(model.size, model.state_size, model.switch.edges(channels) * (model.switch.delays + 1))
        fitting = min(memory // bytes_each(model, solvers, channels, busiest + 6), most_elements // elements)
        return max(1, min(int(fitting), most))
    # A busy slot shortens only the batch that holds it.
    offsets, counts = segment.trace.offsets[: most + 1], np.arange(1, most + 1)
    needed = counts * bytes_each(model, solvers, offsets[1:] / counts, np.maximum.accumulate(np.diff(offsets)))
    elements = np.maximum(counts * model.size, offsets[1:] * model.switch.degree)
    return max(1, int(((needed <= memory) & (elements <= most_elements)).sum()))


def bytes_each(model: Model, solvers: int, channels: Any, busiest: Any) -> Any:
    """The bytes for each instance, given the channels of a batch's average instance and of its busiest one.

    `solvers` is 0 where the GPU only draws. Every thread's scratch and draws are as long as the busiest one's.
    """
    switch, sessions = model.switch, model.sessions
    graph, connecting = switch.conversion.graph_bytes(channels, busiest)
    drawing = np.maximum(model.traffic.drawing_bytes(channels, busiest), connecting)
    drawing = np.maximum(drawing, 2 * graph)  # A graph is copied to cross to the host.
    if not solvers:
        return drawing + 100
    scratch = 36 * switch.outputs + 32 * busiest + 4 * switch.edges(busiest) + (64 + 4 * solvers) * sessions
    if switch.budget is not None:
        scratch = np.maximum(scratch, 84 * switch.outputs + 52 * busiest + 116 * sessions)
    measuring = solvers * (64 * sessions + 800) + 32 * sessions
    one_slot = np.maximum(drawing, graph + 4 * (solvers + 2) * channels + np.maximum(scratch, measuring)) + 100
    if model.policies:  # for counting requests, for head starts, and for the channels that are admitted
        one_slot = one_slot + 120 * sessions + (graph + 48 * channels if model.may_turn_away else 24 * channels)
    if not model.is_sequence:
        return one_slot
    # Besides the totals and the state, the last slot's arrays live until the next one's replace them.
    carried = solvers * ((100 + 4 * model.slots_kept) * sessions + 4 * channels)
    return one_slot + graph + carried + switch.state_bytes(solvers, channels)
