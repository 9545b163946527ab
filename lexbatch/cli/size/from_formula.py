"""`lexbatch size` without a run: the least equipment, or the greatest load, whose exact blocking meets a loss."""

import json
import logging
from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from lexbatch.errors import InputError
from lexbatch.limits import LIMITS
from lexbatch.settings.defaults import defaults
from lexbatch.settings.keys import NEUTRAL

log = logging.getLogger(__name__)

_NEIGHBOURS = 2
_OVER_TIME = "holding", "delays"
_ONLY_IF_GIVEN = *_OVER_TIME, "ports", "budget"
_LOAD_STEPS = 9000  # in a decade, which gives a load four significant digits
_LEAST_LOAD_EXPONENT = -120


class _Unknown(NamedTuple):
    """What can be sought. Its values are numbered from 0 by steps, along which blocking never rises."""

    symbol: str
    best: str
    conversions: tuple[str, ...]  # that it can be sought under; the first is the default
    value: Callable[[int], float]
    beyond_floor: str = "even full conversion loses more. Lower the load or add wavelengths."


def _load_at(step: int) -> float:
    """The numbers of four significant digits, downward from 9.999e8."""
    decade, within = divmod(step, _LOAD_STEPS)
    return float(f"{9999 - within}e{5 - decade}")


UNKNOWNS = {
    "k": _Unknown("K", "least", ("circular", "interval"), lambda step: step + 1),
    "pool": _Unknown("pool", "least", ("pool",), lambda step: step),
    "budget": _Unknown("budget", "least", ("full",), lambda step: step),
    "delays": _Unknown(
        "delays",
        "least",
        ("full", "none"),
        lambda step: step,
        "more channels arrive than can ever leave. Lower the load.",
    ),
    "load": _Unknown("load", "greatest", ("circular", "interval", "none", "full", "pool"), _load_at),
}


def _switch(find: str, flags: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `exact_blocking`, but for the one that is sought."""
    from lexbatch.workload.model import keys_read  # --help need not wait for NumPy.

    if flags.pop(find) is not None:
        raise InputError(f"--{find} is what is being sought. Leave it out, or choose another --find.")
    conversions = UNKNOWNS[find].conversions
    flags = {key: value for key, value in flags.items() if value is not None or key not in _ONLY_IF_GIVEN}
    if flags["fibers"] is None:
        flags["fibers"] = max(defaults()["sweep"]["fibers"], flags.get("ports", 1))
    if "budget" in flags:
        if find != "load":
            raise InputError("--budget has exact blocking only under full, without delays. Use it with --find load.")
        conversions = UNKNOWNS["budget"].conversions
    over_time = [key for key in _OVER_TIME if key in flags]
    if over_time and find in ("load", "delays"):
        conversions = UNKNOWNS["delays"].conversions
    elif over_time := [key for key in over_time if flags[key] != NEUTRAL[key]]:
        raise InputError(
            f"With --{over_time[0]}, exact blocking is known only under none and full, so {find} cannot be sought. "
            f"Sample it in a sweep of sweep.{find} with sweep.{over_time[0]}={flags[over_time[0]]:g}."
        )
    conversion = flags.pop("conversion") or ("pool" if flags.get("pool") is not None else conversions[0])
    if conversion not in conversions:
        raise InputError(f"--find {find} needs --conversion {' or '.join(conversions)}, not {conversion}.")
    for key in flags.keys() - keys_read(conversion, "bernoulli"):
        if flags.pop(key) is not None:
            raise InputError(f"--{key} has no effect under {conversion} conversion. Leave it out.")
    given = {key: defaults()["sweep"][key] if value is None else value for key, value in flags.items()}
    return given | {"conversion": conversion}


def _steps(find: str, switch: dict[str, Any]) -> range:
    if find != "load":
        ports = switch.get("ports", 1) if find == "budget" else 1
        return range(LIMITS["delay lines"] + 1 if find == "delays" else switch["wavelengths"] * ports)
    steps = range((9 - _LEAST_LOAD_EXPONENT) * _LOAD_STEPS)
    most = (
        switch["fibers"] * switch.get("holding", 1) / switch.get("ports", 1)
    )  # Every input is then busy in every slot.
    return steps[bisect_left(steps, True, key=lambda step: _load_at(step) <= most) :]


def _first_that_meets(steps: range, meets: Callable[[int], bool]) -> int | None:
    """An index into `steps`. The search doubles from the start before it bisects, as more equipment costs more work."""
    low, high = 0, 0
    while not meets(steps[high]):
        if high == len(steps) - 1:
            return None
        low, high = high + 1, min(2 * high + 1, len(steps) - 1)
    return bisect_left(steps, True, low, high, key=meets)


def _answer(find: str, target: float, switch: dict[str, Any]) -> dict[str, Any]:
    from lexbatch.statistics.exact import TooSlowError, blocking_bounds
    from lexbatch.workload.model import model_of

    unknown, floor = UNKNOWNS[find], None
    if find == "delays":  # Even endless delay lines serve only one channel for each output.
        if switch.get("holding", 1) > 1:
            raise InputError("--holding does not go with delay lines. Leave it out, or choose another --find.")
        blocking_bounds(switch)  # It refuses a switch that cannot be.
        floor = 1 - 1 / switch["load"] if switch["load"] > 1 else None
    elif find != "load":
        floor = blocking_bounds(switch | {"conversion": "full"})[0]
    steps = _steps(find, switch) or range(1)

    @cache
    def bounds(step: int) -> tuple[float, float]:
        try:
            return blocking_bounds(switch | {find: unknown.value(step)})
        except TooSlowError:
            if step == steps[0]:
                raise
            raise InputError(
                f"The search has reached {unknown.symbol} = {unknown.value(step):,}, which on "
                f"{switch['wavelengths']:,} wavelengths would take too long to work out. Use fewer --wavelengths, "
                "a lower --load or a larger --target."
            ) from None

    def blocking(step: int) -> float:
        """Where only bounds are known, the upper one makes the answer safe."""
        return bounds(step)[1]

    if floor is not None and floor > target:
        found, shown = None, steps[:0]
    elif (found := _first_that_meets(steps, lambda step: blocking(step) <= target)) is None:
        shown = steps[-1:]
    else:
        shown = steps[max(found - _NEIGHBOURS, 0) : found + _NEIGHBOURS + 1]
    value, loss = (None, None) if found is None else (unknown.value(steps[found]), blocking(steps[found]))
    if value is not None:
        keys: dict[str, Any] = switch | {find: value}
        for note in model_of(traffic="bernoulli", **keys).caveats():
            log.warning("%s", note)
        if (hoped := _first_that_meets(steps, lambda step: bounds(step)[0] <= target) or 0) != found:
            log.warning(
                "Only bounds on this blocking are known, and the answer uses the upper one. By the lower one, "
                "%s = %s might do.",
                unknown.symbol,
                f"{unknown.value(steps[hoped]):,}",
            )
    around = [{find: unknown.value(step), "blocking": blocking(step)} for step in shown]
    return {"target": target, **switch, find: value, "blocking": loss, "floor": floor, "around": around}


def _share(value: float) -> str:
    """Five digits, or more if those would round a share under 1 up to 1."""
    return f"{value:.{4 if value < 0.9999 or value == 1 else 15}e}"


def _print(find: str, switch: dict[str, Any], answer: dict[str, Any]) -> None:
    symbol, best, *_ = UNKNOWNS[find]
    value, target, floor = answer[find], answer["target"], answer["floor"]
    none = f"No {'number of delay lines' if find == 'delays' else symbol} loses at most {target:g}"
    words = {
        "wavelengths": "{:,} wavelengths",
        "conversion": "{} conversion",
        "ports": "{:,} ports",
        "budget": "budget = {:,}",
        "k": "K = {}",
        "pool": "pool = {}",
        "delays": "{:,} delay lines",
        "holding": "holding {:g}",
        "load": "load {:g}",
        "fibers": "{:,} input fibres",
    }
    print(", ".join(form.format(switch[key]) for key, form in words.items() if key in switch))
    if value is not None:
        print(f"{symbol} = {value:,} is the {best} that loses at most {target:g} of the channels.")
    elif floor is not None and floor > target:
        print(f"{none}: {UNKNOWNS[find].beyond_floor}")
    else:
        other = "" if floor is None or find == "delays" else ", but full conversion does"
        print(f"{none} under {answer['conversion']} conversion{other}.")
    print(f"\n{symbol:>8}  blocking")
    for row in answer["around"]:
        print(f"{row[find]:>8}  {_share(row['blocking'])}{f'  <- {best}' if row[find] == value else ''}")
    if floor is not None:
        print(f"{'endless' if find in ('delays', 'budget') else 'full':>8}  {_share(floor)}  (the floor)")


def run(find: str, target: float, flags: dict[str, Any], as_json: bool) -> None:
    switch = _switch(find, flags)
    answer = _answer(find, target, switch)
    if as_json:
        print(json.dumps(answer))
    else:
        _print(find, switch, answer)
