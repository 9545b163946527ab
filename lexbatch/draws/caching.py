"""Tables that depend on a part alone, worked out once and not for every batch."""

import threading
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

Table = TypeVar("Table")


def kept_for_next_batch(make: Callable[..., Table]) -> Callable[..., Table]:
    """Keep the latest table only, since one can be huge, but for each thread, since threads draw different points."""
    local = threading.local()

    @wraps(make)
    def kept(*arguments: Any) -> Table:
        if not hasattr(local, "make"):
            local.make = lru_cache(maxsize=1)(make)
        return local.make(*arguments)

    return kept
