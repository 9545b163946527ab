"""Metrics, each declared once: its formula, its column, its estimate in the summary, and how it is shown."""

from collections.abc import Iterable

from lexbatch.backend import Array
from lexbatch.metrics import standard
from lexbatch.metrics.interface import Metric
from lexbatch.metrics.judged import Judged

# Every metric of these modules, in the order of the rows' columns.
METRICS = {each.name: each for module in (standard,) for each in vars(module).values() if isinstance(each, Metric)}


def with_own(own: Iterable[Metric]) -> dict[str, Metric]:
    """The metrics of one run: the built-in ones, and then the user's."""
    return METRICS | {metric.name: metric for metric in own}


def measure(judged: Judged) -> dict[str, Array]:
    """Each instance's value of every metric that has one here."""
    return {name: values for name, metric in METRICS.items() if (values := metric.values(judged)) is not None}
