"""Make a process ready for a job before any shard is timed: compile the kernels, or load them from Numba's cache."""

import ctypes
import platform
import sys
from dataclasses import replace
from functools import partial

import numpy as np

from lexbatch.checker import grading
from lexbatch.checker.grading import judge
from lexbatch.contracts import NO_CEILING, Contracts
from lexbatch.graph import Batch
from lexbatch.parts.policies import Contracted
from lexbatch.parts.traffic.own import OwnTraffic
from lexbatch.solvers.builtin.flow import flow_library
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.promises import check
from lexbatch.solvers.registry import SOLVERS
from lexbatch.solvers.terms import under_terms
from lexbatch.sweep.precompile import Precompiler
from lexbatch.sweep.shard import Job
from lexbatch.workload.draw import draw, load_loops
from lexbatch.workload.model import Model, model_of

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h


def keep_freed_memory() -> None:
    """glibc would hand each batch's arrays back to the system and fault them in again, which makes drawing a third
    slower. The setting holds for the whole process, so this is only for processes that are lexbatch's own."""
    if platform.libc_ver()[0] == "glibc":
        for parameter, size in ((_M_MMAP_THRESHOLD, 32 << 20), (_M_TRIM_THRESHOLD, 64 << 20)):
            ctypes.CDLL(None).mallopt(parameter, size)


def _tiny_batch(complete: bool) -> Batch:
    return replace(draw(model_of(2, "full", "uniform"), 0, 0, 1), complete=complete)


def _compile_solvers(job: Job) -> None:
    for solver in (SOLVERS[name] for name in job.solvers if name in SOLVERS):
        if solver.library:
            flow_library(solver.library)
            continue
        for batch in map(_tiny_batch, job.completeness):
            matching = solver.run(Problem(batch))
            if solver.confirm:
                solver.confirm(batch, matching)


def _compile_checker(job: Job) -> None:
    batch = _tiny_batch(complete=False)
    judge(batch, np.stack([batch.session]))


def _compile_for_budgets(job: Job) -> None:
    solvers = [SOLVERS[name] for name in job.solvers if name in SOLVERS]
    if solvers and any(model.switch.budget is not None for model in job.examples):
        problem = Problem(draw(model_of(2, "full", "uniform", budget=1), 0, 0, 1))
        check(problem.batch, solvers, np.stack([solver.run(problem) for solver in solvers]))


def contract_kind(model: Model) -> tuple[bool, bool]:
    """Whether the model has priorities or guarantees, and whether it has ISPs. Each has kernels of its own."""
    found = [policy.contracts for policy in model.policies if isinstance(policy, Contracted)]
    return any(each.has_precedence for each in found), any(each.has_isps for each in found)


def _compile_for_contracts(job: Job) -> None:
    solvers = [solver for name, solver in SOLVERS.items() if name in job.solvers and solver.takes_contracts]
    for model in job.examples:
        has_precedence, has_isps = contract_kind(model)
        if (has_precedence or has_isps) and model.switch.budget is None:
            guarantee, isp = np.full(2, int(has_precedence)), np.array([0, int(not has_isps)])
            contracts = Contracts(np.zeros(2, np.int64), guarantee, np.full(2, NO_CEILING), isp)
            batch = under_terms(replace(_tiny_batch(model.switch.is_complete), sessions=2), None, contracts)
            judge(batch, np.stack([batch.session, *(solver.run(Problem(batch)) for solver in solvers)]))


# Each compiles, or loads from the cache, kernels that a job will call. Threads run them side by side.
WARM_UPS = _compile_solvers, _compile_checker, _compile_for_budgets, _compile_for_contracts


def compile_beside(job: Job) -> Precompiler | None:
    """On a first run, a child compiles the checker and the drawing loops while the workers compile the solvers."""
    if not grading._judge.on_host.awaits_first_compile():
        return None
    return Precompiler(partial(_compile_all_but_solvers, replace(job, functions={})))


def _compile_all_but_solvers(job: Job) -> None:
    _compile_checker(job)
    for model in job.examples:
        if not model.traffic.is_recorded and not isinstance(model.traffic, OwnTraffic):
            load_loops(model, sys.maxsize)
