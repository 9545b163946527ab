"""`lexbatch size`: the least conversion degree that meets a loss, from the exact blocking."""

import argparse
import json
from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import Any, NoReturn

from lexbatch.errors import InputError
from lexbatch.settings.defaults import defaults

_LEAST_TARGET = 1e-100  # This stays well clear of floating-point underflow.
_NEIGHBOURS = 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `lexbatch size --help`.")


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = _Parser(
        "lexbatch size",
        description="Find the least conversion degree K whose exact blocking meets a target, for bernoulli traffic "
        "and any maximum matching.",
    )
    parser.add_argument("--target", type=float, required=True, help="the largest share of channels lost, as in 1e-6")
    for key, accepts, meaning in (
        ("wavelengths", {"type": int}, "outputs"),
        ("load", {"type": float}, "mean channels offered per output"),
        ("conversion", {"choices": ("circular", "interval")}, "whether a channel's reach wraps round the band"),
        ("fibers", {"type": int}, "input fibres"),
    ):
        options: dict[str, Any] = {"default": defaults()["sweep"][key], **accepts}
        parser.add_argument(f"--{key}", help=f"{meaning} (default: %(default)s)", **options)
    parser.add_argument("--json", action="store_true", help="print JSON, whose k is null if no K will do")
    return parser.parse_args(arguments)


def _least_k(blocking: Callable[[int], float], target: float, wavelengths: int) -> int | None:
    """Blocking never rises with k. The search doubles from 1 before it bisects, as a large k costs the most."""
    too_small, k = 0, 1
    while blocking(k) > target:
        if k == wavelengths:
            return None
        too_small, k = k, min(2 * k, wavelengths)
    return bisect_left(range(k), True, lo=too_small + 1, key=lambda smaller: blocking(smaller) <= target)


def _answer(target: float, switch: dict[str, Any]) -> dict[str, Any]:
    from lexbatch.statistics.exact import exact_blocking  # --help need not wait for NumPy.

    wavelengths = switch["wavelengths"]
    floor = exact_blocking(wavelengths, "full", load=switch["load"], fibers=switch["fibers"])

    @cache
    def blocking(k: int) -> float:
        try:
            return exact_blocking(**switch, k=k)
        except InputError:  # The call for `floor` accepted the same settings, so the problem must be too large.
            raise InputError(
                f"The search has reached K = {k:,}, which on {wavelengths:,} wavelengths would take too long to work "
                "out. Use fewer --wavelengths, a lower --load or a larger --target."
            ) from None

    if floor > target:
        k, shown = None, range(0)
    elif (k := _least_k(blocking, target, wavelengths)) is None:
        shown = range(wavelengths, wavelengths + 1)
    else:
        shown = range(max(k - _NEIGHBOURS, 1), min(k + _NEIGHBOURS, wavelengths) + 1)
    around = [{"k": degree, "blocking": blocking(degree)} for degree in shown]
    return {"target": target, **switch, "k": k, "blocking": k and blocking(k), "floor": floor, "around": around}


def _print(answer: dict[str, Any]) -> None:
    k, target = answer["k"], answer["target"]
    print(
        "{wavelengths:,} wavelengths, {conversion} conversion, load {load:g}, {fibers:,} input fibres".format(**answer)
    )
    if k is not None:
        print(f"K = {k} is the least that loses at most {target:g} of the channels.")
    elif answer["floor"] > target:
        print(f"No K loses at most {target:g}: even full conversion loses more. Lower the load or add wavelengths.")
    else:
        print(f"No K loses at most {target:g} under {answer['conversion']} conversion, but full conversion does.")
    print(f"\n{'K':>8}  blocking")
    for row in answer["around"]:
        print(f"{row['k']:>8}  {row['blocking']:.4e}{'  <- least' if row['k'] == k else ''}")
    print(f"{'full':>8}  {answer['floor']:.4e}  (the floor)")


def main(arguments: list[str]) -> int:
    switch = vars(_parse(arguments))
    target, as_json = switch.pop("target"), switch.pop("json")
    if not _LEAST_TARGET <= target < 1:
        raise InputError(
            f"--target {target:g} is not accepted. It takes a share of the channels, at least {_LEAST_TARGET:g} and "
            "below 1, as in 1e-6."
        )
    answer = _answer(target, switch)
    if as_json:
        print(json.dumps(answer))
    else:
        _print(answer)
    return 0
