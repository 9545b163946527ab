"""Keeping pandas out of a command's process, where importing it would take a third of a small run."""

import sys


class _NoPandas:
    """An import hook that makes pandas look absent."""

    def find_spec(self, name: str, *rest: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def keep_pandas_unloaded() -> None:
    """Arrow looks for pandas only once, when it first converts a value. Make it look now, while pandas is hidden."""
    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        import pyarrow as pa

        pa.array([0]).to_numpy()
    finally:
        sys.meta_path.remove(finder)
