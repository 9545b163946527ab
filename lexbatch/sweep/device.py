"""Choose a worker's backend, and prove a GPU against NumPy before trusting it."""

from collections.abc import Iterator

import numpy as np

from lexbatch.backend import NUMPY, Backend, NoDeviceError, open_cupy
from lexbatch.errors import InputError, RunError
from lexbatch.graph import adjacency
from lexbatch.settings.keys import CONVERSIONS, TRAFFICS
from lexbatch.workload.draw import draw
from lexbatch.workload.model import Model
from lexbatch.workload.trace import Trace

_SEED = 2**63 - 1


def sample_models(wavelengths: int, instances: int) -> Iterator[tuple[Model, Trace | None]]:
    """Every traffic model under every conversion rule."""
    outputs = np.arange(wavelengths)
    converter = adjacency(np.arange(wavelengths + 1), outputs[::-1], wavelengths)
    offsets = np.cumsum([0, *(wavelengths - np.arange(instances) % 3)])
    channel, slot = np.arange(offsets[-1], dtype=np.int32), np.arange(instances)
    trace = Trace(offsets, channel * 7 % wavelengths, channel % 5, tuple("abcde"), slot, slot * 0, ())
    for traffic in TRAFFICS:
        for place, conversion in enumerate(CONVERSIONS):
            settings = {"k": 4, "sessions": 5, "skew": place % 2, "fibers": 8, "band": 0.5}
            model = Model(
                wavelengths,
                conversion,
                traffic,
                duty=0.5 if traffic == "bursty" else 1.0,
                converter=converter if conversion == "table" else None,
                **settings,  # type: ignore[arg-type]
            )
            yield model, trace if traffic == "trace" else None


def draw_and_measure(backend: Backend, model: Model, trace: Trace | None, instances: int) -> list[np.ndarray]:
    """All that a backend computes for a batch."""
    batch = draw(model, _SEED, 0, instances, backend, trace)
    return [batch.offsets, *batch.rows, batch.session]


def difference(backend: Backend, model: Model, trace: Trace | None, instances: int) -> str | None:
    """How the backend's batch departs from NumPy's, if it does."""
    expected = draw_and_measure(NUMPY, model, trace, instances)
    try:
        arrays = draw_and_measure(backend, model, trace, instances)
    except Exception as error:  # Wrong values can raise before they are compared.
        return f"{type(error).__name__}: {error}".splitlines()[0]
    equal = all(np.array_equal(*pair, equal_nan=True) for pair in zip(arrays, expected, strict=True))
    return None if equal else "other values"


def choose_backend(requested: str, gpu_share: float | None) -> tuple[Backend, str]:
    """The backend, and why. `gpu_share` is this worker's part of a GPU, 0 for none, or None outside Ray."""
    if requested == "numpy":
        return NUMPY, "numpy, as asked"
    try:
        if gpu_share == 0:
            raise NoDeviceError("the worker has no GPU")
        backend = open_cupy(gpu_share or 1.0)
    except NoDeviceError as error:
        if requested == "cupy":
            raise InputError(f"backend=cupy cannot be used: {error}. Use backend=auto or backend=numpy.") from None
        return NUMPY, f"numpy, because {error}"
    for model, trace in sample_models(wavelengths=24, instances=6):
        if cause := difference(backend, model, trace, 6):
            raise RunError(
                f"CuPy and NumPy differ on {model.traffic} traffic with {model.conversion} conversion ({cause}), "
                "so this GPU cannot be trusted. Use backend=numpy, and see `python -m lexbatch doctor`."
            )
    return backend, "cupy, on a GPU that agrees with NumPy"
