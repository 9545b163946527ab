"""`lexbatch size`: what it takes to meet a loss, from the exact blocking or from the points of a run."""

import argparse
from typing import NoReturn

from lexbatch.cli.plot import add_figure_flags, add_where
from lexbatch.cli.process.startup import keep_pandas_unloaded
from lexbatch.cli.size import from_formula
from lexbatch.errors import InputError
from lexbatch.settings.defaults import defaults

_LEAST_TARGET = 1e-100  # This stays well clear of floating-point underflow.
_OF_A_RUN = {"cost": "cost", "of_class": "class", "where": "where", "out": "out", "width": "width"}
_SWITCH_KEYS = (
    ("wavelengths", int, "outputs"),
    ("load", float, "mean channels offered per output"),
    ("fibers", int, "input fibres"),
    ("ports", int, "output fibres; there are by default at least as many input fibres"),
    ("budget", int, "converters that all ports share, under full"),
    ("k", int, "the conversion degree, under circular and interval"),
    ("pool", int, "shared converters, under pool"),
    ("delays", int, "delay lines, under none and full"),
    ("holding", float, "the mean slots for which a channel keeps its output, under none and full"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `lexbatch size --help`.")


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = _Parser(
        "lexbatch size",
        description="Find the least conversion degree K, the least pool or budget of converters, the fewest delay "
        "lines or the greatest load whose exact blocking meets a target, for bernoulli traffic and a maximum matching. "
        "Or, given a run of any model, find its cheapest point that is sure to meet the target.",
        epilog="Example: lexbatch size outputs/design --target 1e-4 --cost k=1,delays=3 --out design.pdf",
    )
    add = parser.add_argument
    add("run", metavar="RUN", nargs="?", help="a run's folder or URI")
    add("--target", type=float, required=True, help="the largest share of channels lost, as in 1e-6")
    add("--json", action="store_true", help="print JSON, in which the answer is null if nothing will do")
    add = parser.add_argument_group("without a run").add_argument
    add("--find", choices=from_formula.UNKNOWNS, help="what to look for (default: k)")
    add(
        "--conversion",
        choices=from_formula.UNKNOWNS["load"].conversions,
        help="the rule (default: circular, or full with holding, delays or a budget)",
    )
    for key, kind, meaning in _SWITCH_KEYS:
        add(f"--{key}", type=kind, help=f"{meaning} (default: {defaults()['sweep'][key]})")
    group = parser.add_argument_group("with a run")
    group.add_argument("--cost", metavar="KEY=PRICE,...", action="append", help="a point costs the sum of price x key")
    group.add_argument("--class", metavar="NAME", dest="of_class", help="the target is for this class's channels")
    add_where(group)
    add_figure_flags(group, None)
    return parser.parse_args(arguments)


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    if not _LEAST_TARGET <= options.target < 1:
        raise InputError(
            f"--target {options.target:g} is not accepted. It takes a share of the channels, at least "
            f"{_LEAST_TARGET:g} and below 1, as in 1e-6."
        )
    given = {name for name, value in vars(options).items() if value not in (None, [])}
    switch = {key: getattr(options, key) for key in ("conversion", *(key for key, *_ in _SWITCH_KEYS))}
    if options.run is None:
        if stray := [flag for name, flag in _OF_A_RUN.items() if name in given]:
            raise InputError(f"--{stray[0]} needs a run, as in: lexbatch size RUN --target 1e-4 --cost k=1,delays=3")
        from_formula.run(options.find or "k", options.target, switch, options.json)
        return 0
    if stray := [key for key in ("find", *switch) if key in given]:
        raise InputError(f"--{stray[0]} does not go with a run. To choose among its points, use --where KEY=VALUE.")
    if not options.cost:
        raise InputError("A run's points need prices, as in --cost k=1,delays=3.")
    keep_pandas_unloaded()
    from lexbatch.cli.size import from_run  # Imported late, so that --help and the formulas need not wait.

    from_run.run(options)
    return 0
