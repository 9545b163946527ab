"""Which points are sampled plainly, and which by drawing only the slots that block."""

from collections.abc import Mapping

from lexbatch.checker.grading import MAXIMUM
from lexbatch.draws.caching import kept_for_next_batch
from lexbatch.errors import InputError
from lexbatch.parts.traffic.rare import Rare
from lexbatch.solvers.registry import Solver
from lexbatch.workload.model import Model

_MOST_WAVELENGTHS = 1_000_000
_LEAST_TOTAL = 1e-140  # An interval needs the square of a likelihood, which must fit a float.


def why_not_rare(model: Model) -> str | None:
    """Why the model cannot be sampled rarely, as a clause, or None if it can."""
    if model.is_sequence:
        return "it draws single slots, and these instances are sequences"
    if model.switch.ports > 1 or model.switch.budget is not None:
        return "it draws one fibre with as many converters as it needs, so it does not go with ports or a budget"
    if model.may_turn_away:
        return "a policy may turn channels away in slots that are never drawn"
    if not model.traffic.binomial:
        return "it needs the independent arrivals of bernoulli traffic, which this traffic does not have"
    if not model.switch.conversion.window:
        return (
            f"under {model.switch.rule_name} conversion a slot can block although no window of neighbouring "
            "wavelengths overflows; it needs none, full, interval or circular"
        )
    if model.traffic.input_fibers == 1:
        return "with one input fibre every channel keeps its own wavelength, so no slot can block"
    if model.traffic.wavelengths > _MOST_WAVELENGTHS:
        return f"it takes at most {_MOST_WAVELENGTHS:,} wavelengths"
    if _expected_events(model) < _LEAST_TOTAL:
        return f"a slot blocks with a probability under {_LEAST_TOTAL:g}, which is too small to sum"
    return None


@kept_for_next_batch
def _expected_events(model: Model) -> float:
    return Rare.of({**vars(model.traffic), "window": model.switch.conversion.window}).expected_events


def rare_is_better(model: Model) -> bool:
    """Whether blocking is rare enough to repay the costlier instances, and the loss of every other estimate.

    Both limits are from trials, in which rare sampling then had at most about a third of plain sampling's variance.
    An overloaded fibre has few events although most slots block.
    """
    return model.traffic.load < 1 and why_not_rare(model) is None and _expected_events(model) < 2


def why_not_rare_at(model: Model, solvers: Mapping[str, Solver]) -> str | None:
    for name, solver in solvers.items():
        if solver.promise < MAXIMUM:
            return (
                f"{name} is not sure to serve as many channels as can be, so it may block in slots that are never drawn"
            )
    return why_not_rare(model)


def choose_sampling(asked: str, model: Model, solvers: Mapping[str, Solver]) -> str:
    """`model` is the point's under plain sampling."""
    cause = why_not_rare_at(model, solvers)
    if asked == "rare" and cause:
        raise InputError(
            f"sweep.sampling=rare would be wrong here: {cause.rstrip('.')}. Use sweep.sampling=auto or plain."
        )
    return "rare" if asked == "rare" or (not cause and rare_is_better(model)) else "plain"
