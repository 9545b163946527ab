"""Read the files that a sweep names, and say what is done with them that may not be meant."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from lexbatch.errors import InputError
from lexbatch.inputs.options import ReadOptions
from lexbatch.limits import check_limit
from lexbatch.parts.traffic.recording import Trace
from lexbatch.settings.keys import FILE_KEYS, SWEEP_KEYS
from lexbatch.settings.run import Settings
from lexbatch.settings.traces import WHOLE_TRACE
from lexbatch.store.saved_inputs import digest
from lexbatch.sweep.config.compose import Sweep
from lexbatch.workload.point import Inputs, Point

log = logging.getLogger(__name__)

# The setting under which each key is read.
MODEL_OF = dict.fromkeys(FILE_KEYS, "sweep.traffic=trace") | {"table": "sweep.conversion=table"}
_BY_SESSION = "weights", "contracts"  # These files are read for the sessions of a trace.
_MOST_IDLE_SLOTS = 10_000  # after the end of a trace. More would take seconds.


@dataclass
class UserFiles:
    contents: dict[str, Any] = field(default_factory=dict)  # by digest
    paths: dict[str, str] = field(default_factory=dict)  # by digest
    _digests: dict[tuple[Any, ...], str] = field(default_factory=dict)  # by `_reading_key`

    def digests_of(self, values: dict[str, Any]) -> dict[str, str]:
        return {key: self._digests[_reading_key(key, values)] for key in FILE_KEYS if key in values}

    def completed(self, values: dict[str, Any], settings: Settings) -> dict[str, Any]:
        """A point's values, with those that follow from its trace."""
        is_whole = values.get("slots") == WHOLE_TRACE
        if "trace" not in values:
            if is_whole:
                raise InputError("sweep.slots=all is for traces. Other traffic has no end, so give a number.")
            return values
        digests = self.digests_of(values)
        trace = self.contents[digests["trace"]]
        if "weights" in digests and "contracts" in digests:
            weights, contracts = (self.contents[digests[key]] for key in _BY_SESSION)
            contracts.check_weights(dict(enumerate(weights)), trace.labels)
        if trace.duration is not None:
            values = values | {"holding": _holding(trace, values)}
        is_far_too_long = not is_whole and values.get("slots", 1) > trace.span + _MOST_IDLE_SLOTS
        if is_far_too_long and not (settings.columns or settings.slot_length or "scale" in values):
            # Stored runs are continued by their points' names, which have the length as it was given.
            log.warning("sweep.slots runs on long after the trace has ended. sweep.slots=all stops there.")
        elif is_whole or is_far_too_long:
            values = {"warmup": 0} | values | {"slots": trace.span}
        if trace.holding > 1:  # Long durations must not make a sequence run before the trace begins, or after it ends.
            usual = Point("", values | {"sampling": "plain"}, 0, digests).model(self.contents).usual_lengths()
            slots = min(values.get("slots", usual["slots"]), trace.span)
            values = {"warmup": min(usual["warmup"], (trace.span - 1) // slots * slots)} | values | {"slots": slots}
        if is_whole:
            check_limit("slots", trace.span, "sweep.slots=all, without a longer slot_length")
        return values

    @classmethod
    def read(cls, sweep: Sweep, points: list[dict[str, Any]]) -> "UserFiles":
        """Read each file once, for the fewest wavelengths that it must fit. Traces come first."""
        settings = sweep.settings
        files, common = cls(), ReadOptions(settings.encoding, settings.unit, settings.spacing)
        options = replace(common, columns=settings.columns, slot_length=settings.slot_length)
        volumes = any("scale" in point for point in points)
        for key in FILE_KEYS:
            for values in sorted((point for point in points if key in point), key=lambda point: point["wavelengths"]):
                if values[key] is None:
                    raise InputError(f"{MODEL_OF[key]} needs a file. Add sweep.{key}=FILE.")
                if _reading_key(key, values) not in files._digests:
                    files._read(key, values, options, sweep, volumes)
        if options != common and not any("trace" in point for point in points):
            log.warning("columns and slot_length have no effect: this sweep reads no trace.")
        if not files.contents and common != ReadOptions():
            log.warning("encoding, unit and spacing have no effect: this sweep reads no file.")
        return files

    def _read(self, key: str, values: dict[str, Any], options: ReadOptions, sweep: Sweep, volumes: bool) -> None:
        from lexbatch.inputs.contracts import read_contracts  # Most sweeps need no reader.
        from lexbatch.inputs.converter import read_converter
        from lexbatch.inputs.trace import read_trace
        from lexbatch.inputs.weights import read_weights

        path = values[key]
        labels = self.contents[self._digests[_reading_key("trace", values)]].labels if key in _BY_SESSION else ()
        content: Any
        if sweep.original and sweep.original.stands_in_for(key, path):
            content = sweep.original.copy_of(key, values, options, labels)
        elif key == "contracts":
            content = read_contracts(path, labels, options)
        elif key == "weights":
            content = tuple(read_weights(path, labels, options))
            if not all(1e-9 <= weight <= 1e9 for weight in content):
                raise InputError(f"{path}: a sweep takes weights from 1e-9 to 1e9. Scale them.")
        else:
            reader: Any = partial(read_trace, volumes=volumes) if key == "trace" else read_converter
            content = reader(path, values["wavelengths"], values["first_wavelength"], options)
        name = self._digests[_reading_key(key, values)] = digest(content)
        self.contents.setdefault(name, content)
        self.paths.setdefault(name, path)
        if key == "trace":
            _say_what_is_replayed(sweep.settings, path, len(content))


def _holding(trace: Trace, values: dict[str, Any]) -> float:
    for key in ("holding", "delays"):
        if values[key] != SWEEP_KEYS[key].neutral:
            raise InputError(
                f"sweep.{key} does not go with a trace's own durations. Drop it, or drop those from columns."
            )
    if not SWEEP_KEYS["holding"].rule.holds(trace.holding):
        raise InputError(f"The trace's channels last {trace.holding:,.0f} slots on average. Set a longer slot_length.")
    return trace.holding


def _reading_key(key: str, values: dict[str, Any]) -> tuple[Any, ...]:
    """All that a file's content, as read, depends on."""
    return key, values[key], values["first_wavelength"], values["trace"] if key in _BY_SESSION else None


def _say_what_is_replayed(settings: Settings, path: str, recorded: int) -> None:
    wanted = settings.instances or recorded
    if wanted < recorded:
        log.warning("instances=%d replays only the first %d of the %d instances in %s.", wanted, wanted, recorded, path)
    if wanted > recorded:
        log.warning("instances=%d is more than %s holds. All of its %d are replayed, once.", wanted, path, recorded)
    if settings.precision is not None:
        log.warning("With a precision, only the first part of %s may be replayed.", path)


def note_surprises(points: Collection[Point], inputs: Inputs) -> None:
    """What the points do to a user's file that may not be meant."""
    traces, tables = set(), set()
    for point in points:
        if "trace" in point.digests and point.model().switch.conversion.drops_channels:
            traces.add(point.values["trace"])
        if "table" in point.digests:
            tables.add((point.values["table"], point.digests["table"], point.values["wavelengths"]))
    for path in sorted(traces):
        log.warning("Under fanin, a request of %s that no output draws is left out of the counts.", path)
    for path, name, count in sorted(tables):
        from lexbatch.inputs.converter import note_unlisted

        note_unlisted(path, inputs[name], count, "sweep.wavelengths")
