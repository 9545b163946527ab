"""Why a session is short: the region that its blocked channels can reach, and who shares it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lexbatch.compiled import Index
from lexbatch.errors import InputError
from lexbatch.graph import Batch
from lexbatch.kernels.checker import MAXIMUM, judge

_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Bottleneck:
    """These channels, of these sessions, compete for these outputs and can reach no others.

    All of the outputs are taken, and every blocked channel of these sessions is among the channels. So one of
    the sessions can gain only if another of them loses.
    """

    sessions: np.ndarray
    channels: np.ndarray
    outputs: np.ndarray

    def __str__(self) -> str:
        if len(self.outputs) == 0:
            return "its blocked channels reach no output"
        return (
            f"{len(self.channels)} channels of {_listed('session', self.sessions)} "
            f"can reach only {_listed('output', self.outputs)}"
        )


def _listed(noun: str, items: np.ndarray) -> str:
    more = f" and {len(items) - _SHOWN} more" if len(items) > _SHOWN else ""
    return f"{noun}{'s' * (len(items) > 1)} {', '.join(map(str, items[:_SHOWN].tolist()))}{more}"


class Bottlenecks(Mapping[Any, Bottleneck]):
    """Bottlenecks by session label. Together they can be far larger than the graph, so none is kept."""

    def __init__(self, instance: Batch, match: np.ndarray, labels: np.ndarray) -> None:
        from scipy.sparse import csgraph  # It is slow to import, and `solve` does not need it.

        self._search = csgraph.breadth_first_order
        self._labels = labels
        self._first_output = channels = len(match)
        self._first_session = channels + instance.outputs
        blocked, matched = np.flatnonzero(match < 0), np.flatnonzero(match >= 0)
        if judge(instance, match.astype(Index)[None]).grade[0, 0] < MAXIMUM:
            raise InputError("This matching is not maximum, so it has no bottlenecks. Use a solver such as wlex.")
        session = self._first_session + instance.session.astype(np.int64)
        arcs = [
            (session[blocked], blocked),
            (np.repeat(np.arange(channels), instance.rows.stop - instance.rows.start), channels + instance.rows.reach),
            (channels + match[matched], matched),
            (matched, session[matched]),
        ]
        tails, heads = (np.concatenate(ends).astype(np.int32) for ends in zip(*arcs, strict=True))
        nodes = self._first_session + len(labels)
        self._moves = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(nodes, nodes))
        self._component = csgraph.connected_components(self._moves, connection="strong")[1]
        short = np.unique(instance.session[blocked])
        self._node = dict(zip(labels[short].tolist(), (self._first_session + short).tolist(), strict=True))

    def __getitem__(self, label: Any) -> Bottleneck:
        reached = np.sort(self._search(self._moves, self._node[label], return_predecessors=False))
        channels, outputs, sessions = np.split(
            reached, np.searchsorted(reached, [self._first_output, self._first_session])
        )
        return Bottleneck(self._labels[sessions - self._first_session], channels, outputs - self._first_output)

    def grouped(self) -> Iterator[tuple[list[Any], Bottleneck]]:
        """Each bottleneck once, after the sessions that it keeps short: those that reach one another."""
        groups: dict[int, list[Any]] = {}
        for label, node in self._node.items():
            groups.setdefault(int(self._component[node]), []).append(label)
        return ((short, self[short[0]]) for short in groups.values())

    def __iter__(self) -> Iterator[Any]:
        return iter(self._node)

    def __len__(self) -> int:
        return len(self._node)
