"""Sums over the rows of one point. They add up, so a summary never has to read the rows.

Each result file carries the tallies of its rows in its footer.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lexbatch.kernels.checker import LEX
from lexbatch.solvers.registry import SOLVERS
from lexbatch.store.columns import MEASURES, Measured

BASELINE = "matching"
PAIRED = ("matched", "served_sessions", "min_allocation", "min_satisfaction", "max_discrepancy", "jain", "gini")
AVERAGED = (*MEASURES, *(f"{name}_diff" for name in PAIRED), "misplaced")
# Sums over instances, of r (requests), b (blocked) and d (blocked, less the baseline's), and of their products.
BLOCKING_SUMS = ("r", "rr", "b", "bb", "br", "d", "dd", "dr")
STAGES = ("draw", "solve", "check", "measure", "encode")

_ROW = {name: row for row, name in enumerate(MEASURES)}


@dataclass(frozen=True)
class Tally:
    """Solvers stand in the order of their names."""

    instances: int
    moments: np.ndarray  # AVERAGED by solvers by (count, sum, sum of squares), over the values that are not null
    blocking: np.ndarray  # BLOCKING_SUMS by solvers, in Python's integers: stopping points depend on these
    solver_seconds: np.ndarray
    stage_seconds: Counter[str]
    backends: frozenset[str]

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.instances + other.instances,
            self.moments + other.moments,
            self.blocking + other.blocking,
            self.solver_seconds + other.solver_seconds,
            self.stage_seconds + other.stage_seconds,
            self.backends | other.backends,
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "instances": self.instances,
            "moments": dict(zip(AVERAGED, self.moments.tolist(), strict=True)),
            "blocking": dict(zip(BLOCKING_SUMS, self.blocking.tolist(), strict=True)),
            "solver_seconds": self.solver_seconds.tolist(),
            "stage_seconds": self.stage_seconds,
            "backends": sorted(self.backends),
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Tally":
        return cls(
            fields["instances"],
            np.array([fields["moments"][name] for name in AVERAGED]),
            np.array([fields["blocking"][name] for name in BLOCKING_SUMS], dtype=object),
            np.array(fields["solver_seconds"]),
            Counter(fields["stage_seconds"]),
            frozenset(fields["backends"]),
        )


def sum_rows(part: Measured, solvers: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The `moments` and `blocking` of a Tally. `solvers` are the part's, which must be in the order of their names."""
    values = part.values
    paired = values[[_ROW[name] for name in PAIRED]]
    requests = values[_ROW["requests"]].astype(np.int64)
    blocked = requests - values[_ROW["matched"]].astype(np.int64)
    if BASELINE in solvers:
        baseline = solvers.index(BASELINE)
        paired, extra = paired - paired[:, baseline, None], blocked - blocked[baseline]
    else:
        paired, extra = np.full_like(paired, np.nan), np.zeros_like(blocked)
    averaged = np.concatenate([values, paired, _misplaced(part, solvers)[None]])
    null = np.isnan(averaged)
    averaged[null] = 0
    count = len(part) - np.count_nonzero(null, axis=-1)
    moments = np.stack([count, averaged.sum(axis=-1), np.einsum("msi,msi->ms", averaged, averaged)], axis=-1)
    terms = [requests, requests**2, blocked, blocked**2, blocked * requests, extra, extra**2, extra * requests]
    return moments, np.sum(terms, axis=-1).astype(object)


def _misplaced(part: Measured, solvers: Sequence[str]) -> np.ndarray:
    """The channels by which each solver's sorted allocations fall short of an exact solver's, if the run has one."""
    exact = [place for place, name in enumerate(solvers) if name in SOLVERS and SOLVERS[name].promise >= LEX]
    if not exact:
        return np.full(part.values.shape[1:], np.nan)
    ordered = np.sort(part.allocations.view(np.int32), axis=-1)
    return np.einsum("sij->si", np.maximum(ordered[exact[0]] - ordered, 0)).astype(float)
