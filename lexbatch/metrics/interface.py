"""What a metric is: a mean, a ratio, a histogram or a tail of what the checker found.

A formula is array code for NumPy and CuPy, over a whole batch, and gives None where the metric does not apply. It adds
only integers, or floats in a fixed order, so that no value depends on the backend.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from lexbatch.backend import Array
from lexbatch.metrics.judged import Judged

Topic = IntEnum("Topic", "LOSS ALLOCATION EVENNESS CONVERTERS OTHER VERDICT")  # Tables have them in this order.


class Shown(NamedTuple):
    """How a column of the summary is shown. It is left out wherever it has no name."""

    label: str  # on a figure's axis
    heading: str = ""  # in the report's table
    brief: str = ""  # on the terminal. Of the columns that share one, a row shows the last that it has.
    title: str = ""  # of its figure in the report
    caption: str = ""  # of that figure
    note: str = ""  # above the report's table
    form: Literal["mean", "percent", "exact_share", "count", "proportion"] = "mean"  # a function of `formatting`
    topic: Topic = Topic.OTHER
    axes: tuple[str, ...] = ("skew", "sessions", "load", "k")  # These keys win ties for the x axis, in this order.
    from_zero: bool = False
    may_be_log: bool = False
    adds_up: bool = False  # In a sequence, it is a sum over the slots.


class Facts(NamedTuple):
    """What an interval depends on besides its sample. Each field has an entry for each row of a summary."""

    requests: np.ndarray  # in an average instance, and at least 1
    sessions: np.ndarray
    least_requests: np.ndarray  # of the smallest session, on average
    least_weight: np.ndarray
    most_served: np.ndarray  # in an instance
    delays: np.ndarray
    slots: np.ndarray
    requests_vary: np.ndarray  # 1 or 0, as are the next two
    converts: np.ndarray
    may_miss_lex: np.ndarray


@dataclass(frozen=True)
class Metric:
    formula: Callable[[Judged], Any]
    shown: Shown | None  # None leaves it out of the summary.
    kind: type | None = None  # int, float or bool, if the rows have a column for it
    paired: bool = False  # The summary also has its difference from the baseline's.
    same_if_maximum: bool = False  # All maximum matchings of a slot have the same value.
    # About how far one channel can move it, or 0 if nothing can. Intervals allow for such changes that were not seen.
    resolution: Callable[[Facts], Any] = lambda facts: 1.0
    limits: Callable[[Facts], tuple[Any, Any]] = lambda facts: (0, np.inf)  # No interval goes beyond these.

    @classmethod
    def declared(cls, shown: Shown | None, kind: type | None = None, **options: Any) -> Callable[..., Self]:
        """A decorator that makes a formula into a metric of the same name."""
        return partial(cls, shown=shown, kind=kind, **options)

    @property
    def name(self) -> str:
        return self.formula.__name__

    def values(self, judged: Judged) -> Array | None:
        """Shaped solvers (or 1) by instances, with NaN for null."""
        return None


class Mean(Metric):
    """The formula gives `values`. The summary has the mean of those that are not null, or the share of true bools."""

    def values(self, judged: Judged) -> Array | None:
        return self.formula(judged)


@dataclass(frozen=True)
class Ratio(Metric):
    """The formula gives two arrays of integers, each shaped sessions by solvers (or 1) by instances.

    The summary has the sum of the first over the sum of the second, for all sessions and for each class.
    """

    is_loss: bool = False  # It is a share of the requests, and 0 where none is blocked. Rare sampling can estimate it.
    otherwise: float = np.nan  # its value where it does not apply, in a run at whose other points it does

    def values(self, judged: Judged) -> Array | None:
        if self.kind is None or (terms := self.formula(judged)) is None:
            return None
        above, below = (term.sum(axis=0) for term in terms)
        return above / judged.xp.where(below > 0, below, np.nan)


@dataclass(frozen=True)
class Histogram(Metric):
    """The formula gives integers from 0 to `Judged.outputs`, shaped solvers by instances.

    The summary has the least value that the share `level` of the instances do not exceed.
    """

    level: float = 0.5


@dataclass(frozen=True)
class Tail(Metric):
    """The formula counts the channels that have each value from 0 up, shaped solvers by instances by classes by values.

    The summary has the least value that the share `level` of the channels do not exceed, for all and for each class.
    """

    level: float = 0.5
    mean: str = ""  # the Ratio that is the mean of the same values. The tail applies where that does.
