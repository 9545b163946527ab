"""The result of the solve command, as text or JSON. Labels never pass through a markup parser."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
from rich.cells import cell_len

from lexbatch.inputs.instance import Instance
from lexbatch.inputs.printable import printable
from lexbatch.solvers.bottleneck import Bottlenecks
from lexbatch.solvers.verify import Verdict

_MOST_LISTED = 12
# A longer label is shown whole, and pushes only its own row out of line.
_WIDEST_PADDING = 48


@dataclass(frozen=True, eq=False)
class Solved:
    """A solved instance. Sessions are known by their index into `labels`."""

    instance: Instance
    solver: str
    match: np.ndarray
    labels: list[str]
    requests: np.ndarray
    allocations: np.ndarray
    weights: Mapping[int, Fraction] | None
    verdict: Verdict
    explain: bool
    bottlenecks: Bottlenecks | None  # None unless asked for, and the matching is maximum


def print_json(solved: Solved) -> None:
    def by_label(counts: np.ndarray) -> dict[str, int]:
        return dict(zip(solved.labels, counts.tolist(), strict=True))

    instance, verdict = solved.instance, solved.verdict
    result: dict[str, Any] = {
        "solver": solved.solver,
        "outputs": len(instance.output_names),
        "requests": int(solved.requests.sum()),
        "matched": int(solved.allocations.sum()),
        "allocations": by_label(solved.allocations),
        "session_requests": by_label(solved.requests),
        "discrepancies": by_label(solved.requests - solved.allocations),
        "verdict": {key: getattr(verdict, key) for key in ("valid", "maximum", "lex", "wlex", "maxmin_exists")},
    }
    if solved.bottlenecks is None:
        print(json.dumps(result | ({"bottlenecks": None} if solved.explain else {}), indent=2))
        return
    # A line for each bottleneck, as it is found, since all of them together may not fit in memory.
    print(json.dumps(result, indent=2).removesuffix("\n}"), end=',\n  "bottlenecks": [')
    for number, (short, bottleneck) in enumerate(solved.bottlenecks.grouped()):
        entry = {
            "short": [solved.labels[session] for session in short],
            "sessions": [solved.labels[session] for session in bottleneck.sessions.tolist()],
            "channels": instance.channel_names.take(bottleneck.channels).to_pylist(),
            "outputs": instance.output_names.take(bottleneck.outputs).to_pylist(),
        }
        print("," if number else "", "\n    ", json.dumps(entry), sep="", end="")
    print("\n  ]\n}")


def print_text(solved: Solved) -> None:
    instance = solved.instance
    requests, matched = int(solved.requests.sum()), int(solved.allocations.sum())
    _print(
        [
            f"Input: {instance.description}",
            f"Solver {printable(solved.solver)} matched {matched} of {_counted(requests, 'channel')} "
            f"to {_counted(len(instance.output_names), 'output')}.",
            "",
        ]
    )
    _print(_session_table(solved))
    _print(["", *_verdict(solved)])
    if solved.explain:
        _print(chain([""], _explanation(solved)))


def _print(lines: Iterable[str]) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        print(line if line.isascii() else line.encode(encoding, "backslashreplace").decode(encoding))


def _session_table(solved: Solved) -> Iterator[str]:
    columns: dict[str, list[Any]] = {
        "requests": solved.requests.tolist(),
        "allocation": solved.allocations.tolist(),
        "discrepancy": (solved.requests - solved.allocations).tolist(),
    }
    if (weights := solved.weights) is not None:
        sessions = range(len(solved.labels))
        columns["weight"] = [f"{float(weights[s]):.10g}" if s in weights else "" for s in sessions]
    labels = ["session", *map(printable, solved.labels)]
    label_width = min(max(map(cell_len, labels)), _WIDEST_PADDING)
    cells = [[title, *map(str, values)] for title, values in columns.items()]
    row_format = "".join(f"  {{:>{max(map(len, column))}}}" for column in cells)
    for label, *row in zip(labels, *cells, strict=True):
        yield label + " " * (label_width - cell_len(label)) + row_format.format(*row)


def _verdict(solved: Solved) -> Iterator[str]:
    verdict = solved.verdict
    tests = {"valid": verdict.valid, "maximum": verdict.maximum, "LEX": verdict.lex, "W-LEX": verdict.wlex}
    grades = ", ".join(name if passed else f"not {name}" for name, passed in tests.items())
    yield f"Checker: {grades}{'' if solved.weights is None else ' (by allocation / weight)'}."
    if verdict.maxmin_exists is not None:
        yield f"{'A' if verdict.maxmin_exists else 'No'} max-min fair allocation exists."
    if verdict.witness:
        moves = [_move(solved, channel, output) for channel, output in verdict.witness[:_MOST_LISTED]]
        yield f"It would be better if {_with_remainder(moves, len(verdict.witness))}."


def _move(solved: Solved, channel: int, output: int) -> str:
    instance = solved.instance
    session = solved.labels[instance.sessions.codes[channel]]
    action = "gave up its output" if output < 0 else f"took output {instance.output_names[output].as_py()}"
    return printable(f"channel {instance.channel_names[channel].as_py()} ({session}) {action}")


def _explanation(solved: Solved) -> Iterator[str]:
    if solved.bottlenecks is None:
        yield "Only a maximum matching has bottlenecks. Use a solver such as wlex to see them."
        return
    if not solved.bottlenecks:
        yield "No bottlenecks: every request is granted."
    instance = solved.instance
    for short, bottleneck in solved.bottlenecks.grouped():
        channels, outputs = len(bottleneck.channels), len(bottleneck.outputs)
        reach = f"only {_counted(outputs, 'output')}" if outputs else "no output"
        yield f"Bottleneck of {_listed(instance.sessions.names, np.array(short))}:"
        yield f"  {_counted(channels, 'channel')} of {_listed(instance.sessions.names, bottleneck.sessions)}"
        yield f"  can reach {reach}" + (f": {_listed(instance.output_names, bottleneck.outputs)}" * (outputs > 0))


def _listed(names: pa.Array, chosen: np.ndarray) -> str:
    shown = [printable(str(name)) for name in names.take(chosen[:_MOST_LISTED]).to_pylist()]
    return _with_remainder(shown, len(chosen))


def _with_remainder(shown: list[str], total: int) -> str:
    return ", ".join(shown) + (f" and {total - len(shown)} more" if total > len(shown) else "")


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
