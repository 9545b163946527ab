"""The result of the solve command, as text or JSON."""

import json
import logging
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from lexbatch.cli.solve.answer import MIN_CONVERSIONS_SOLVER, Answer
from lexbatch.inputs.instance import Instance
from lexbatch.inputs.printable import MOST_NAMES, display_width, printable
from lexbatch.solvers.bottleneck import Bottleneck, Bottlenecks
from lexbatch.solvers.guarantees import MissedGuarantee
from lexbatch.text import counted, listed

logger = logging.getLogger(__name__)

# A longer label is shown in full, and pushes only its own row out of line.
_WIDEST_PADDING = 48
# Bottlenecks overlap. Each is listed in full only if that repeats at most this many names in all.
_MOST_REPEATED = 1_000_000


def print_json(answer: Answer, notes: list[str]) -> None:
    def by_label(counts: np.ndarray) -> dict[str, int]:
        return dict(zip(answer.labels, counts.tolist(), strict=True))

    instance, verdict = answer.instance, answer.verdict
    result: dict[str, Any] = {
        "solver": answer.solver,
        "outputs": len(instance.output_names),
        "requests": int(answer.requests.sum()),
        "matched": int(answer.allocations.sum()),
        "conversions": answer.conversions,
        "fewest_conversions": answer.fewest_conversions,
        "allocations": by_label(answer.allocations),
        "session_requests": by_label(answer.requests),
        "discrepancies": by_label(answer.requests - answer.allocations),
        "verdict": {key: getattr(verdict, key) for key in ("valid", "maximum", "lex", "wlex", "maxmin_exists")},
        "notes": notes,
    }
    if answer.budget is not None:
        result["budget"] = answer.budget
        if answer.explain:
            result["shortage"] = answer.shortage and answer.shortage._asdict()
    if answer.contracts is not None:
        result["turned_away"] = by_label(answer.turned_away)
        result["missed_guarantees"] = [_missed(answer, missed) for missed in answer.missed]
    print(json.dumps(result, indent=2).removesuffix("\n}"), end="")
    if (bottlenecks := answer.bottlenecks) is not None:
        parts = bottlenecks.parts()
        if bottlenecks.repeats_at_most(_MOST_REPEATED):
            _print_list("bottlenecks", (_entry(answer, short, members) for short, members in bottlenecks.grouped()))
        else:
            logger.warning("the bottlenecks overlap too much to list each whole. See 'bottleneck_parts'.")
        entries = (_entry(answer, part.short, part.own) | {"includes": part.includes} for part in parts)
        _print_list("bottleneck_parts", entries)
    elif answer.explain:
        print(',\n  "bottlenecks": null,\n  "bottleneck_parts": null', end="")
    print("\n}")


def _print_list(key: str, entries: Iterable[dict[str, Any]]) -> None:
    """Print one more field of the JSON object, entry by entry, so that a long list is never held in memory."""
    print(f',\n  "{key}": [', end="")
    for number, entry in enumerate(entries):
        print("," if number else "", "\n    ", json.dumps(entry), sep="", end="")
    print("\n  ]", end="")


def _entry(answer: Answer, short: list[int], members: Bottleneck) -> dict[str, Any]:
    return {
        "short": [answer.labels[session] for session in short],
        "sessions": [answer.labels[session] for session in members.sessions.tolist()],
        "channels": answer.instance.channel_names.take(members.channels).to_pylist(),
        "outputs": answer.instance.output_names.take(members.outputs).to_pylist(),
    }


def _missed(answer: Answer, missed: MissedGuarantee) -> dict[str, Any]:
    named = {
        key: answer.instance.sessions.names.take(getattr(missed, key)).to_pylist() for key in ("sessions", "holders")
    }
    return missed._asdict() | named | {"outputs": answer.instance.output_names.take(missed.outputs).to_pylist()}


def print_text(answer: Answer) -> None:
    instance = answer.instance
    requests, matched = int(answer.requests.sum()), int(answer.allocations.sum())
    channels, outputs = counted(requests, "channel"), counted(len(instance.output_names), "output")
    summary = f"Solver {printable(answer.solver)} matched {matched:,} of {channels} to {outputs}."
    budget = "" if answer.budget is None else f", a budget of {counted(answer.budget, 'converter')}"
    _print([f"Input: {instance.description}{budget}", summary, ""])
    _print(_session_table(answer))
    _print(["", *_verdict(answer), *_conversions(answer), *_contracts(answer)])
    if answer.explain:
        names = partial(_named, instance.sessions.names), partial(_named, instance.output_names)
        _print(chain([""], _explanation(answer), (missed.text(*names) for missed in answer.missed)))


def _print(lines: Iterable[str]) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        print(line if line.isascii() else line.encode(encoding, "backslashreplace").decode(encoding))


def _session_table(answer: Answer) -> Iterator[str]:
    columns: dict[str, list[Any]] = {
        "requests": answer.requests.tolist(),
        "allocation": answer.allocations.tolist(),
        "discrepancy": (answer.requests - answer.allocations).tolist(),
    }
    if (weights := answer.weights) is not None:
        sessions = range(len(answer.labels))
        columns["weight"] = [f"{float(weights[s]):.10g}" if s in weights else "" for s in sessions]
    if answer.turned_away.any():
        columns["turned away"] = answer.turned_away.tolist()
    labels = ["session", *map(printable, answer.labels)]
    label_width = min(max(map(display_width, labels)), _WIDEST_PADDING)
    cells = [[title, *map(str, values)] for title, values in columns.items()]
    row_format = "".join(f"  {{:>{max(map(len, column))}}}" for column in cells)
    for label, *row in zip(labels, *cells, strict=True):
        yield label + " " * (label_width - display_width(label)) + row_format.format(*row)


def _verdict(answer: Answer) -> Iterator[str]:
    verdict = answer.verdict
    maximum = "maximum" if answer.budget is None else "maximum for the budget"
    tests = {"valid": verdict.valid, maximum: verdict.maximum, "LEX": verdict.lex, "W-LEX": verdict.wlex}
    grades = ", ".join(name if passed else f"not {name}" for name, passed in tests.items())
    basis = "" if answer.weights is None else " (by allocation / weight)"
    yield f"Checker: {grades}{basis}{'' if answer.contracts is None else ', under the contracts'}."
    if verdict.maxmin_exists is not None:
        yield f"{'A' if verdict.maxmin_exists else 'No'} max-min fair allocation exists."
    if verdict.witness:
        moves = (_move(answer, channel, output) for channel, output in verdict.witness)
        yield f"It would be better if {listed(moves, len(verdict.witness), MOST_NAMES)}."


def _contracts(answer: Answer) -> Iterator[str]:
    if turned_away := int(answer.turned_away.sum()):
        yield f"Ceilings turned away {counted(turned_away, 'channel')}, chosen at random before the solver ran."
    if answer.missed:
        yield f"Guarantees: {len(answer.missed):,} not met.{'' if answer.explain else ' --explain says why.'}"
    elif answer.contracts is not None and answer.contracts.guarantee.any():
        yield "Guarantees: all met."


def _conversions(answer: Answer) -> Iterator[str]:
    converted, fewest, wavelengths = answer.conversions, answer.fewest_conversions, answer.instance.wavelengths
    if converted is None or wavelengths is None:
        return
    matched = int(answer.allocations.sum())
    line = f"Conversions: {converted:,} of the {counted(matched, 'matched channel')}"
    if answer.verdict.wlex and converted == fewest:
        yield f"{line}, the fewest of any W-LEX matching."
    elif fewest is not None and fewest < converted:
        yield f"{line}. With --solver {MIN_CONVERSIONS_SOLVER} it would be {fewest:,}."
    # At best, one channel stays on each wavelength.
    elif (
        fewest is None
        and answer.budget is answer.contracts is None
        and converted > max(matched - len(np.unique(wavelengths)), 0)
    ):
        yield f"{line}. With --solver {MIN_CONVERSIONS_SOLVER} it may be fewer."
    else:
        yield f"{line}."


def _move(answer: Answer, channel: int, output: int) -> str:
    instance = answer.instance
    session = answer.labels[instance.sessions.codes[channel]]
    action = "gave up its output" if output < 0 else f"took output {instance.output_names[output].as_py()}"
    return printable(f"channel {instance.channel_names[channel].as_py()} ({session}) {action}")


def _explanation(answer: Answer) -> Iterator[str]:
    if answer.shortage:
        yield str(answer.shortage)
    if not answer.verdict.maximum:
        yield "Only a maximum matching has bottlenecks. Use a solver such as wlex to see them."
    if answer.bottlenecks is None:
        return
    if not answer.bottlenecks:
        yield f"No bottlenecks: every request {'within the ceilings ' if answer.turned_away.any() else ''}is granted."
    if not answer.bottlenecks.repeats_at_most(_MOST_REPEATED):
        yield from _explanation_in_parts(answer.instance, answer.bottlenecks)
        return
    instance = answer.instance
    for short, bottleneck in answer.bottlenecks.grouped():
        channels, outputs = len(bottleneck.channels), len(bottleneck.outputs)
        reach = f"only {counted(outputs, 'output')}: {_named(instance.output_names, bottleneck.outputs)}"
        yield f"Bottleneck of {_named(instance.sessions.names, np.array(short))}:"
        yield f"  {counted(channels, 'channel')} of {_named(instance.sessions.names, bottleneck.sessions)}"
        yield f"  can reach {reach if outputs else 'no output'}"


def _explanation_in_parts(instance: Instance, bottlenecks: Bottlenecks) -> Iterator[str]:
    yield "The bottlenecks overlap, so they are shown in parts. Each is its own part and all that this includes."
    sessions = instance.sessions.names
    for number, (short, part, includes) in enumerate(bottlenecks.parts()):
        yield f"Part {number}" + (f", the bottleneck of {_named(sessions, np.array(short))}:" if short else ":")
        members = {
            "sessions": _named(sessions, part.sessions),
            "channels": _named(instance.channel_names, part.channels),
            "outputs": _named(instance.output_names, part.outputs),
            "includes parts": listed(includes, most=MOST_NAMES),
        }
        yield from (f"  {title}: {names}" for title, names in members.items() if names)


def _named(names: pa.Array, chosen: np.ndarray) -> str:
    shown = [printable(str(name)) for name in names.take(chosen[:MOST_NAMES]).to_pylist()]
    return listed(shown, len(chosen), MOST_NAMES)
