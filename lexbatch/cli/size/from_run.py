"""`lexbatch size RUN`: the cheapest point of a sweep that is sure to meet a loss."""

import argparse
import json
import logging
import math
import shlex

import numpy as np
import pyarrow as pa

from lexbatch.cli.plot import ending_of, read_where, write_figure
from lexbatch.cli.table import distinguishing_keys, load_rows
from lexbatch.cli.table_text import Column, column_of, print_aligned
from lexbatch.errors import InputError
from lexbatch.report.charts.frame import Frame
from lexbatch.report.charts.labels import values_label
from lexbatch.report.charts.trade_off import trade_off_spec
from lexbatch.report.formatting import key_columns, setting
from lexbatch.report.plot import check_names, inches_of, select_rows
from lexbatch.statistics import design
from lexbatch.statistics.intervals import Estimate
from lexbatch.store.folder import Folder
from lexbatch.store.manifest import Manifest
from lexbatch.sweep.config.commands import to_override
from lexbatch.text import counted, listed

log = logging.getLogger(__name__)

_ENDS = "blocking", "blocking_low", "blocking_high"


def _prices(terms: list[str]) -> dict[str, float]:
    prices: dict[str, float] = {}
    for term in ",".join(terms).split(","):
        key, _, text = (part.strip() for part in term.partition("="))
        try:
            price = float(text)
        except ValueError:
            price = math.nan
        if not abs(price) < 1e100 or key in prices:
            raise InputError(f"--cost {term} is not accepted. Give each key once with its price, as in k=1,delays=2.5.")
        prices[key] = price
    return prices


def _costs(frame: Frame, manifest: Manifest, prices: dict[str, float]) -> np.ndarray:
    """Each row's cost, or NaN if its point has no value for a key, and nothing in its place."""
    check_names(prices, [*key_columns(frame.table), "budget_per_port"], "key", " to price")
    equipment = {point.id: design.equipment(point.model().switch) for point in manifest.points}
    in_place = [equipment[point] for point in frame.table["point"].take(frame.rows).to_pylist()]
    cost = np.zeros(len(frame))
    for key, price in prices.items():
        if key in frame.table.column_names and not frame.is_numeric(key):
            raise InputError(f"{key} is not a number, so it cannot have a price. Choose a value with --where.")
        values = np.where(np.isnan(own := frame.numbers(key)), [each.get(key, np.nan) for each in in_place], own)
        if (lacking := np.isnan(values + cost)).all():
            raise InputError(f"No point has a cost, since {key} is null. Leave it out of --cost.")
        if np.isnan(values).any():
            count = counted(frame[lacking].count(["point"]), "point")
            log.warning("The answer leaves out %s without a cost, as where %s is null.", count, key)
        cost += price * values
    return np.array([float(f"{each:.12g}") for each in cost])  # Equal costs must tie, whatever their rounding.


def _candidates(options: argparse.Namespace, prices: dict[str, float]) -> tuple[Manifest, pa.Table]:
    """A row for each point that has a cost, under the solver that is sure of the least loss there."""
    where = read_where(options.where) | ({"class": [options.of_class]} if options.of_class is not None else {})
    if len(where.get("class", ())) > 1:
        raise InputError("A target is for one class. Name it with --class.")
    manifest, table = load_rows(Folder(options.run), by_class="class" in where)
    check_names(where, [*key_columns(table), "seed", "solver", "class"], "key")
    frame = select_rows(Frame.of(table), where, keep_ignoring=False)
    cost = _costs(frame, manifest, prices)
    # The summary by class has no exact bounds, since those say nothing of who bears the loss.
    bounds = frame.numbers("blocking_at_least"), frame.numbers("blocking_at_most")
    loss = design.best_known(Estimate(*frame.estimates("blocking")), *bounds, options.target)
    # Where no solver is sure to meet the target, one that still may comes before those that cannot.
    order = np.lexsort((loss.high, loss.low > options.target))
    order = order[~np.isnan(cost[order])]
    best = np.sort(order[np.unique(frame.codes("point")[order], return_index=True)[1]])
    table = table.take(frame.rows[best]).select(["point", *key_columns(table), "seed", "solver", "instances"])
    table = table.rename_columns(
        [f"params.{name}" if name in ("cost", "exact") else name for name in table.column_names]
    )
    for name, values in zip(("cost", *_ENDS), (cost, *loss), strict=True):
        table = table.append_column(name, pa.array(values[best], mask=np.isnan(values[best])))
    return manifest, table.append_column("exact", pa.array((loss.high == bounds[1])[best]))


def _instances_needed(manifest: Manifest, undecided: Frame, target: float) -> int | None:
    """None if there is nothing that more instances could decide. A trace has only so many."""
    rows = undecided[undecided.codes("trace") == 0]
    each = np.column_stack([rows.numbers("instances"), *rows.estimates("blocking")]).tolist()
    needed = [design.instances_to_decide(count, value, low, high, target) for count, value, low, high in each]
    return max(*needed, *(point.instances for point in manifest.points)) if needed else None


def _continuing(run: str, manifest: Manifest, instances: int) -> str:
    # A precision would stop a point whose interval is narrow, although it still holds the target.
    settings = [f"instances={instances}", *(["precision=null"] if manifest.settings.precision else [])]
    if manifest.command is None:
        return f"lexbatch.run as before, with the same output and {', '.join(settings).replace('null', 'None')}"
    return shlex.join(["lexbatch", "rerun", run, f"output={to_override(run)}", *settings])


def _note_free_keys(frame: Frame, keys: list[str], prices: dict[str, float]) -> None:
    """If the load is swept and has no price, for instance, the cheapest point is just one with the least load."""
    paid = [key for key in key_columns(frame.table) if key.removeprefix("params.") in prices]
    paid += ["budget"] if "budget_per_port" in prices else []
    paid += ["conversion"] if {"k", "pool", "budget"}.intersection(paid) else []
    if free := [key for key in keys if frame.count([*paid, key]) > frame.count(paid)]:
        log.warning("The points also differ in %s, at no cost. To fix a value, use --where.", listed(free))


def _print_rows(table: pa.Table, rows: list[int], keys: list[str], verdicts: list[str]) -> None:
    table = table.take(rows)
    shown = [column_of(table, name, 3 if name == "blocking" else None) for name in (*keys, "blocking")]
    for texts, is_exact in zip(shown[-1].texts, table["exact"].to_pylist(), strict=True):
        texts[1:] = [] if is_exact and texts[1] == texts[2] else texts[1:]
    cost = Column("cost", True, [[setting(each)] for each in table["cost"].to_pylist()])
    print_aligned([cost, *shown, Column("meets", False, [[verdicts[row]] for row in rows])])


def run(options: argparse.Namespace) -> None:
    prices, target = _prices(options.cost), options.target
    ending, width = options.out and ending_of(options.out), inches_of(options.width)
    manifest, table = _candidates(options, prices)
    frame, keys = Frame.of(table), distinguishing_keys(table)
    cost, loss = frame.numbers("cost"), Estimate(*frame.estimates("blocking"))
    cheapest, undecided, trade_off = choice = design.choose(cost, loss, target)
    for note in manifest.notes:
        log.warning("%s", note)
    _note_free_keys(frame, keys, prices)
    instances = _instances_needed(manifest, frame[undecided], target)
    command = instances and _continuing(options.run, manifest, instances)
    keys += ["solver"] if len(manifest.settings.solvers) > 1 or not keys else []
    best = "" if cheapest is None else values_label(keys, frame.values(keys, cheapest))
    of_class = "" if options.of_class is None else f" of {setting(options.of_class)}"
    if ending:
        from lexbatch.report.render.drawing import build_figure

        formula = " + ".join(f"{setting(price)} × {key}" for key, price in prices.items())  # noqa: RUF001
        labels = (
            f"Cost: {formula.replace('+ -', '- ')}",
            f"Blocking{of_class}, at most",
            f"cheapest: {best.replace(' = ', '=')}",
        )
        spec = trade_off_spec(cost, loss, choice, target, labels, width)
        write_figure(options.out, build_figure(spec).content(ending))
    if options.json:
        rows = table.to_pylist()
        answer = {"target": target, "prices": prices, "class": options.of_class}
        answer["cheapest"] = None if cheapest is None else rows[cheapest]
        answer |= {"trade_off": [rows[row] for row in trade_off], "undecided": [rows[row] for row in undecided]}
        print(json.dumps(answer | {"command": command}))
        return
    sure = f"is sure to lose at most {target:g} of the channels{of_class}"
    print(f"No point {sure}." if cheapest is None else f"The cheapest point that {sure} is {best}.")
    verdicts = np.where(loss.high <= target, "yes", np.where(loss.low > target, "no", "undecided")).tolist()
    if cheapest is not None:
        verdicts[cheapest] = "yes  <- cheapest"
    print("\nAt worst, each of these loses less than any cheaper point may. A loss without an interval is exact.")
    _print_rows(table, trade_off, keys, verdicts)
    if undecided:
        print("\nThese may meet the target too, and cost less:" if best else "\nThese may meet the target:")
        _print_rows(table, undecided, keys, verdicts)
        print(f"This will probably decide them:\n  {command}" if command else "Only a longer trace can decide them.")
    if ending:
        print(f"Figure: {options.out}")
