"""From the values of consecutive instances to their PointSums, in array code. The sums cross as one array."""

from collections.abc import Hashable, Sequence
from itertools import accumulate
from typing import Any, cast

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.checker.grading import LEX
from lexbatch.metrics import METRICS, with_own
from lexbatch.metrics.interface import Histogram, Mean, Metric, Ratio, Tail
from lexbatch.metrics.judged import Judged
from lexbatch.parts.traffic.rare import Rare
from lexbatch.parts.traffic.replayed import Replayed
from lexbatch.solvers.registry import Solver
from lexbatch.store.sums import BASELINE, BATCH_MEANS_BLOCKS, SUMS, PointSums, block_length_for
from lexbatch.workload.model import Model
from lexbatch.workload.point import Point

_MOST_CLASSES_FOR_BATCH_MEANS = 1000
_ONES = np.ones(8192)
# The x and the r of a ratio, as floats with instances last. Their other axes broadcast.
RatioTerms = tuple[Array, Array]
_Totals = dict[tuple[str | int, str], list[Array]]  # by "sums", "blocks" or a point's place, and then by name
_MEANS = "means"  # the name under which the means of all metrics are summed together


def exact_solver(solvers: Sequence[Solver | None]) -> int | None:
    return next((place for place, solver in enumerate(solvers) if solver and solver.promise >= LEX), None)


def manner_of_summing(point: Point, model: Model) -> Hashable | None:
    """Points that agree in this can be measured and summed as one batch. It is None for a point that must be alone."""
    if model.is_sequence or model.policies or model.traffic.is_recorded or isinstance(model.traffic, Rare):
        return None
    switch = model.most_served, model.switch.conversion.has_wavelengths, model.switch.budget is None
    return model.sessions, model.weights, tuple(point.class_sizes(model.sessions)), switch


def sum_instances(
    backend: Backend,
    judged: Judged,
    values: dict[str, Array],
    solvers: Sequence[str],
    point: Point,
    model: Model,
    start: int,
    baseline_name: str = BASELINE,
    points: int = 1,
) -> list[PointSums]:
    """`values` is what `measure` gave for the instances from `start` on, and `solvers` are in the order of `judged`.

    They may be equally many instances of several `points` in turn, which are summed in the manner of the one given.
    """
    xp, count, is_trace = backend.xp, len(judged.requests) // points, model.traffic.is_recorded

    def by_point(array: Array) -> Array:
        return array.reshape(*array.shape[:-1], points, count)

    baseline = solvers.index(baseline_name) if baseline_name in solvers else None
    names, means = _means(judged, values, baseline, metrics := with_own(model.metrics))
    class_sizes = point.class_sizes(model.sessions)
    ratios = _ratios(judged, baseline, class_sizes, model) | _tails(backend, judged, len(class_sizes))
    if isinstance(traffic := model.traffic, Replayed) and traffic.last_share < 1:
        shares = xp.where(xp.arange(start, start + count) < traffic.whole_pieces, 1.0, traffic.last_share)
        ratios |= _by_length(xp, names, means, ratios["class_blocking"], shares, metrics)
    length, totals = block_length_for(start + count) if is_trace else 1, _Totals()
    if is_trace:
        for name, (x, r) in ({_MEANS: _without_nulls(xp, means)} | ratios).items():
            if not name.startswith("class_") or model.sessions <= _MOST_CLASSES_FOR_BATCH_MEANS:
                totals["blocks", name] = [_totals_by_block(xp, term, start, length) for term in (r, x)]
    if judged.drift is not None and not is_trace:  # A trace may drift by itself.
        ratios["drift"] = _drift(judged, class_sizes)
    totals["sums", _MEANS] = _totals_of_means(xp, by_point(means), first_signed=sum(name in METRICS for name in names))
    for name, terms in ratios.items():
        x, r = map(by_point, terms)
        in_order_of_sums = (r,), (x,), (r, r), (x, x), (x, r), (xp.abs(x),)
        totals["sums", name] = [_total(xp, *factors) for factors in in_order_of_sums]
    for name, metric in METRICS.items() if judged.likelihood is None else ():
        if isinstance(metric, Histogram) and (numbers := metric.formula(judged)) is not None:
            for place in range(points):
                totals[place, name] = _ranks(xp, by_point(numbers)[:, place], judged.outputs)

    found = _to_host(backend, totals)
    sums = dict(zip(names, _sums_of_means(*found["sums"].pop(_MEANS)), strict=True))
    for name, (r, x, *others) in found["sums"].items():
        sums[name] = np.empty((len(SUMS), *x.shape))
        for row, total in enumerate((r, x, *others)):
            sums[name][row] = total
    if "class_blocking" in sums and "class_allocation" not in sums:
        sums["class_allocation"] = _allocation(sums["class_blocking"], count)
    blocks = _blocks(found["blocks"], names, start // length) if is_trace else {}
    each = ({name: array[..., place] for name, array in sums.items()} for place in range(points))
    return [
        PointSums(count, own, blocks, length, _histograms(found.get(place, {})), spell=model.spell)
        for place, own in enumerate(each)
    ]


def _to_host(backend: Backend, totals: _Totals) -> dict[str | int, dict[str, list[np.ndarray]]]:
    """The same lists of arrays, by the first part of their key and then by the second."""
    flat = {(*key, index): array for key, arrays in totals.items() for index, array in enumerate(arrays)}
    found: dict[str | int, dict[str, list[np.ndarray]]] = {}
    for (group, name, _), array in backend.all_to_host(flat).items():
        found.setdefault(group, {}).setdefault(name, []).append(array)
    return found


def _means(
    judged: Judged, values: dict[str, Array], baseline: int | None, metrics: dict[str, Metric]
) -> tuple[list[str], Array]:
    """The names of what has a mean, and its values as floats, shaped names by solvers by instances."""
    values = {name: series for name, series in values.items() if isinstance(metrics[name], Mean)}
    if judged.likelihood is not None:  # A sample of only the slots that block can estimate no metric's mean.
        values = {"likelihood": values["likelihood"]}
    xp, names = judged.xp, list(values)
    paired = [] if baseline is None else [row for row, name in enumerate(names) if metrics[name].paired]
    means = xp.empty((len(names) + len(paired), *judged.grade.shape), dtype=xp.float64)
    for row, series in enumerate(values.values()):
        means[row] = series
    if paired:
        means[len(names) :] = means[xp.asarray(paired)]
        means[len(names) :] -= means[len(names) :, baseline, None].copy()
    return names + [f"{names[row]}_diff" for row in paired], means


def _ratios(judged: Judged, baseline: int | None, class_sizes: list[int], model: Model) -> dict[str, RatioTerms]:
    xp, ratios = judged.xp, dict[str, RatioTerms]()
    for name, metric in METRICS.items():
        if not isinstance(metric, Ratio) or (judged.likelihood is not None and not metric.is_loss):
            continue
        if (terms := metric.formula(judged)) is None:
            continue
        x, r = terms
        own = {name: (x.sum(axis=0, dtype=x.dtype).astype(xp.float64), r.sum(axis=0, dtype=r.dtype).astype(xp.float64))}
        if class_sizes:
            own[f"class_{name}"] = _by_class(xp, x, class_sizes), _by_class(xp, r, class_sizes)
        if isinstance(model.traffic, Rare):
            own = _by_likelihood(judged, own, class_sizes, model.traffic)
        if metric.paired and baseline is not None:
            own |= {f"{each}_diff": (x - x[baseline], r) for each, (x, r) in own.items()}
        ratios |= own
    return ratios


def _by_length(
    xp: Any, names: list[str], means: Array, losses: RatioTerms, shares: Array, metrics: dict[str, Metric]
) -> dict[str, RatioTerms]:
    """The means as ratios, in which a piece of a trace counts for its share of a whole piece's slots."""
    lost, asked = losses
    ratios = {"class_allocation": (asked - lost, shares[None, None])}
    for name, x, is_value in zip(names, *_without_nulls(xp, means), strict=True):
        metric = metrics[name.removesuffix("_diff")]
        if metric.kind is not bool:
            ratios[name] = x if metric.shown and metric.shown.adds_up else x * shares, is_value * shares
    return ratios


def _tails(backend: Backend, judged: Judged, classes: int) -> dict[str, RatioTerms]:
    """For each value from 1 up, the channels that reach it, over all that have a value."""
    xp, ratios = judged.xp, dict[str, RatioTerms]()
    for name, metric in METRICS.items():
        if not isinstance(metric, Tail) or (counts := metric.formula(judged)) is None:
            continue
        reached = int(np.flatnonzero(backend.to_host(counts.max(axis=(0, 1, 2)))).max(initial=0))
        up_to = xp.cumsum(counts[..., : reached + 1].transpose(0, 2, 3, 1), axis=2, dtype=xp.int64)
        by_class = {f"class_{name}": up_to} if counts.shape[2] == classes else {}
        for each, below in ({name: up_to.sum(axis=1)} | by_class).items():
            total = below[..., -1:, :].astype(xp.float64)
            ratios[each] = total - below, total
    return ratios


def _drift(judged: Judged, class_sizes: list[int]) -> RatioTerms:
    """The drift of all losses, of each class's, and of the booked cells if there are any, as if all were classes."""
    xp, sessions, drift = judged.xp, len(judged.asked), cast(Array, judged.drift).transpose(2, 0, 1)
    groups = [_by_class(xp, drift[:sessions], sizes) for sizes in ([sessions], class_sizes) if sizes]
    x = xp.concatenate([*groups, drift[sessions:].astype(xp.float64).transpose(1, 0, 2)], axis=1)
    return x, xp.ones(x.shape[-1], dtype=xp.float64)


def _by_likelihood(
    judged: Judged, ratios: dict[str, RatioTerms], class_sizes: list[int], traffic: Rare
) -> dict[str, RatioTerms]:
    """Each loss counts by its likelihood, against the requests of an average slot, which are known."""
    xp, likelihood, requests = judged.xp, cast(Array, judged.likelihood), traffic.inputs * traffic.chance
    usual = {name: np.array([[requests]]) for name in ratios}
    if class_sizes:
        shares, (_, of_classes) = traffic.shares(), ratios
        by_class = np.add.reduceat(shares, np.cumsum(class_sizes) - class_sizes) / shares.sum()
        usual[of_classes] = requests * by_class[None, :, None]
    ones = xp.ones(len(likelihood), dtype=xp.float64)
    return {name: (x * likelihood, xp.asarray(usual[name]) * ones) for name, (x, _) in ratios.items()}


def _by_class(xp: Any, by_session: Array, sizes: list[int]) -> Array:
    """From sessions by solvers by instances, to solvers by classes by instances."""
    if len(sizes) < len(by_session):
        bounds = zip(sizes, accumulate(sizes), strict=True)
        by_session = xp.stack([by_session[stop - size : stop].sum(axis=0) for size, stop in bounds], axis=0)
    return by_session.astype(xp.float64).transpose(1, 0, 2)


def _total(xp: Any, x: Array, y: Array | None = None) -> Array:
    """Sum x, or x * y, over the instances. The last bits may depend on the backend and on how shards are cut."""
    if xp is not np:
        return xp.einsum("...i->...", x if y is None else x * y)
    # Dot products are several times faster than NumPy's sums. In pieces this short, they start no threads.
    if (count := x.shape[-1]) <= len(_ONES):
        return np.vecdot(x, _ONES[:count] if y is None else y)
    halves = slice(count // 2), slice(count // 2, None)
    return np.add(*(_total(xp, x[..., half], None if y is None else y[..., half]) for half in halves))


def _without_nulls(xp: Any, values: Array) -> RatioTerms:
    is_value = values == values
    return xp.where(is_value, values, 0.0), is_value.astype(xp.float64)


def _totals_of_means(xp: Any, x: Array, first_signed: int) -> list[Array]:
    """The arguments of `_sums_of_means`. The nulls in `x` may be set to zero. Rows from `first_signed` have signs."""
    if xp is np:
        total = _total(xp, x)
        count = np.full_like(total, x.shape[-1])
        for row in np.flatnonzero(np.isnan(total).any(axis=(1, 2))):  # Few metrics have nulls, and at few points.
            x[row], is_value = _without_nulls(xp, x[row])
            total[row], count[row] = _total(xp, x[row]), _total(xp, is_value)
    else:  # To look for those few would be to wait for the device.
        x, is_value = _without_nulls(xp, x)
        total, count = _total(xp, x), _total(xp, is_value)
    return [count, total, _total(xp, x, x), _total(xp, xp.abs(x[first_signed:]))]


def _sums_of_means(count: np.ndarray, total: np.ndarray, squares: np.ndarray, of_signed: np.ndarray) -> np.ndarray:
    absolute = np.concatenate([total[: len(total) - len(of_signed)], of_signed])
    return np.array([count, total, count, squares, total, absolute]).swapaxes(0, 1)


def _allocation(blocking: np.ndarray, count: int) -> np.ndarray:
    """Derive the SUMS of the mean allocation, which is requests less losses, from the SUMS of blocking."""
    asked, lost, asked_squares, lost_squares, products, _ = blocking
    total, instances = asked - lost, np.full_like(asked, count)
    return np.array([instances, total, instances, asked_squares - 2 * products + lost_squares, total, total])


def _totals_by_block(xp: Any, x: Array, start: int, length: int) -> Array:
    """Along the last axis, a total for each block that these instances reach. The whole blocks are summed at once."""
    first = min(-start % length, x.shape[-1])
    last = first + (x.shape[-1] - first) // length * length
    parts = x[..., None, :first], x[..., first:last].reshape(*x.shape[:-1], -1, length), x[..., None, last:]
    return xp.concatenate([_total(xp, part) for part in parts if part.size], axis=-1)


def _blocks(totals: dict[str, list[np.ndarray]], names: list[str], first_block: int) -> dict[str, np.ndarray]:
    """From the totals of r and of x by block, to the sums for batch means. `names` are those of the means."""
    blocks = {}
    for name, (r, x) in totals.items():
        blocks[name] = np.zeros((BATCH_MEANS_BLOCKS, 2, *x.shape[:-1]))
        reached = blocks[name][first_block : first_block + x.shape[-1]]
        reached[:, 0], reached[:, 1] = np.moveaxis(r, -1, 0), np.moveaxis(x, -1, 0)
    blocks = dict(zip(names, np.moveaxis(blocks.pop(_MEANS), 2, 0), strict=True)) | blocks
    if "class_blocking" in blocks:
        asked, lost = blocks["class_blocking"].transpose(1, 0, 2, 3)
        instances = np.broadcast_to(blocks["matched"][:, 0, :, None], asked.shape)
        blocks["class_allocation"] = np.stack([instances, asked - lost], axis=1)
    return blocks


def _ranks(xp: Any, values: Array, outputs: int) -> list[Array]:
    """Consecutive numbers, and then for each solver how many instances have a value below each of those.

    It sorts, as CuPy's bincount has miscounted. A device takes every possible number, since the range would be a wait.
    """
    ordered = xp.sort(values, axis=-1)
    least, most = (ordered[:, 0].min(), ordered[:, -1].max()) if xp is np else (0, outputs)
    numbers = xp.arange(least, most + 2, dtype=ordered.dtype)
    return [numbers, *(xp.searchsorted(row, numbers) for row in ordered)]


def _histograms(ranks: dict[str, list[np.ndarray]]) -> dict[tuple[str, int], np.ndarray]:
    histograms: dict[tuple[str, int], np.ndarray] = {}
    for name, (numbers, *by_solver) in ranks.items():
        times = np.diff(by_solver).T
        histograms |= {(name, int(numbers[place])): times[place] for place in np.flatnonzero(times.any(axis=1))}
    return histograms
