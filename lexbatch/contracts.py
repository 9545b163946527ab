"""What an operator has promised each session, and which sessions belong to one ISP."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lexbatch.errors import InputError
from lexbatch.limits import LIMITS

NO_CEILING = 10**9  # more outputs than any switch has
_OUTPUTS = range(LIMITS["outputs"] + 1)
# The terms of a contract, and what each may be.
TERMS = {"priority": range(-LIMITS["priority"], LIMITS["priority"] + 1), "guarantee": _OUTPUTS, "ceiling": _OUTPUTS}


@dataclass(frozen=True, eq=False)
class Contracts:
    """Each field is int64, with an entry for each session.

    The sessions of one ISP have the same terms and the same weight, and those apply to the ISP as a whole.
    """

    priority: np.ndarray  # The claims of a greater one come first.
    guarantee: np.ndarray  # So many outputs come before all that is not guaranteed.
    ceiling: np.ndarray  # the most outputs at once
    isp: np.ndarray  # numbered from 0, without gaps

    @cached_property
    def first_sessions(self) -> np.ndarray:
        """One session of each ISP."""
        return np.unique(self.isp, return_index=True)[1]

    @property
    def has_isps(self) -> bool:
        """Whether any ISP owns several sessions."""
        return len(self.first_sessions) < len(self.isp)

    @cached_property
    def changes_ranks(self) -> bool:
        """Whether a fair solver has to know of the contracts."""
        return self.has_isps or self.has_precedence

    @cached_property
    def has_precedence(self) -> bool:
        """Whether there are guarantees, or priorities that differ."""
        return bool(self.guarantee.any() or (self.priority != self.priority[:1]).any())

    def check_weights(self, weights: Mapping[int, Any], labels: Sequence[Any]) -> None:
        """Refuse an ISP whose sessions differ in weight. `weights` is by the numbers of some of the sessions."""
        first: dict[int, int] = {}
        for session, weight in weights.items():
            if weights[other := first.setdefault(self.isp[session], session)] != weight:
                raise InputError(
                    f"Sessions {labels[other]!r} and {labels[session]!r} belong to one ISP but differ in weight. "
                    "Give each of them the weight of the whole ISP."
                )

    @cached_property
    def _order(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sessions listed ISP by ISP, each session's place in that list, and where each ISP begins."""
        order = np.argsort(self.isp, kind="stable")
        return order, np.argsort(order), np.append(0, np.cumsum(np.bincount(self.isp)))

    def _sums_before(self, xp: Any, by_session: Any) -> Any:
        sums = xp.zeros((len(by_session), len(self.isp) + 1), dtype=xp.int64)
        sums[:, 1:] = xp.cumsum(by_session.take(xp.asarray(self._order[0]), axis=1), axis=1, dtype=xp.int64)
        return sums

    def by_isp(self, xp: Any, by_session: Any) -> Any:
        """From integers shaped instances by sessions, to their int64 sums shaped instances by ISPs."""
        if not self.has_isps:
            return by_session.take(xp.asarray(self.first_sessions), axis=1).astype(xp.int64)
        sums = self._sums_before(xp, by_session).take(xp.asarray(self._order[2]), axis=1)
        return sums[:, 1:] - sums[:, :-1]

    def running_sums(self, xp: Any, by_session: Any) -> Any:
        """For each session, its own number plus those of the earlier sessions of its ISP."""
        sums, (_, place, begins) = self._sums_before(xp, by_session), self._order
        return sums.take(xp.asarray(place + 1), axis=1) - sums.take(xp.asarray(begins[self.isp]), axis=1)


def range_of(term: str) -> str:
    return f"a whole number from {TERMS[term][0]:,} to {TERMS[term][-1]:,}"


def contracts_for(labels: Sequence[Any], isp: Mapping[Any, Any], **terms: Mapping[Any, int]) -> Contracts:
    """From mappings by session label, which may leave out some of `labels` and have others.

    A term that is given for any session of an ISP is that ISP's. A session that has no ISP is one by itself.
    """

    def owner(label: Any) -> tuple[bool, Any]:
        return (True, isp[label]) if label in isp else (False, label)

    columns, owners = [], list(map(owner, labels))
    for name, default in zip(TERMS, (0, 0, NO_CEILING), strict=True):
        stated: dict[Any, tuple[Any, int]] = {}
        for label, value in terms.get(name, {}).items():
            other, known = stated.setdefault(owner(label), (label, value))
            if known != value:
                raise InputError(
                    f"Sessions {other!r} and {label!r} belong to one ISP, but their {name} is {known} and {value}. "
                    f"The {name} is that of the whole ISP, so give it once, or alike for each."
                )
        columns.append(np.array([stated[each][1] if each in stated else default for each in owners], np.int64))
    priority, guarantee, ceiling = columns
    if len(over := np.flatnonzero(ceiling < guarantee)):
        raise InputError(f"Session {labels[over[0]]!r} has a ceiling below its guarantee. Raise it, or lower that.")
    number = {each: place for place, each in enumerate(dict.fromkeys(owners))}
    return Contracts(priority, guarantee, ceiling, np.array([number[each] for each in owners], np.int64))
