"""The instances that the benchmarks share, and the clock."""

import time

from lexbatch.workload import model

# `regressions.py` also runs this file on the last release, whose models were made by their class.
model_of = getattr(model, "model_of", model.Model)


def uniform(wavelengths, conversion, k, sessions=12, **settings):
    return model_of(wavelengths, conversion, "uniform", k=k, sessions=sessions, **settings)


def waveband(wavelengths, sessions=12):
    return model_of(wavelengths, "circular", "waveband", k=3, sessions=sessions, band=0.25)


PAPER = {
    "1024 `fanin` K=4": uniform(1024, "fanin", 4),
    "2048 `fanin` K=6": uniform(2048, "fanin", 6),
    "1024 `fanout` K=4": uniform(1024, "fanout", 4),
    "2048 `fanout` K=6": uniform(2048, "fanout", 6),
}
WORKLOADS = PAPER | {
    "96 `circular` K=3, load 1.2, skew 1": uniform(96, "circular", 3, load=1.2, skew=1.0),
    "1024 `circular` K=9": uniform(1024, "circular", 9),
    "1024 `fanout` K=4, load 2, 256 sessions": uniform(1024, "fanout", 4, 256, load=2.0),
    "1024 `circular` K=3, `waveband`": waveband(1024),
    "1024 `fanout` K=4, 256 sessions": uniform(1024, "fanout", 4, 256),
}
FAMILIES = {
    "`fanout` K=6": lambda wavelengths, sessions: uniform(wavelengths, "fanout", 6, sessions),
    "`fanin` K=6": lambda wavelengths, sessions: uniform(wavelengths, "fanin", 6, sessions),
    "`circular` K=9": lambda wavelengths, sessions: uniform(wavelengths, "circular", 9, sessions),
    "`circular` K=3, `waveband`": waveband,
}


def timed(function, *arguments):
    """The seconds that one call takes, and its result."""
    started = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - started, result


def print_table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
