"""Turn away the channels of the solve command's instance that are over their ceilings."""

from dataclasses import replace

import numpy as np

from lexbatch.backend import NUMPY
from lexbatch.contracts import Contracts
from lexbatch.draws.streams import Streams
from lexbatch.inputs.instance import Instance
from lexbatch.parts.policies.admission import admitted_channels
from lexbatch.workload.request_graph import request_graph


def within_ceilings(instance: Instance, contracts: Contracts, pool: int | None) -> tuple[Instance, np.ndarray]:
    """The instance of the channels that may compete, and their numbers. The seed is fixed, so a command repeats."""
    codes, most = instance.sessions.codes, contracts.ceiling[None, contracts.first_sessions]
    kept = admitted_channels(Streams(NUMPY, 0, 0, 1), np.array([0, len(codes)]), contracts.isp[codes], most)
    graph, wavelengths = instance.graph[kept], None if instance.wavelengths is None else instance.wavelengths[kept]
    if pool is not None:  # A pool's edges depend on which wavelengths are left idle.
        graph = request_graph(wavelengths, graph.shape[1], "pool", pool=pool)
    sessions, names = instance.sessions._replace(codes=codes[kept]), instance.channel_names.take(kept)
    return replace(instance, graph=graph, sessions=sessions, channel_names=names, wavelengths=wavelengths), kept
