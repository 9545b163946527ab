"""Which settings of a sequence go together, and how long it is if the user does not say."""

import math
from collections.abc import Mapping

from lexbatch.checker.grading import MAXIMUM
from lexbatch.errors import InputError
from lexbatch.limits import check_limit
from lexbatch.solvers.contract import Solver
from lexbatch.solvers.registry import names_with
from lexbatch.workload.model import Model

_LEAST_SLOTS = 100
_LONGEST_DIFFUSION = 4000  # slots. Near load 1 a large buffer takes longer still, and the run then says so.


def usual_lengths(model: Model) -> dict[str, int]:
    """The defaults of `warmup` and `slots`. They go into points' names, so they must never change."""
    if not model.has_state:
        return {"warmup": 0, "slots": 1}
    warmup = 3 * model.memory + 4 * (model.burst or 0) + (8 * model.holding if model.holding > 1 else 0)
    if model.delays:
        warmup += max(20 * model.delays, min(_backlog_settles(model), _LONGEST_DIFFUSION))
    return {"warmup": math.ceil(warmup), "slots": max(_LEAST_SLOTS, math.ceil(warmup) // 2)}


def _backlog_settles(model: Model) -> float:
    """The slots in which the backlog, as a random walk between two walls, forgets that it began empty."""
    outputs = 1 if model.conversion == "none" else model.wavelengths
    room, drift, variance = outputs * model.delays, outputs * (model.load - 1), outputs * model.load
    relaxation = 2 / (drift * drift / variance + math.pi**2 * variance / room**2)
    return 5 * relaxation + (min(room / drift, room**2 / variance) if drift > 0 else 0)


def check_sequence(model: Model, solvers: Mapping[str, Solver], busiest: int) -> None:
    """Refuse what makes no sense together or is too large. A slot hardly ever has more channels than `busiest`."""
    duty = max((each for each in model.duties or [model.duty] if each < 1), default=0)
    if model.burst and model.burst * (1 - duty) < duty * (1 - 1e-12):
        raise InputError(
            f"With sweep.burst={model.burst:g}, a session that is off for a whole slot between bursts cannot reach "
            f"a duty of {duty:g}. Raise sweep.burst to {math.ceil(duty / (1 - duty) - 1e-9)}, or lower the duty."
        )
    if model.traffic != "trace":
        check_limit("requests in a sequence", busiest * model.slots, "sweep.slots with the load")
    if not model.has_state:
        return
    if model.holding > 1 and (model.memory or model.delays):
        other = "memory" if model.memory else "delays"
        raise InputError(f"sweep.holding does not go with sweep.{other}. Set one of them, or part them in sweep.cases.")
    key = "holding" if model.holding > 1 else "delays" if model.delays else "memory"
    if model.books_outputs and model.conversion in ("fanin", "fanout", "pool"):
        raise InputError(
            f"sweep.{key} does not go with sweep.conversion={model.conversion}. "
            "Use none, full, interval, circular or table."
        )
    check_limit("numbers of state", model.state_size, f"sweep.{key} with the size of the switch")
    check_limit("outputs of head start", (model.memory + model.delays) * model.wavelengths, "sweep.memory")
    check_limit("edges", busiest * model.degree * (model.delays + 1), f"sweep.{key} with the size of the switch")
    for name, solver in solvers.items():
        if solver.promise > MAXIMUM and not solver.takes_head_start and (model.memory or model.holding > 1):
            raise InputError(
                f"solvers: {name} takes no head starts, which sweep.{'memory' if model.memory else 'holding'} needs. "
                f"Use one of {names_with('takes_head_start')}."
            )
        if model.delays and (name == "round_robin" or (solver.promise >= MAXIMUM and solver.needs_wavelengths)):
            raise InputError(f"solvers: {name} cannot choose among delays. Use wlex or matching with sweep.delays.")
