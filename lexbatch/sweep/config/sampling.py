"""Which points are sampled plainly, and which by drawing only the slots that block."""

from collections.abc import Mapping

from lexbatch.checker.grading import MAXIMUM
from lexbatch.errors import InputError
from lexbatch.solvers.registry import Solver
from lexbatch.workload.model import Model
from lexbatch.workload.rare import rare_is_better, why_not_rare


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
