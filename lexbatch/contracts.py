"""What an operator has promised each session, and which sessions belong to one ISP."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

NO_CEILING = 10**9  # more outputs than any switch has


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
        return self.has_isps or bool(self.guarantee.any() or np.ptp(self.priority))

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
        sums = self._sums_before(xp, by_session).take(xp.asarray(self._order[2]), axis=1)
        return sums[:, 1:] - sums[:, :-1]

    def running_sums(self, xp: Any, by_session: Any) -> Any:
        """For each session, its own number plus those of the earlier sessions of its ISP."""
        sums, (_, place, begins) = self._sums_before(xp, by_session), self._order
        return sums.take(xp.asarray(place + 1), axis=1) - sums.take(xp.asarray(begins[self.isp]), axis=1)
