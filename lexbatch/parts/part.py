"""What all parts have in common."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cache
from pkgutil import resolve_name
from typing import Any, ClassVar, Self

# A point's values, by the names of the keys under `sweep`. A key that names a file has the file's content.
Keys = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Part:
    """A description whose fields are named for the keys that fill them. It is pickled for the workers."""

    # The keys that a point has only if it has this part. Every point has the keys that no part lists.
    keys: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def of(cls, keys: Keys) -> Self:
        return cls(**{field.name: keys[field.name] for field in fields(cls) if field.name in keys})

    def with_code(self, functions: Mapping[str, Callable[..., Any]], point: Any) -> Self:
        """A user's part names its function, and gets it only in the process that runs it."""
        return self

    def observe(self) -> dict[str, Any]:
        """The fields that follow from that function. They are stored, so that a run can be read without it."""
        return {}

    def check(self) -> None:
        """Raise InputError if the part's keys make no sense together."""

    def caveats(self) -> list[str]:
        """Notes on where the part, with these keys, may not mean what a user takes it to."""
        return []

    @property
    def warmup(self) -> float:
        """The slots that the part adds to the default warm-up. It goes into points' names, so it must never change."""
        return 0


@cache
def part_at(place: str) -> Any:
    """The class at a place such as `traffic.bursty:Bursty`, as `settings.keys` gives them."""
    return resolve_name(f"lexbatch.parts.{place}")
