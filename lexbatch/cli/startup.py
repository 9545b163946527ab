"""What a command can spare itself, since it has its process to itself."""

import sys
from typing import Any


class _NoPandas:
    def find_spec(self, name: str, *rest: Any) -> None:
        if name == "pandas":
            raise ImportError(name)


def keep_pandas_unloaded() -> None:
    """Arrow tries once to import pandas, when it makes its first array. That is slow, and nothing here needs it."""
    import pyarrow as pa

    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(finder)
