"""Algorithm 1 of the paper: under full conversion, deal the outputs round the sessions.

Any order of sessions gives LEX. The paper's, most channels first, gives W-LEX. The time is O(channels) plus
sorting the sessions.
"""

import numpy as np

from lexbatch.compiled import NONE, Index, kernel
from lexbatch.errors import InputError
from lexbatch.graph import Batch


def round_robin(batch: Batch, by_requests: bool = True) -> np.ndarray:
    if not batch.complete and (batch.rows.stop - batch.rows.start != batch.outputs).any():
        raise InputError(
            "round_robin needs full conversion, and here a channel does not reach every output. Use wlex instead."
        )
    return _deal_batch(batch.offsets, batch.session, batch.outputs, batch.sessions, by_requests)


@kernel
def _deal_batch(offsets: np.ndarray, session: np.ndarray, outputs: int, sessions: int, by_requests: bool) -> np.ndarray:
    match = np.full(len(session), NONE, Index)
    following = np.empty(len(session), Index)
    requests, last = np.zeros(sessions, Index), np.empty(sessions, Index)
    for instance in range(len(offsets) - 1):
        # Each session's next channel. Sessions stand in the order of their first channels.
        heads = np.empty(sessions, np.int64)
        dealing = 0
        for channel in range(offsets[instance], offsets[instance + 1]):
            owner = session[channel]
            if requests[owner] == 0:
                heads[dealing] = channel
                dealing += 1
            else:
                following[last[owner]] = channel
            requests[owner] += 1
            last[owner], following[channel] = channel, NONE
        if by_requests:
            _sort_heads(heads[:dealing], session, requests)
        requests.fill(0)
        output = 0
        while dealing > 0 and output < outputs:
            still_dealing = 0
            for channel in heads[: min(dealing, outputs - output)]:
                match[channel] = output
                output += 1
                heads[still_dealing] = following[channel]
                still_dealing += following[channel] != NONE
            dealing = still_dealing
    return match


@kernel
def _sort_heads(heads: np.ndarray, session: np.ndarray, requests: np.ndarray) -> None:
    """Most requests first, and then by channel."""
    for place in range(len(heads)):
        heads[place] -= np.int64(requests[session[heads[place]]]) << 32
    heads.sort()
    for place in range(len(heads)):
        heads[place] &= 0xFFFFFFFF
