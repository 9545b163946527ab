"""The largest inputs that lexbatch accepts, checked before their memory is allocated.

The kernels index with 32 bits, which these limits leave room for many times over.
"""

from lexbatch.errors import InputError

LIMITS = {
    "channels": 20_000_000,
    "outputs": 20_000_000,
    "sessions": 20_000_000,
    "edges": 200_000_000,
    "input wavelengths": 400_000_000,
    "outputs of head start": 10**9,
    "requests in a sequence": 10**9,
    "numbers of state": 10**8,
    "delay lines": 10_000,
    "slots": 10**9,
    "classes": 64,
    "priority": 10**6,
    "points": 200_000,
    "jobs": 10_000,
    "instances": 10**12,
    "trace requests": 200_000_000,
}


def check_limit(what: str, count: float, source: str) -> None:
    """Refuse `count` of `what`, a key of LIMITS. `source` names the file, key or argument at fault."""
    if count > LIMITS[what]:
        shown = f"{int(count):,}" if count < 10**18 else "more than 10^18"
        raise InputError(f"{source}: {shown} {what} is over the limit of {LIMITS[what]:,}. Use fewer {what}.")
