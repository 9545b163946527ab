"""Exact, checked, fair wavelength allocation for optical cross-connects."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lexbatch.version import __version__

if TYPE_CHECKING:
    from lexbatch.solvers.network import solve_network
    from lexbatch.solvers.solve import solve
    from lexbatch.solvers.verify import verify
    from lexbatch.store.reading import load_results, replay
    from lexbatch.sweep.api import run
    from lexbatch.workload.request_graph import request_graph

__all__ = [
    "__version__",
    "load_results",
    "replay",
    "request_graph",
    "run",
    "solve",
    "solve_network",
    "verify",
]

# Loaded on first use, so that a caller of `solve` pays for neither Hydra, Ray nor matplotlib.
_HOMES = {
    "load_results": "store.reading",
    "replay": "store.reading",
    "request_graph": "workload.request_graph",
    "run": "sweep.api",
    "solve": "solvers.solve",
    "solve_network": "solvers.network",
    "verify": "solvers.verify",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lexbatch' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"lexbatch.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
