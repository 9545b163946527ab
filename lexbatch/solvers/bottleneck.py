"""Why a session is short: the region that its blocked channels can reach, and who shares it.

Take the graph of possible moves: a session leads to its blocked channels, a channel to the outputs that it reaches,
an output to the channel that holds it, and that channel to its session. A session's bottleneck is all that it leads
to. Bottlenecks overlap, and n of them can have n * n members in all, so they are kept as parts that do not overlap.
Each part is entered at one place only, from which all of it is reached. A bottleneck is therefore its own part, and
every part that this leads to.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lexbatch.checker.grading import MAXIMUM, judge
from lexbatch.compiled import Index, without_waiting
from lexbatch.errors import InputError
from lexbatch.graph import Batch
from lexbatch.text import abridged, counted, listed, plural


@dataclass(frozen=True, eq=False, repr=False)
class Bottleneck:
    """These channels, of these sessions, compete for these outputs and can reach no others.

    All of the outputs are taken, and every blocked channel of these sessions is among the channels. So one of
    the sessions can gain only if another of them loses.

    Attributes
    ----------
    sessions : ndarray
        The labels of the sessions.
    channels, outputs : ndarray of int
        Rows and columns of the graph.

    Examples
    --------
    >>> import lexbatch
    >>> lexbatch.solve(np.ones((2, 1)), ["a", "a"]).bottlenecks()["a"]
    <Bottleneck: 2 channels of session a can reach only output 0>
    """

    sessions: np.ndarray
    channels: np.ndarray
    outputs: np.ndarray

    def __str__(self) -> str:
        if len(self.outputs) == 0:
            return "its blocked channels reach no output"
        return (
            f"{len(self.channels)} channels of {_named_items('session', self.sessions)} "
            f"can reach only {_named_items('output', self.outputs)}"
        )

    def __repr__(self) -> str:
        return f"<Bottleneck: {self}>"


class Part(NamedTuple):
    short: list[Any]  # the sessions whose bottleneck begins here; none for a part that is only included
    own: Bottleneck  # the members that are in no other part
    includes: list[int]  # by their place in the list of parts


def _named_items(noun: str, items: np.ndarray) -> str:
    return f"{plural(len(items), noun)} {listed(items)}"


class Bottlenecks(Mapping[Any, Bottleneck]):
    """What `Result.bottlenecks` returns: a `Bottleneck` by label, for each session with a blocked channel.

    Each is put together when it is looked up. A session that got all it asked for raises KeyError.

    Examples
    --------
    >>> import lexbatch
    >>> list(lexbatch.solve(np.ones((3, 2)), ["a", "a", "b"]).bottlenecks())
    ['a']
    """

    @without_waiting
    def __init__(self, instance: Batch, match: np.ndarray, labels: np.ndarray) -> None:
        if judge(replace(instance, budget=None), match.astype(Index)[None]).grade[0, 0] < MAXIMUM:
            if judge(instance, match.astype(Index)[None]).grade[0, 0] == MAXIMUM:
                raise InputError("Converters are the bottleneck here, and no set of outputs is. See explain().")
            raise InputError("This matching is not maximum, so it has no bottlenecks. Use a solver such as wlex.")
        self._labels = labels
        # Channels, outputs and sessions are numbered in turn as the nodes of one graph.
        self._first_output = channels = len(match)
        self._first_session = channels + instance.outputs
        blocked, matched = np.flatnonzero(match < 0), np.flatnonzero(match >= 0)
        session = self._first_session + instance.session.astype(np.int64)
        arcs = [
            (session[blocked], blocked),
            (np.repeat(np.arange(channels), instance.rows.stop - instance.rows.start), channels + instance.rows.reach),
            (channels + match[matched], matched),
            (matched, session[matched]),
        ]
        tails, heads = (np.concatenate(ends).astype(np.int32) for ends in zip(*arcs, strict=True))
        short = np.unique(session[blocked])
        part = _split(tails, heads, self._first_session + len(labels), short)
        inside, count = np.flatnonzero(part >= 0), int(part.max(initial=-1)) + 1
        self._members = _graph(part[inside], inside, (count, len(part)))
        self._includes = _between(part[tails], part[heads], count)
        self._part = dict(zip(labels[short - self._first_session].tolist(), part[short].tolist(), strict=True))
        self._short: dict[int, list[Any]] = {}
        for label, number in self._part.items():
            self._short.setdefault(number, []).append(label)

    def __getitem__(self, label: Any) -> Bottleneck:
        return self._named(np.sort(self._members[self._included(self._part[label])].indices))

    def grouped(self) -> Iterator[tuple[list[Any], Bottleneck]]:
        """Each bottleneck once, after the sessions that it keeps short: those that reach one another."""
        return ((list(short), self[short[0]]) for short in self._short.values())

    def parts(self) -> Iterator[Part]:
        """All bottlenecks, with every member stated once. The first parts are those of `grouped`, in its order."""
        for number in range(self._members.shape[0]):
            own, includes = self._named(_row(self._members, number)), _row(self._includes, number).tolist()
            yield Part(list(self._short.get(number, ())), own, includes)

    def repeats_at_most(self, most: int) -> bool:
        """Whether `grouped` states at most this many more members than `parts` does."""
        sizes = np.diff(self._members.indptr)
        left = most + int(sizes.sum())
        for number in self._short:
            left -= int(sizes[self._included(number)].sum())
            if left < 0:
                return False
        return True

    def _included(self, part: int) -> np.ndarray:
        from scipy.sparse import csgraph  # It is slow to import, and `solve` does not need it.

        if len(_row(self._includes, part)) == 0:
            return np.array([part])
        return csgraph.breadth_first_order(self._includes, part, return_predecessors=False)

    def _named(self, nodes: np.ndarray) -> Bottleneck:
        channels, outputs, sessions = np.split(nodes, np.searchsorted(nodes, [self._first_output, self._first_session]))
        return Bottleneck(self._labels[sessions - self._first_session], channels.copy(), outputs - self._first_output)

    def __repr__(self) -> str:
        if not self._part:
            return "<Bottlenecks: none, since every request is granted>"
        lines = (f"{_named_items('session', np.array(short))}: {bottleneck}" for short, bottleneck in self.grouped())
        heading = f"<Bottlenecks of {counted(len(self), 'short session')}"
        return "\n  ".join([heading, *abridged(lines, len(self._short))]) + ">"

    def __iter__(self) -> Iterator[Any]:
        return iter(self._part)

    def __len__(self) -> int:
        return len(self._part)


def _graph(tails: np.ndarray, heads: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(tails)), (tails.astype(np.int32), heads.astype(np.int32))), shape=shape)


def _between(tails: np.ndarray, heads: np.ndarray, groups: int) -> sparse.csr_array:
    """The arcs from one group to another, given the group at each end of each arc. Group -1 is left out."""
    crossing = (tails != heads) & (tails >= 0)
    return _graph(tails[crossing], heads[crossing], (groups, groups))


def _row(graph: sparse.csr_array, row: int) -> np.ndarray:
    return graph.indices[graph.indptr[row] : graph.indptr[row + 1]]


def _split(tails: np.ndarray, heads: np.ndarray, nodes: int, starts: np.ndarray) -> np.ndarray:
    """The part of each node, or -1 if none of `starts` leads to it.

    Nodes that lead to one another stay together. Such a group begins a part if it holds a start, or if two parts
    lead into it. Otherwise it joins the part that does.
    """
    from scipy.sparse import csgraph

    count, group = csgraph.connected_components(_graph(tails, heads, (nodes, nodes)), connection="strong")
    successors = _between(group[tails], group[heads], count)
    bounds, following = successors.indptr.tolist(), successors.indices.tolist()
    waiting = np.bincount(successors.indices, minlength=count)
    ready, waits_for = np.flatnonzero(waiting == 0).tolist(), waiting.tolist()
    begins = {first: number for number, first in enumerate(dict.fromkeys(group[starts].tolist()))}
    part = [-1] * count
    for current in ready:  # The list grows, and a group joins it once all that lead to it are settled.
        number = part[current] = begins.get(current, part[current])
        for after in following[bounds[current] : bounds[current + 1]]:
            if part[after] < 0:
                part[after] = number
            elif number not in (-1, part[after]):
                begins.setdefault(after, len(begins))
            waits_for[after] -= 1
            if waits_for[after] == 0:
                ready.append(after)
    return np.array(part, np.int32)[group]
