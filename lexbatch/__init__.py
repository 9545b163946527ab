"""Exact, checked, fair wavelength allocation for optical cross-connects."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lexbatch.version import __version__

if TYPE_CHECKING:
    from lexbatch.errors import InputError as InputError
    from lexbatch.errors import RunError as RunError
    from lexbatch.report.plot import plot as plot
    from lexbatch.solvers.bottleneck import Bottleneck as Bottleneck
    from lexbatch.solvers.bottleneck import Bottlenecks as Bottlenecks
    from lexbatch.solvers.network import NetworkResult as NetworkResult
    from lexbatch.solvers.network import solve_network as solve_network
    from lexbatch.solvers.solve import Result as Result
    from lexbatch.solvers.solve import solve as solve
    from lexbatch.solvers.verify import Verdict as Verdict
    from lexbatch.solvers.verify import verify as verify
    from lexbatch.statistics.exact import exact_blocking as exact_blocking
    from lexbatch.statistics.summary import load_summary as load_summary
    from lexbatch.store.reading import load_results as load_results
    from lexbatch.store.reading import replay as replay
    from lexbatch.sweep.api import run as run
    from lexbatch.workload.request_graph import request_graph as request_graph

# Loaded on first use, so that a caller of `solve` pays for neither Hydra, Ray nor matplotlib.
_HOMES = {
    "Bottleneck": "solvers.bottleneck",
    "Bottlenecks": "solvers.bottleneck",
    "InputError": "errors",
    "NetworkResult": "solvers.network",
    "Result": "solvers.solve",
    "RunError": "errors",
    "Verdict": "solvers.verify",
    "exact_blocking": "statistics.exact",
    "load_results": "store.reading",
    "load_summary": "statistics.summary",
    "plot": "report.plot",
    "replay": "store.reading",
    "request_graph": "workload.request_graph",
    "run": "sweep.api",
    "solve": "solvers.solve",
    "solve_network": "solvers.network",
    "verify": "solvers.verify",
}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lexbatch' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"lexbatch.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
