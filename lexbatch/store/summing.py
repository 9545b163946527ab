"""From the values of consecutive instances to their PointSums, in array code: only the sums cross to the host."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, cast

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.checker.grading import LEX
from lexbatch.metrics import METRICS, Judged
from lexbatch.solvers.registry import Solver
from lexbatch.store.sums import BASELINE, BATCH_MEANS_BLOCKS, SUMS, PointSums, block_length_for
from lexbatch.workload.model import Model
from lexbatch.workload.point import Point

_MOST_CLASSES_FOR_BATCH_MEANS = 1000
_ONES = np.ones(8192)
# The x and the r of a ratio, as floats with instances last. Their other axes broadcast.
RatioTerms = tuple[Array, Array]


def exact_solver(solvers: Sequence[Solver | None]) -> int | None:
    return next((place for place, solver in enumerate(solvers) if solver and solver.promise >= LEX), None)


def sum_instances(
    backend: Backend,
    judged: Judged,
    values: dict[str, Array],
    solvers: Sequence[str],
    point: Point,
    model: Model,
    start: int,
    baseline_name: str = BASELINE,
) -> PointSums:
    """`values` is what `measure` gave for the instances from `start` on, and `solvers` are in the order of `judged`."""
    xp, count, rare = backend.xp, len(judged.requests), judged.likelihood is not None
    baseline = solvers.index(baseline_name) if baseline_name in solvers else None
    means = _means(values, baseline, rare)
    ratios = _blocking(judged, values, baseline, point.class_sizes(model.sessions), model)
    stacked = xp.empty((len(means), len(solvers), count), dtype=xp.float64)
    for row, series in enumerate(means.values()):
        stacked[row] = series
    blocks, length = {}, 1
    if model.traffic == "trace":
        length = block_length_for(start + count)
        of_means = _sum_blocks(backend, *_without_nulls(xp, stacked), start, length)
        blocks = dict(zip(means, np.moveaxis(of_means, 2, 0), strict=True))
        blocks |= {
            name: _sum_blocks(backend, *terms, start, length)
            for name, terms in ratios.items()
            if not name.startswith("class_") or model.sessions <= _MOST_CLASSES_FOR_BATCH_MEANS
        }
        if "class_blocking" in blocks:
            asked, lost = blocks["class_blocking"].transpose(1, 0, 2, 3)
            instances = np.broadcast_to(blocks["matched"][:, 0, :, None], asked.shape)
            blocks["class_allocation"] = np.stack([instances, asked - lost], axis=1)
    sums = dict(zip(means, _sums_of_means(backend, stacked, first_signed=len(values)), strict=True))
    sums |= {name: _sums_of_ratio(backend, *terms) for name, terms in ratios.items()}
    if "class_blocking" in sums:
        sums["class_allocation"] = _allocation(sums["class_blocking"], count)
    histogram = _histogram(backend, values["conversions"]) if "conversions" in means else {}
    return PointSums(count, sums, blocks, length, histogram)


def _means(values: dict[str, Array], baseline: int | None, rare: bool) -> dict[str, Array]:
    """A sample of only the slots that block can estimate none of the metrics' means."""
    if rare:
        return {"likelihood": values["likelihood"]}
    if baseline is None:
        return values
    return values | {f"{name}_diff": x - x[baseline] for name, x in values.items() if METRICS[name].paired}


def _blocking(
    judged: Judged, values: dict[str, Array], baseline: int | None, class_sizes: list[int], model: Model
) -> dict[str, RatioTerms]:
    xp = judged.xp
    asked = values["requests"].astype(xp.float64)
    ratios = {"blocking": (asked - values["matched"], asked)}
    if class_sizes:
        blocked = _by_class(xp, judged.blocked, class_sizes)
        ratios["class_blocking"] = (blocked, _by_class(xp, judged.asked, class_sizes))
    if judged.likelihood is not None:
        ratios = _by_likelihood(judged, ratios, class_sizes, model)
    if baseline is not None:
        ratios |= {f"{name}_diff": (x - x[baseline], r) for name, (x, r) in ratios.items()}
    return ratios


def _by_likelihood(
    judged: Judged, ratios: dict[str, RatioTerms], class_sizes: list[int], model: Model
) -> dict[str, RatioTerms]:
    """Each loss counts by its likelihood, against the requests of an average slot, which are known."""
    xp, likelihood = judged.xp, cast(Array, judged.likelihood)
    usual = {name: np.array([[model.mean_requests]]) for name in ratios}
    if class_sizes:
        shares = np.array(model.shares or np.arange(1.0, model.sessions + 1) ** -model.skew)
        by_class = np.add.reduceat(shares, np.cumsum(class_sizes) - class_sizes) / shares.sum()
        usual["class_blocking"] = model.mean_requests * by_class[None, :, None]
    ones = xp.ones(len(likelihood), dtype=xp.float64)
    return {name: (x * likelihood, xp.asarray(usual[name]) * ones) for name, (x, _) in ratios.items()}


def _by_class(xp: Any, by_session: Array, sizes: list[int]) -> Array:
    """From sessions by solvers by instances, to solvers by classes by instances."""
    if len(sizes) < len(by_session):
        bounds = zip(sizes, accumulate(sizes), strict=True)
        by_session = xp.stack([by_session[stop - size : stop].sum(axis=0) for size, stop in bounds], axis=0)
    return by_session.astype(xp.float64).transpose(1, 0, 2)


def _total(backend: Backend, x: Array, y: Array | None = None) -> np.ndarray:
    """Sum x, or x * y, over the instances. The last bits may depend on the backend and on how shards are cut."""
    if backend.xp is not np:
        return backend.to_host(backend.xp.einsum("...i->...", x if y is None else x * y))
    # Dot products are several times faster than NumPy's sums. In pieces this short, they start no threads.
    if (count := x.shape[-1]) <= len(_ONES):
        return np.vecdot(x, _ONES[:count] if y is None else y)
    halves = slice(count // 2), slice(count // 2, None)
    return np.add(*(_total(backend, x[..., half], None if y is None else y[..., half]) for half in halves))


def _without_nulls(xp: Any, values: Array) -> RatioTerms:
    is_value = values == values
    return xp.where(is_value, values, 0.0), is_value.astype(xp.float64)


def _sums_of_means(backend: Backend, x: Array, first_signed: int) -> np.ndarray:
    """`x` is metrics by solvers by instances; its nulls are set to zero. Rows from `first_signed` can be negative."""
    total = _total(backend, x)
    count = np.full_like(total, x.shape[-1])
    for row in np.flatnonzero(np.isnan(total).any(axis=1)).tolist():  # Few metrics have nulls, and at few points.
        x[row], is_value = _without_nulls(backend.xp, x[row])
        total[row], count[row] = _total(backend, x[row]), _total(backend, is_value)
    absolute = np.concatenate([total[:first_signed], _total(backend, backend.xp.abs(x[first_signed:]))])
    return np.array([count, total, count, _total(backend, x, x), total, absolute]).transpose(1, 0, 2)


def _sums_of_ratio(backend: Backend, x: Array, r: Array) -> np.ndarray:
    """The SUMS of x over r."""
    sums = np.empty((len(SUMS), *x.shape[:-1]))
    for row, factors in enumerate([(r,), (x,), (r, r), (x, x), (x, r), (backend.xp.abs(x),)]):
        sums[row] = _total(backend, *factors)
    return sums


def _allocation(blocking: np.ndarray, count: int) -> np.ndarray:
    """Derive the SUMS of the mean allocation, which is requests less losses, from the SUMS of blocking."""
    asked, lost, asked_squares, lost_squares, products, _ = blocking
    total, instances = asked - lost, np.full_like(asked, count)
    return np.array([instances, total, instances, asked_squares - 2 * products + lost_squares, total, total])


def _sum_blocks(backend: Backend, x: Array, r: Array, start: int, length: int) -> np.ndarray:
    sums = np.zeros((BATCH_MEANS_BLOCKS, 2, *x.shape[:-1]))
    for block in range(start // length, (start + x.shape[-1] - 1) // length + 1):
        within = slice(max(block * length - start, 0), (block + 1) * length - start)
        sums[block, 0], sums[block, 1] = _total(backend, r[..., within]), _total(backend, x[..., within])
    return sums


def _histogram(backend: Backend, conversions: Array) -> dict[int, np.ndarray]:
    """For each number of conversions, each solver's count of instances. It sorts, as CuPy's bincount has miscounted."""
    xp = backend.xp
    ordered = xp.sort(conversions.astype(xp.int32), axis=-1)
    least, most = int(ordered[:, 0].min()), int(ordered[:, -1].max())
    edges = xp.arange(least, most + 2, dtype=xp.int32)
    times = np.diff(backend.to_host(xp.stack([xp.searchsorted(row, edges) for row in ordered], axis=0)))
    return {least + int(place): times[:, place].copy() for place in np.flatnonzero(times.any(axis=0))}
